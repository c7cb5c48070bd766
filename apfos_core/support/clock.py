"""The deadline of a run. It may end the run, but no choice of method may depend on it.

Work that can be abandoned runs inside `interruptible`, and long loops call `check_clock`. So a
result depends on the machine's load only through the point at which it was cut short.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Work without which there would be no result at all may overrun by so many seconds.
_GRACE = 2.0

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
# How long after the deadline the present work may be abandoned.
_patience: ContextVar[float] = ContextVar("patience", default=math.inf)


class OutOfTimeError(Exception):
    """The deadline passed during work that may be abandoned."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Set a deadline so many seconds from now, unless an earlier one already holds."""
    token = _deadline.set(min(_deadline.get(), time.perf_counter() + seconds))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def interruptible(allowed: bool = True, when_overdue: bool = False) -> Iterator[None]:
    """Let `check_clock` raise inside, because the caller has a result to fall back on.

    If that result is a poor one, the work is abandoned only `when_overdue`.
    """
    token = _patience.set(_GRACE * when_overdue if allowed else math.inf)
    try:
        yield
    finally:
        _patience.reset(token)


def seconds_left() -> float:
    """The time until the deadline, which is negative once it has passed."""
    return _deadline.get() - time.perf_counter()


def is_late() -> bool:
    """Whether the deadline has passed."""
    return seconds_left() < 0


def is_overdue() -> bool:
    """Whether it passed so long ago that even the first mesh must be left unfinished."""
    return seconds_left() < -_GRACE


def check_clock() -> None:
    """Raise `OutOfTimeError` if the deadline has passed and the present work may be abandoned."""
    if seconds_left() < -_patience.get():
        raise OutOfTimeError
