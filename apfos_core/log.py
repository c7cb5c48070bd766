"""Keeps or withholds the warnings that one thread gives."""

import logging
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager


@contextmanager
def collected_warnings(shown: bool = True) -> Iterator[list[str]]:
    """An inner use that does not show them hides them from an outer one too."""
    messages: list[str] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread != thread or record.levelno < logging.WARNING:
            return True
        messages.append(record.getMessage())
        return shown

    # A filter, not a handler: a handler would stop Python from printing the warnings by default.
    log = logging.getLogger("apfos")
    log.filters.insert(0, keep)
    try:
        yield messages
    finally:
        log.removeFilter(keep)


def quietly() -> AbstractContextManager[list[str]]:
    return collected_warnings(shown=False)
