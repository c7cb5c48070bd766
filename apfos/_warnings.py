"""Keeps a job's warnings for its summary, while they are also logged."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(record.getMessage())
        return True

    # A filter, not a handler: a handler would stop Python from printing the warnings by default.
    log = logging.getLogger("apfos")
    log.addFilter(keep)
    try:
        yield messages
    finally:
        log.removeFilter(keep)
