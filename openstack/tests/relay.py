# SPDX-License-Identifier: GPL-2.0
"""Puts a `gspctl` on PATH that hands each call to a function of the test."""

import json
import shlex
import socketserver
import sys
import threading
from collections.abc import Callable
from pathlib import Path

# Takes gspctl's arguments, and returns its "status", "stdout" and "stderr".
Handler = Callable[[list[str]], dict]

CLIENT = """
import json, socket, sys
with socket.socket(socket.AF_UNIX) as link:
    link.connect(sys.argv[1])
    link.sendall(json.dumps(sys.argv[2:]).encode() + b"\\n")
    answer = json.load(link.makefile())
sys.stdout.write(answer["stdout"])
sys.stderr.write(answer["stderr"])
sys.exit(answer["status"])
"""


class Relay(socketserver.ThreadingUnixStreamServer):
    """Serves the `gspctl` that it writes into `folder`."""

    daemon_threads = True
    request_queue_size = 64

    def __init__(self, folder: Path, handler: Handler) -> None:
        path = str(folder / "gspctl.socket")

        class Call(socketserver.StreamRequestHandler):
            def handle(self) -> None:
                answer = handler(json.loads(self.rfile.readline()))
                try:
                    self.wfile.write(json.dumps(answer).encode())
                except BrokenPipeError:
                    pass  # The test has killed the caller.

        super().__init__(path, Call)
        command = shlex.join([sys.executable, "-ISc", CLIENT, path])
        (folder / "gspctl").write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (folder / "gspctl").chmod(0o755)
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()
