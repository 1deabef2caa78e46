"""``python3 -m gnuradio.mskai``, the same as the ``mskai`` command."""

import sys

from .cli.main import main

sys.exit(main())
