import sys

from distpu._interface.cli import main

if __name__ == "__main__":
    sys.exit(main())
