"""A summary as labelled lines, for a terminal or a notebook."""

import html
import math
from collections.abc import Iterator
from typing import Any


def as_html(summary: dict[str, Any]) -> str:
    notes = [*summary["warnings"], *filter(None, [summary["advice"]])]
    rows = (
        f"<tr><th>{html.escape(label)}</th><td>{html.escape(text)}</td></tr>"
        for label, text in (*readable(summary), *(("warning", note) for note in notes))
    )
    return f"<table>{''.join(rows)}</table>"


def readable(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "observations" in summary:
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
    if "steps" in summary.get("time", {}):
        yield "time", "0 to {end:.6g} in {steps} steps of {stages} stages".format(**summary["time"])
    stored = "stored {stored:.6g}, " if "stored" in summary["heat_balance"] else ""
    heat = "sources {sources:.6g}, outflow {outflow:.6g}, " + stored + "imbalance {imbalance:.1e}"
    yield "heat balance", heat.format(**summary["heat_balance"])
    for name, entry in summary.get("outputs", {}).items():
        yield name, _output(entry)
    for strike in summary.get("strike_points", ()):
        place = ", ".join(f"{name} = {strike[name]:.4g}" for name in list(strike)[1:3])
        width = "" if strike["lambda_q"] is None else f", lambda_q {strike['lambda_q']:.3g}"
        yield (
            "strike point",
            f"{place}: power {strike['power']:.4g}, peak load {strike['peak_load']:.3g}{width}",
        )
    if summary.get("strike_points") and "wall_load_gap" in summary:
        yield "load estimate", f"{summary['wall_load_gap']:.1e} (relative L1)"
    yield (
        "ran",
        "{model} model, {scheme} scheme, {backend} on {device}, {seconds:.2f} s".format(**summary),
    )


def _readable_fit(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "estimates" not in summary:
        yield "verdict", summary["verdict"]
        yield "epsilon", _estimate(summary["epsilon"], *summary["interval"])
    for name, entry in summary.get("estimates", {}).items():
        yield (
            name,
            _profile(entry) if "at" in entry else _estimate(entry["value"], *entry["interval"]),
        )
    for each in summary.get("combinations", ()):
        yield each["formula"], _estimate(each["value"], *each["interval"])
    if factor := summary.get("factor"):
        yield f"{factor['on']} x", _estimate(factor["value"], *factor["interval"])
        if factor["correlation"] is not None:
            yield "correlation", f"{factor['correlation']:.3f}"
    counts = summary["observations"]
    yield "observations", ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    if (noise := summary["estimated_noise"]) is not None:
        noises = noise if isinstance(noise, list) else [noise]
        yield "noise", f"{', '.join(f'{each:.3g}' for each in noises)} (estimated)"
    if summary["reduced_chi_squared"] is not None:
        yield "reduced chi^2", f"{summary['reduced_chi_squared']:.3g}"


def _output(entry: dict[str, Any]) -> str:
    """Its figures, with as many digits as its error leaves any meaning in."""
    if entry["value"] is None:
        return "not known"
    keys = [key for key in ("value", "greatest", "least", "amplitude") if key in entry]
    size, error = max(abs(entry[key]) for key in keys), entry["error"]
    digits = min(max(int(math.log10(size / error)) + 2, 3), 12) if size and error else 12
    value, *others = (f"{key} {entry[key]:z.{digits}g}" for key in keys)
    if "phase" in entry:
        others.append(f"phase {entry['phase']:.4g}")
    low, high = entry.get("interval", (None, None))
    if low is not None and low < high:
        value = _estimate(entry["value"], low, high)
    return ", ".join([value.removeprefix("value "), *others]) + f" (error {error:.1e})"


def _profile(entry: dict[str, Any]) -> str:
    if entry["verdict"] != "identified":
        return "the data cannot tell"
    rows = list(zip(entry["at"], entry["value"], entry["low"], entry["high"], strict=True))
    shown = (
        "{1:.3g} ({2:.3g} to {3:.3g}) at {0:.3g}".format(*rows[len(rows) * k // 4])
        for k in (1, 2, 3)
    )
    return f"over {entry['over']}: {'; '.join(shown)}"


def _estimate(value: float | None, low: float | None, high: float | None) -> str:
    if low is None:
        return "the data cannot tell" if high is None else f"below {high:.3g} (95%)"
    if high is None:
        return f"above {low:.3g} (95%)"
    # Enough digits to tell the two ends apart.
    digits = 3 + max(0, int(math.log10(max(abs(low), abs(high)) / (high - low or 1))))
    return f"{value:.{digits}g}, between {low:.{digits}g} and {high:.{digits}g} (95%)"
