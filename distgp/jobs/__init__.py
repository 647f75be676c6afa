"""Jobs that keep an emulator and its predictions current, unattended."""
