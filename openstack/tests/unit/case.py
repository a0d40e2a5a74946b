# SPDX-License-Identifier: GPL-2.0
"""A compute host made of stand-ins, on which a test runs passes."""

import io
import os
import tempfile
import unittest
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

from gspctl_openstack import cli

from ..relay import Relay
from .standins import HOST, PASSWORD, Cloud, Device, Gate

# Seconds after which a test stops waiting for something that should have happened.
DEADLINE = 60


class HostCase(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.devices: list[Device] = []
        self.gate, self.cloud = Gate(self.devices), Cloud(self.devices)
        self.addCleanup(self.cloud.close)
        self.addCleanup(Relay(self.folder, self.gate).close)
        self.enterContext(mock.patch.dict(os.environ, PATH=str(self.folder), no_proxy="*"))
        self.configure()

    def configure(self, host: str = HOST, **placement: object) -> None:
        """Writes nova.conf, with these changes to its [placement] section."""
        options = {
            "auth_type": "v3password",
            "auth_url": f"{self.cloud.url}/v3",
            "user_id": "nova",
            "password": PASSWORD,
            "project_id": "service",
            "region_name": "one",
        } | placement
        lines = ["[DEFAULT]", f"host = {host}", f"state_path = {self.folder}/state", "[placement]"]
        lines += [f"{key} = {value}" for key, value in options.items() if value is not None]
        (self.folder / "nova.conf").write_text("\n".join(lines) + "\n")

    def add(self, state: str, **more: object) -> Device:
        """Adds a device. Its address has a letter, which Nova writes in upper case."""
        self.devices.append(Device(f"0000:a{len(self.devices):x}:00.0", state, **more))
        return self.devices[-1]

    def run_pass(self, *arguments: str, exit_code: int = 0) -> str:
        """Runs a pass, and returns all that it printed. That must hold no secret."""
        text = io.StringIO()
        with redirect_stdout(text), redirect_stderr(text):
            found = cli.main([f"--config-file={self.folder}/nova.conf", *arguments])
        self.assertEqual(found, exit_code, text.getvalue())
        self.assertNotIn("s3cret", text.getvalue())
        return text.getvalue()

    def writes(self) -> list[str]:
        return [request for request in self.cloud.requests if request.startswith("PUT")]
