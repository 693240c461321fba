"""The released spelling of `python -m mibci.cohorts.rebuild`."""

from mibci.cohorts.rebuild import main

if __name__ == "__main__":
    main()
