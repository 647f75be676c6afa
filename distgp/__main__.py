"""The entry point of ``python -m distgp``."""

from distgp.cli.main import main

if __name__ == "__main__":
    main()
