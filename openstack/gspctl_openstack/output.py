# SPDX-License-Identifier: GPL-2.0
"""What a pass prints."""

import sys
import threading
from typing import TextIO


def printable(text: str) -> str:
    """Escapes control characters, so that a VM's name or a reason cannot forge a log line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class Output:
    """Prints whole lines from several threads, and remembers whether any was an error."""

    def __init__(self) -> None:
        self.has_failed = False
        self._lock = threading.Lock()
        self._last_lines: dict[str, str] = {}

    def say(self, address: str, text: str) -> None:
        """Prints a line about a GPU, unless the previous line about that GPU was the same."""
        if self._last_lines.get(address) != text:
            self._last_lines[address] = text
            self._print(f"{address}: {text}", sys.stdout)

    def error(self, text: str) -> None:
        """Prints an error, which makes the pass fail."""
        self.has_failed = True
        self._print(f"gspctl-openstack: {text}", sys.stderr)

    def _print(self, line: str, stream: TextIO) -> None:
        with self._lock:
            print(printable(line), file=stream, flush=True)
