"""Telling the user of something that is allowed, but may not be what was meant."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

_hearer: ContextVar[Callable[[str], None] | None] = ContextVar("hearer", default=None)


class SteelyardWarning(UserWarning):
    """How a program hears of a caution."""


@contextmanager
def hearing_cautions(hearer: Callable[[str], None]) -> Iterator[None]:
    """Each goes to `hearer`, once, and is no Python warning."""
    token = _hearer.set(cache(hearer))
    try:
        yield
    finally:
        _hearer.reset(token)


def caution(message: str) -> None:
    if hearer := _hearer.get():
        hearer(message)
    else:
        warnings.warn(message, SteelyardWarning, stacklevel=2)
