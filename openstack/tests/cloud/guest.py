# SPDX-License-Identifier: GPL-2.0
"""The guest with the modelled GPUs and the real gspctl. See tests/scenarios/src/openstack.rs."""

import json
import os
import shlex
import socket
import time
from collections.abc import Callable

DEADLINE = 180


def request(*words: str) -> dict:
    with socket.socket(socket.AF_UNIX) as link:
        link.connect(os.environ["NVGSP_GUEST_SOCKET"])
        link.sendall(json.dumps(words).encode() + b"\n")
        with link.makefile() as stream:
            answer = json.load(stream)
    assert "error" not in answer, answer["error"]
    return answer


def sh(line: str) -> str:
    """Runs a shell line that must succeed, and returns its output."""
    answer = request("run", line)
    assert answer["status"] == 0, f"`{line}` failed: {answer}"
    return answer["stdout"]


def gspctl(arguments: list[str]) -> dict:
    """Runs gspctl, and returns its "status", "stdout" and "stderr"."""
    return request("run", shlex.join(["exec", "gspctl", *arguments]))


def wait_for(what: str, is_done: Callable[[], bool]) -> None:
    end = time.monotonic() + DEADLINE
    while not is_done():
        assert time.monotonic() < end, f"timed out waiting for {what}"
        time.sleep(0.1)


def resets() -> dict[str, int]:
    """Returns how often each GPU's model has been reset. A cleaning makes one reset."""
    return request("resets")


def states() -> dict[str, str]:
    return {row["address"]: row["gate"]["state"] for row in json.loads(sh("gspctl --json list"))}


def notes(address: str) -> list[str]:
    events = json.loads(sh(f"gspctl --json history {address}"))["events"]
    return [event["text"] for event in events if event["kind"] == "note"]


def configure(*lines: str) -> None:
    """Writes the gate's settings. Wiping is always on."""
    text = shlex.quote("\n".join(["wipe = true", *lines]))
    sh(f"mkdir -p /etc/gspctl && echo {text} >/etc/gspctl/config.toml")


def load_drivers() -> None:
    sh("insmod /modules/nvgsp.ko && modprobe vfio-pci")


def reboot() -> None:
    request("reboot")
    load_drivers()


def move(address: str, driver: str) -> None:
    """Moves a GPU to a driver as libvirt does. With an empty name, any driver may take it."""
    sh(
        f"cd /sys/bus/pci/devices/{address} && echo {driver} >driver_override && "
        f"{{ [ ! -e driver ] || echo {address} >driver/unbind; }} && "
        f"echo {address} >/sys/bus/pci/drivers_probe"
    )


def hook(name: str, address: str, phase: str) -> dict:
    """Calls the libvirt hook for a VM that has this GPU."""
    source = f"<source><address domain='0' bus='0x{address[5:7]}' slot='0' function='0'/></source>"
    hostdev = f"<hostdev mode='subsystem' type='pci' managed='yes'>{source}</hostdev>"
    domain = shlex.quote(f"<domain><name>{name}</name><devices>{hostdev}</devices></domain>")
    # setsid keeps the hook's background work alive after this request, as it is under libvirt.
    return request("run", f"echo {domain} | setsid sh /bin/libvirt-hook {name} {phase} - -")


def wait_for_gspctl() -> None:
    """Waits for any cleaning that the hook has left running in the background."""
    sh("while pidof gspctl >/dev/null; do sleep 0.2; done")
