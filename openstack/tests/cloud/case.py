# SPDX-License-Identifier: GPL-2.0
"""A compute host with three ready GPUs, in a cloud that all tests share."""

import atexit
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import unittest
from collections.abc import Callable
from pathlib import Path

from ..relay import Relay
from . import compute, guest
from .services import PASSWORD, Cloud, section

# The services' logs stay here after a run.
FOLDER = Path("../build/check-openstack").resolve()
# Every Fernet token begins with this.
TOKEN_PREFIX = "gAAAAA"


def write_nova_conf(cloud: Cloud, host: str, **changes: object) -> None:
    (FOLDER / "nova.conf").write_text(
        section("DEFAULT", host=host, state_path=FOLDER)
        + section("pci", report_in_placement=True)
        + section("placement", **cloud.credentials("nova") | changes)
    )


@functools.cache
def shared_cloud() -> Cloud:
    os.environ["no_proxy"] = "*"
    # These would take the place of the test's own certificate.
    for name in ["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"]:
        os.environ.pop(name, None)
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    cloud = Cloud(FOLDER)
    atexit.register(cloud.close)
    write_nova_conf(cloud, "nova")
    compute.configure(FOLDER / "nova.conf")
    guest.load_drivers()
    return cloud


class CloudCase(unittest.TestCase):
    def setUp(self) -> None:
        self.cloud = shared_cloud()
        self.gpus = sorted(guest.resets())
        self._make_gpus_ready()
        self._resets = guest.resets()

        self.nova = compute.Compute(self.cloud, self.id().rpartition(".")[2])
        for address in self.gpus:
            self.nova.add(address)
        self.nova.update()
        self.configure()

        # A test replaces this to act before or after a call of gspctl.
        self.gspctl: Callable[[list[str]], dict] = guest.gspctl
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.addCleanup(Relay(self.folder, lambda arguments: self.gspctl(arguments)).close)

    def _make_gpus_ready(self) -> None:
        guest.wait_for_gspctl()
        guest.configure()
        for address in self.gpus:
            guest.request("fault", address, "clear")
        for address, state in guest.states().items():
            if state in ("quarantined", "out_of_service"):
                guest.sh(f"gspctl enable {address}")
        guest.sh(f"gspctl release {' '.join(self.gpus)}")

    def configure(self, **changes: object) -> None:
        """Writes nova.conf, with these changes to its [placement] section."""
        write_nova_conf(self.cloud, self.nova.name, **changes)

    def start_pass(self, *arguments: str) -> subprocess.Popen:
        conf = f"--config-file={FOLDER}/nova.conf"
        return subprocess.Popen(
            [sys.executable, "-m", "gspctl_openstack", conf, *arguments],
            env=os.environ | {"PATH": str(self.folder)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def finish_pass(self, process: subprocess.Popen, exit_code: int = 0) -> str:
        """Returns all that a pass has printed, which must hold no secret."""
        text, _ = process.communicate(timeout=guest.DEADLINE)
        with (FOLDER / "passes").open("a") as log:
            log.write(f"# {self.nova.name}: exit code {process.returncode}\n{text}")
        self.assertEqual(process.returncode, exit_code, text)
        self.assertNotRegex(text, f"{PASSWORD}|{TOKEN_PREFIX}|Traceback")
        return text

    def run_pass(self, *arguments: str, exit_code: int = 0) -> str:
        return self.finish_pass(self.start_pass(*arguments), exit_code)

    def start_vm(self, address: str, hook: str | None = None) -> None:
        """Starts a VM on a GPU. With `hook`, the libvirt hook sees a VM of that name."""
        self.nova.claim(address)
        if hook:
            answer = guest.hook(hook, address, "prepare")
            self.assertEqual(answer["status"], 0, answer)
        guest.move(address, "vfio-pci")

    def stop_vm(self, address: str, hook: str | None = None) -> None:
        guest.move(address, "")
        if hook:
            guest.hook(hook, address, "release")

    def serve_vm(self, address: str, hook: str | None = None) -> None:
        """Takes a VM through its whole life."""
        self.start_vm(address, hook)
        self.stop_vm(address, hook)
        self.nova.delete_vm(address)

    def expect_resets(self, *expected: int) -> None:
        """Checks how often each GPU has been reset since the last call."""
        before, self._resets = self._resets, guest.resets()
        self.assertEqual(tuple(self._resets[gpu] - before[gpu] for gpu in self.gpus), expected)

    def expect_candidates(self, *expected: str) -> None:
        """Checks the GPUs that the scheduler can pick. The gate must call each of them ready."""
        self.assertEqual(self.nova.candidates(), sorted(expected))
        states = guest.states()
        self.assertEqual([states[gpu] for gpu in expected], ["ready"] * len(expected))
