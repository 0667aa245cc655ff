"""`python -m qspin_cli` is the same as `qspin`."""

from qspin_cli.cli.main import main

if __name__ == "__main__":
    main()
