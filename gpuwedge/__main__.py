"""``python -m gpuwedge``."""

import sys

from gpuwedge._cli import main

sys.exit(main())
