# SPDX-License-Identifier: GPL-2.0
"""A client of nvidia-ml-py that stays loaded while a scenario acts on the GPUs.

It reads a JSON list of expressions from the first FIFO, and writes their values
to the second. An NVML error gives its name, without NVML_ERROR_.
"""

import ctypes
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pynvml

ERRORS = {
    code: name.removeprefix("NVML_ERROR_")
    for name, code in vars(pynvml).items()
    if name.startswith("NVML_ERROR_")
}


def attempt(call: Callable[[], object]) -> object:
    try:
        return call()
    except pynvml.NVMLError as error:
        return ERRORS[error.value]


def plain(value: object) -> object:
    """Converts a value that JSON cannot represent. A handle becomes its index."""
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, ctypes.Structure):
        return [getattr(value, name) for name, _ in value._fields_]
    return pynvml.nvmlDeviceGetIndex(value)


def raw(name: str, *arguments: object) -> str:
    """Calls the library directly, bypassing nvidia-ml-py's argument handling."""
    return ERRORS.get(pynvml._nvmlGetFunctionPointer(name)(*arguments), "SUCCESS")


def filled(
    call: Callable[..., object], gpu: object, kind: type, version: int
) -> object:
    structure = kind()
    structure.version = version
    call(gpu, ctypes.byref(structure))
    return plain(structure)[1:]


def fields(gpu: object, names: str, scope: int = 0) -> list[object]:
    ids = [(getattr(pynvml, f"NVML_FI_DEV_{name}"), scope) for name in names.split()]
    members = {
        pynvml.NVML_VALUE_TYPE_UNSIGNED_INT: "uiVal",
        pynvml.NVML_VALUE_TYPE_UNSIGNED_LONG_LONG: "ullVal",
    }
    return [
        ERRORS.get(field.nvmlReturn) or getattr(field.value, members[field.valueType])
        for field in pynvml.nvmlDeviceGetFieldValues(gpu, ids)
    ]


def in_threads(call: Callable[[], object]) -> list[object]:
    """Returns the distinct results of parallel calls, each with its own init."""

    def one(_: int) -> object:
        pynvml.nvmlInit()
        result = attempt(call)
        pynvml.nvmlShutdown()
        return result

    with ThreadPoolExecutor(8) as pool:
        return list(set(pool.map(one, range(64))))


def until_error(call: Callable[[], object]) -> None:
    while True:
        call()
        time.sleep(0.1)


class Poller(threading.Thread):
    """Repeats calls in the background, and collects their errors."""

    def __init__(self, pause: float, *calls: Callable[[], object]) -> None:
        super().__init__(daemon=True)
        self.pause, self.calls = pause, calls
        self.errors: set[str] = set()
        self.stopped = threading.Event()
        self.start()

    def run(self) -> None:
        while not self.stopped.wait(self.pause):
            for call in self.calls:
                try:
                    call()
                except pynvml.NVMLError as error:
                    self.errors.add(ERRORS[error.value])

    def stop(self) -> list[str]:
        self.stopped.set()
        self.join()
        return sorted(self.errors)


def in_child(check: Callable[[], bool]) -> str:
    """Runs a check in a forked child, and returns a word for how it ended."""
    child = os.fork()
    if child == 0:
        signal.alarm(20)
        try:
            os._exit(2 if open_files() else 0 if check() else 1)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return {0: "right", 1: "wrong", 2: "has files"}.get(status, "hangs")


def system_set(types: int) -> object:
    events = pynvml.nvmlSystemEventSetCreate(pynvml.nvmlSystemEventSetCreateRequest_v1)
    version = pynvml.nvmlSystemRegisterEventRequest_v1
    pynvml.nvmlSystemRegisterEvents(version, types, events)
    return events


def system_events(events: object, milliseconds: int, room: int = 4) -> list[object]:
    """Waits for system events, and returns the type and GPU id of each."""
    version = pynvml.nvmlSystemEventSetWaitRequest_v1
    data = (pynvml.c_nvmlSystemEventData_v1_t * room)()
    found = pynvml.nvmlSystemEventSetWait(version, events, milliseconds, data, room)
    return [list(event.values()) for event in found]


def drain(events: object) -> None:
    """Discards the pending events of an event set."""
    while attempt(lambda: pynvml.nvmlEventSetWait(events, 0)) != "TIMEOUT":
        pass


def open_files() -> list[str]:
    links = (os.path.realpath(link) for link in Path("/proc/self/fd").iterdir())
    return [link for link in links if link.startswith(("/sys", "/dev/fwctl"))]


def main(questions: Path, answers: Path) -> None:
    names = {**vars(ctypes), **globals()}
    for name, value in vars(pynvml).items():
        names[name] = names[name.removeprefix("nvmlDevice")] = value
    while True:
        values = [
            attempt(lambda text=text: eval(text, names))
            for text in json.loads(questions.read_text())
        ]
        answers.write_text(json.dumps(values, default=plain))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
