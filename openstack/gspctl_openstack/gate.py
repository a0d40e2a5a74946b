# SPDX-License-Identifier: GPL-2.0
"""The gate, which this program reaches only through `gspctl --json`."""

import json
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from .errors import Failure, Malformed, field, optional_text

T = TypeVar("T")

# Seconds for a command that does not touch a GPU. A cleaning has the gate's own time limits.
QUERY_TIMEOUT = 120
EXIT_NO_GPU = 3
MAX_NOTE_BYTES = 1000
# The guest that `release` names for a GPU that no VM has claimed.
NO_GUEST = "gspctl-openstack"


@dataclass(frozen=True)
class Status:
    """What the ledger says about one GPU."""

    address: str
    managed: bool
    log_only: bool
    state: str
    reason: str | None
    guest: str | None

    @classmethod
    def parse(cls, document: object) -> "Status":
        return cls(
            address=field(document, "address", str),
            managed=field(document, "managed", bool),
            log_only=field(document, "log_only", bool),
            state=field(document, "state", str),
            reason=optional_text(document, "reason"),
            guest=optional_text(document, "guest"),
        )

    @property
    def is_ready(self) -> bool:
        return self.state == "ready"

    def __str__(self) -> str:
        state = "in an unknown state" if self.state == "unknown" else self.state.replace("_", " ")
        findings = "; ".join(" ".join(line.split()) for line in (self.reason or "").splitlines())
        return f"the GPU is {state} ({findings})" if findings else f"the GPU is {state}"


class GspctlError(Failure):
    """gspctl answered with an error of its own."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code


def managed_gpus() -> list[Status]:
    """Returns the status of each GPU that the gate manages."""

    def parse(rows: object) -> list[Status]:
        if not isinstance(rows, list):
            raise Malformed("it is not a list")
        return [Status.parse(field(row, "gate", dict)) for row in rows]

    try:
        return [gpu for gpu in _gspctl(["list"], parse, QUERY_TIMEOUT) if gpu.managed]
    except GspctlError as error:
        if error.exit_code == EXIT_NO_GPU:
            return []
        raise


def release(gpu: Status) -> Status:
    """Has the gate clean a GPU, and returns the GPU's status afterwards.

    The call names the VM that had the GPU when `gpu` was read. If another VM has claimed the GPU
    since then, the gate keeps that claim and does not touch the GPU.
    """

    def parse(answer: object) -> Status:
        match [Status.parse(each) for each in field(answer, "gpus", list)]:
            case [status] if status.address == gpu.address:
                return status
        raise Malformed("it describes other GPUs")

    return _gspctl(["release", gpu.address, f"--guest={gpu.guest or NO_GUEST}"], parse, None)


def note(address: str, text: str) -> None:
    """Adds a line to a GPU's history. A line that is too long for the gate is cut short."""
    text = text.encode(errors="replace")[:MAX_NOTE_BYTES].decode(errors="ignore")
    _gspctl(["history", address, f"--note={text}"], lambda _: None, QUERY_TIMEOUT)


def _gspctl(arguments: list[str], parse: Callable[[object], T], timeout: int | None) -> T:
    name = f"`gspctl {arguments[0]}`"
    try:
        done = subprocess.run(
            ["gspctl", "--json", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=timeout,
        )
    except subprocess.TimeoutExpired:
        raise Failure(f"{name} did not finish in {timeout} s") from None
    except (OSError, ValueError) as error:
        raise Failure(f"cannot run {name}: {error}") from None
    if done.returncode < 0:
        raise Failure(f"{name} was killed by signal {-done.returncode}")

    failed = f"{name} failed with exit code {done.returncode}"
    try:
        answer = json.loads(done.stdout)
        if isinstance(answer, dict) and "error" in answer:
            message = field(answer["error"], "message", str)
            raise GspctlError(f"{failed}: {message}", done.returncode)
        # `release` gives a GPU that is not ready its own exit code, along with the GPU's status.
        return parse(answer)
    except (ValueError, Malformed) as error:
        if done.returncode != 0:
            raise Failure(f"{failed}: {done.stderr.strip()[-300:]}") from None
        raise Failure(f"cannot understand the output of {name}: {error}") from None
