"""`python -m vdnet`."""

from vdnet.cli import program

if __name__ == "__main__":
    program()
