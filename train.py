"""The same as `mibci train`."""

import sys

from mibci.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
