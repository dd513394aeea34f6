import sys

from fem_memhorn.cli import main

sys.exit(main())
