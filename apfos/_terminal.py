"""What the commands show: progress, warnings and errors on standard error, results on output."""

import io
import json
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

from apfos._results.readable import readable
from apfos._spec.pasted import revealed
from apfos_core.support.last_resort import numerical_failures
from apfos_core.support.messages import InputError, NumericalError
from apfos_core.support.outcome import Progress

if TYPE_CHECKING:
    from rich.console import Console

    from apfos._study.result import Study

BAD_INPUT, SHORT_OF_TOLERANCE, NO_RESULT = 2, 3, 4  # The exit statuses in the manual.
_LOG_INTERVAL = 5.0  # Seconds; a log file needs no more.
_AS_ON_TERMINAL = {"FORCE_COLOR", "TTY_COMPATIBLE"}  # With these, Rich may draw into a pipe.


class _WarningPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up late, so that it goes above a progress display that has taken the stream.
        print(f"warning: {record.getMessage()}", file=sys.stderr)


def escape_unprintable() -> None:
    """Make standard output escape what it cannot encode, as standard error does."""
    output, lossless = sys.stdout, ("utf-8", "surrogateescape")
    if isinstance(output, io.TextIOWrapper) and (output.encoding, output.errors) != lossless:
        output.reconfigure(errors="backslashreplace")


@contextmanager
def reporting() -> Iterator[None]:
    """Print warnings as they come, and turn a failure into one message and its exit status."""
    log, printer = logging.getLogger("apfos"), _WarningPrinter(logging.WARNING)
    log.addHandler(printer)
    try:
        with numerical_failures():
            yield
    except (InputError, NumericalError) as error:
        print(revealed(f"error: {error}"), file=sys.stderr)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else NO_RESULT) from None
    finally:
        log.removeHandler(printer)


@contextmanager
def progress_display() -> Iterator[Progress]:
    """A live line on a terminal; in a log, a line every few seconds."""
    if console := _terminal_console():
        from rich import progress as rich_progress

        columns = (
            rich_progress.SpinnerColumn(),
            rich_progress.TimeElapsedColumn(),
            rich_progress.TextColumn("{task.description}", markup=False),
        )
        with rich_progress.Progress(*columns, console=console, transient=True) as display:
            task = display.add_task("starting", total=None)
            yield lambda line: display.update(task, description=line)
        return
    began = shown = time.monotonic()

    def log(line: str) -> None:
        nonlocal shown
        if time.monotonic() - shown >= _LOG_INTERVAL:
            shown = time.monotonic()
            print(f"{shown - began:.0f} s: {line}", file=sys.stderr)

    yield log


def _terminal_console() -> "Console | None":
    """Rich's console on standard error, if that is a terminal. A log need not wait for Rich."""
    if not ((sys.stderr and sys.stderr.isatty()) or os.environ.keys() & _AS_ON_TERMINAL):
        return None
    from rich.console import Console

    console = Console(stderr=True)
    return console if console.is_terminal else None


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        for label, text in readable(summary):
            print(f"{label:<15} {text}")
    print(end="", flush=True)  # A pipe would hold it back while the result is saved.
    if summary["status"] != "converged":
        print(f"warning: stopped short ({summary['status']}). {summary['advice']}", file=sys.stderr)


def print_study(study: "Study", as_json: bool) -> None:
    counts = {str(name): int(count) for name, count in study.runs["status"].value_counts().items()}
    if as_json:
        summary = study.summary.astype(object).where(study.summary.notna(), None)
        rows = {"runs": len(study.runs), "reused": study.reused, "statuses": counts}
        print(json.dumps(rows | {"summary": summary.to_dict("records")}, indent=2))
    else:
        print(study)
        ended = ", ".join(f"{count} {name}" for name, count in counts.items())
        print(f"{len(study.runs)} runs ({study.reused} reused): {ended}", file=sys.stderr)
