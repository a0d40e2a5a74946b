# SPDX-License-Identifier: GPL-2.0
"""The command line."""

import argparse
import logging
import signal

from . import settings
from .client import Client
from .errors import Failure
from .output import Output
from .placement import Placement
from .sync import Pass


def parse_arguments(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="gspctl-openstack",
        description="Make OpenStack Placement agree with gspctl's ledger. A GPU that Nova has "
        "reserved is cleaned, and is unreserved if it is then ready. An idle GPU that is not ready "
        "is reserved.",
        epilog="The exit code is 0 after a complete pass, and 1 if any step failed.",
    )
    parser.add_argument("--dry-run", action="store_true", help="print the plan, and change nothing")
    parser.add_argument(
        "--config-file",
        action="append",
        default=[],
        metavar="FILE",
        help="read this file instead of Nova's files in /etc/nova; may be repeated",
    )
    parser.add_argument(
        "--config-dir",
        action="append",
        default=[],
        metavar="FOLDER",
        help="the same for the *.conf files in this folder; may be repeated",
    )
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> int:
    """Runs one pass, and returns the exit code."""
    options = parse_arguments(arguments)
    # The libraries' warnings quote the servers' answers, which can hold a token.
    logging.disable()
    # A pass may stop at any point, since the next one completes its work.
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    output = Output()
    try:
        nova = settings.load(options.config_file, options.config_dir)
    except Failure as failure:
        output.error(str(failure))
        return 1
    placement = Placement(Client(nova.adapter, nova.timeout), nova.host, nova.compute_id)
    Pass(placement, output, options.dry_run).run()
    return int(output.has_failed)
