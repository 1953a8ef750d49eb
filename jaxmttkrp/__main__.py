"""`python -m jaxmttkrp`."""

from jaxmttkrp._cli import program

if __name__ == "__main__":
    program()
