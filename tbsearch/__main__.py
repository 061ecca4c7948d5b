import sys

from tbsearch.cli.main import main

sys.exit(main())
