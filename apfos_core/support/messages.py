"""The errors for bad input and failed arithmetic, the phrases that they share, and warnings."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """Bad input. The message names the cause and the mend."""


class NumericalError(ArithmeticError):
    """The arithmetic failed on input that was accepted, as when a matrix cannot be factored."""


class OutOfMemoryError(InputError, NumericalError, MemoryError):
    """The problem does not fit in memory. The message says what to change."""

    @classmethod
    def on(cls, device: str) -> "OutOfMemoryError":
        """The error for a `device` that is full, where "cpu" stands for the host."""
        mend = (
            "lower solver.max_memory_gb to what is free, or for the network solver.width or "
            "solver.points"
        )
        if device == "cpu":
            return cls(f"this machine ran out of memory; {mend}")
        return cls(
            f"{device} ran out of memory; {mend}. Or run fewer jobs on it, or set "
            'solver.device = "cpu"'
        )


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Put `place`, a file or a key, before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def suggestion(word: str, known: Iterable[str]) -> str:
    """Advice for an unknown word: the nearest known one, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"did you mean '{by_lower_case[nearest[0]]}'?"
    return f"choose from {', '.join(by_lower_case.values())}"


def describe_point(names: Iterable[str], point: Iterable[float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point, strict=True))


# The innermost comes first, each with whether it passes its messages on.
_collectors: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("collectors", default=())


def warn(message: str) -> None:
    """Collected before it is logged, so that a quietened logger cannot keep it from a summary."""
    for messages, shown in _collectors.get():
        messages.append(message)
        if not shown:
            return
    logging.getLogger("apfos").warning(message, stacklevel=2)


@contextmanager
def collected_warnings(shown: bool = True) -> Iterator[list[str]]:
    """An inner use that does not show them hides them from an outer one too."""
    messages: list[str] = []
    token = _collectors.set(((messages, shown), *_collectors.get()))
    try:
        yield messages
    finally:
        _collectors.reset(token)


def quietly() -> AbstractContextManager[list[str]]:
    return collected_warnings(shown=False)
