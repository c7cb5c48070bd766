"""What the commands show: progress, warnings and errors on standard error, results on output."""

import json
import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer
from rich.console import Console
from rich.progress import Progress as ProgressDisplay
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn

from apfos_core.errors import InputError
from apfos_core.outcome import Progress

BAD_INPUT, SHORT_OF_TOLERANCE = 2, 3
_LOG_INTERVAL = 5.0


class _WarningPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up late, so that it goes above a progress display that has taken the stream.
        print(f"warning: {record.getMessage()}", file=sys.stderr)


@contextmanager
def reporting() -> Iterator[None]:
    """Print warnings as they come, and turn bad input into one message and its exit status."""
    log, printer = logging.getLogger("apfos"), _WarningPrinter(logging.WARNING)
    log.addHandler(printer)
    try:
        yield
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from None
    finally:
        log.removeHandler(printer)


@contextmanager
def progress_display() -> Iterator[Progress]:
    """A live line on a terminal; in a log, a line every few seconds."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = (
            SpinnerColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        with ProgressDisplay(*columns, console=console, transient=True) as display:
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


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        for label, text in _readable(summary):
            print(f"{label:<16}{text}")
    if summary["status"] != "converged":
        print(f"warning: stopped short ({summary['status']}). {summary['advice']}", file=sys.stderr)


def _readable(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "verdict" in summary:
        yield from _readable_fit(summary)
    yield "status", summary["status"]
    yield (
        "error estimate",
        "{error_estimate:.1e} (relative L2; tolerance {tolerance:g})".format(**summary),
    )
    if "errors" in summary:
        yield (
            "true errors",
            ", ".join(f"{name} {size:.1e}" for name, size in summary["errors"].items()),
        )
    heat = "sources {sources:.6g}, outflow {outflow:.6g}, imbalance {imbalance:.1e}"
    yield "heat balance", heat.format(**summary["heat_balance"])
    yield (
        "ran",
        "{model} model, {scheme} scheme, {backend} on {device}, {seconds:.2f} s".format(**summary),
    )


def _readable_fit(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "verdict", summary["verdict"]
    yield "epsilon", _estimate(summary["epsilon"], *summary["interval"])
    if factor := summary.get("factor"):
        yield f"{factor['on']} x", _estimate(factor["value"], *factor["interval"])
        if factor["correlation"] is not None:
            yield "correlation", f"{factor['correlation']:.3f}"
    counts = summary["observations"]
    yield "observations", ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    if summary["reduced_chi_squared"] is None:
        yield "noise", f"{summary['estimated_noise']:.3g} (estimated)"
    else:
        yield "reduced chi^2", f"{summary['reduced_chi_squared']:.3g}"


def _estimate(value: float | None, low: float | None, high: float | None) -> str:
    if low is None:
        return "the data cannot tell" if high is None else f"below {high:.3g} (95%)"
    if high is None:
        return f"above {low:.3g} (95%)"
    # Enough digits to tell the two ends apart.
    digits = 3 + max(0, int(math.log10(max(abs(low), abs(high)) / (high - low or 1))))
    return f"{value:.{digits}g}, between {low:.{digits}g} and {high:.{digits}g} (95%)"
