# SPDX-License-Identifier: GPL-2.0
"""The errors of a pass, and checked access to the JSON that other programs send."""

from collections.abc import Iterator
from typing import TypeVar

T = TypeVar("T")


class Failure(Exception):
    """A step failed. The message names the cause, and never holds a password or a token."""


class Malformed(Exception):
    """An answer is not what its sender's interface promises."""


def field(document: object, key: str, kind: type[T]) -> T:
    """Returns a member of a JSON object, or raises `Malformed` unless it has exactly that type."""
    value = document.get(key) if isinstance(document, dict) else None
    # isinstance() would take `false` for the number 0.
    if type(value) is not kind:
        raise Malformed(f"`{key}` is missing or has the wrong type")
    return value


def optional_text(document: object, key: str) -> str | None:
    """Returns a member of a JSON object that is either a string or null."""
    if isinstance(document, dict) and document.get(key) is None:
        return None
    return field(document, key, str)


def causes(error: BaseException) -> Iterator[BaseException]:
    """Yields an exception, and then each exception that led to it."""
    current: BaseException | None = error
    while current is not None:
        yield current
        current = current.__cause__ or current.__context__
