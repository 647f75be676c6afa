"""The saved emulator: one Zarr group, replaced all at once."""
