import sys

from mibci.cli.main import main

sys.exit(main())
