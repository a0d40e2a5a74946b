# SPDX-License-Identifier: GPL-2.0
"""Runs the program as `python3 -m gspctl_openstack`."""

import sys

from .cli import main

sys.exit(main())
