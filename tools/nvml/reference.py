# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Prints what nvidia-ml-py defines, for the tests to compare with the library.

describe NAME...   print the value or layout of each constant or structure
call LIBRARY       call each NVML function with null arguments; print its result
"""

import ctypes
import inspect
import re
import sys

import pynvml


def describe(*names: str) -> None:
    for name in names:
        item = getattr(pynvml, name)
        if isinstance(item, int):
            print(name, item)
            continue
        fields = ((field, getattr(item, field)) for field, _ in item._fields_)
        layout = (f"{field.lower()}:{at.offset}:{at.size}" for field, at in fields)
        print(name, ctypes.sizeof(item), *layout)


def call(path: str) -> None:
    library = ctypes.CDLL(path)
    results = {
        code: name
        for name, code in vars(pynvml).items()
        if name.startswith(("NVML_ERROR_", "NVML_SUCCESS"))
    }
    names = re.findall(r'_nvmlGetFunctionPointer\("(\w+)"\)', inspect.getsource(pynvml))
    for name in sorted({*names, "nvmlInit"}):
        result = library[name](*[None] * 8)
        if name != "nvmlErrorString":
            print(name, results[result])


if __name__ == "__main__":
    {"describe": describe, "call": call}[sys.argv[1]](*sys.argv[2:])
