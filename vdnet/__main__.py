"""`python -m vdnet`."""

from vdnet.cli import main

if __name__ == "__main__":
    main()
