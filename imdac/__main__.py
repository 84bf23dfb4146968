"""`python -m imdac`."""

from imdac.cli import main

if __name__ == "__main__":
    main()
