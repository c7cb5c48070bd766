"""Pictures of a study, and of the paper's tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apfos_studies.journal import Row
from apfos_studies.paper import Experiment

# Each panel draws the first of its choices that the summary has: a figure, and its yardstick.
_PANELS = (
    [("rms_error", "cramer_rao"), ("epsilon", "interval_high"), ("E2", "error_estimate")],
    [("coverage", None), ("error_estimate", None)],
    [("phi_error", None), ("seconds", None)],
)
_MOST_UNKNOWNS = 4  # As fit across a page.
_MOST_COLUMNS = 3  # As fit across a page.
_MOST_LEGEND = 12  # More would cover the curves.


def plot_outputs(summary: pd.DataFrame, keys: Sequence[str], names: Sequence[str]) -> Figure:
    """A panel for each output, with its error or its interval as bars.

    A hollow marker stands for a combination with a run that did not converge.
    """
    across, lines = _curves(summary, keys)
    # A transient's last value says little without its extremes, nor a wave's mean without its size.
    drawn = [
        (name, name + suffix)
        for name in names
        for suffix in ("", "_greatest", "_least", "_amplitude")
        if name + suffix in summary and not (suffix and name + suffix in names)
    ]
    columns = min(len(drawn), 2 if len(drawn) == 4 else _MOST_COLUMNS)
    rows = -(-len(drawn) // columns)
    figure = Figure(figsize=(4.4 * columns, 3.4 * rows + 0.4), layout="constrained")
    for place, (name, column) in enumerate(drawn, start=1):
        panel = figure.add_subplot(rows, columns, place)
        for label, x, own in lines:
            bars: Any = own.get(f"{name}_error")
            if column == name and f"{name}_low" in own:
                bars = [own[name] - own[f"{name}_low"], own[f"{name}_high"] - own[name]]
            line = panel.errorbar(x, own[column], bars, fmt="o-", capsize=3, label=label)[0]
            is_short = own["converged"] < own["runs"]
            hollow = {"color": line.get_color(), "markerfacecolor": "white", "zorder": 3}
            panel.plot(x[is_short], own[column][is_short], "o", **hollow)
        _scale_across(panel, summary, across)
        panel.set_title(column)
        if (values := summary[column].dropna()).min() > 0 and values.max() > 30 * values.min():
            panel.set_yscale("log")
    _add_legend(figure, len(lines))
    return figure


def _curves(
    summary: pd.DataFrame, keys: Sequence[str]
) -> tuple[str, list[tuple[str, "pd.Series[Any]", pd.DataFrame]]]:
    """The key that runs along the axis, and each curve's label, places on that axis and rows."""
    numeric = [key for key in keys if pd.api.types.is_numeric_dtype(summary[key])]
    across = max(numeric or keys, key=lambda key: summary[key].nunique(), default="runs")
    others, curves = [key for key in keys if key != across], []
    groups = summary.groupby(others, sort=False, dropna=False) if others else [((), summary)]
    for values, found in groups:
        label = ", ".join(f"{key} = {value}" for key, value in zip(others, values, strict=True))
        rows = found.sort_values(across) if across in numeric else found
        x = rows[across] if across in numeric else rows[across].map(_literal)
        curves.append((_literal(label), x, rows))
    return across, curves


def _add_legend(figure: Figure, curves: int) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if labels and curves <= _MOST_LEGEND:
        figure.legend(handles, labels, loc="outside lower center", ncols=2)


def plot_study(summary: pd.DataFrame, keys: Sequence[str]) -> Figure:
    """For a problem with no outputs: how accurate its runs were, and how long they took."""
    across, lines = _curves(summary, keys)
    chosen = [next((each for each in panel if each[0] in summary), None) for panel in _PANELS]
    unknowns = [
        name.removesuffix("_spread") for name in summary.columns if name.endswith("_spread")
    ]
    chosen = [
        (f"{name}_spread", f"{name}_cramer_rao") for name in unknowns[:_MOST_UNKNOWNS]
    ] + chosen
    drawn = [each for each in chosen if each] or [("failed", None)]
    figure = Figure(figsize=(4.6 * len(drawn), 4.6), layout="constrained")
    panels = figure.subplots(1, len(drawn), squeeze=False)[0]
    for panel, (name, yardstick) in zip(panels, drawn, strict=True):
        for label, x, rows in lines:
            (line,) = panel.plot(x, rows[name], "o-", label=label)
            if yardstick:
                panel.plot(x, rows[yardstick], "--", color=line.get_color())
        _label(panel, summary, across, name, yardstick)
    _add_legend(figure, len(lines))
    return figure


def _scale_across(panel: Axes, summary: pd.DataFrame, across: str) -> None:
    panel.set_xlabel(across)
    panel.grid(alpha=0.3)
    if pd.api.types.is_numeric_dtype(x := summary[across]) and (positive := x[x > 0]).any():
        if positive.max() >= 10 * positive.min() and len(positive) == len(x):
            panel.set_xscale("log")
        elif positive.max() >= 10 * positive.min():
            panel.set_xscale("symlog", linthresh=positive.min())


def _label(panel: Axes, summary: pd.DataFrame, across: str, name: str, dashed: str | None) -> None:
    _scale_across(panel, summary, across)
    panel.set_title(f"{name} (dashed: {dashed})" if dashed else name)
    if name == "coverage":
        panel.axhline(0.95, color="grey", linestyle=":")
        panel.set_ylim(min(0.75, summary[name].fillna(1).min() - 0.05), 1.02)
    elif (summary[name] > 0).any():
        panel.set_yscale("log")


def _literal(text: object) -> str:
    """Matplotlib would read a dollar sign as the start of mathematics."""
    return str(text).replace("$", r"\$")


_COLOURS = {"apfos": "tab:blue", "non-ap": "tab:red"}


def plot_experiments(runs: Sequence[tuple[Experiment, Row]]) -> Figure:
    """Cuts through the solution or, for a fit, ε against iteration."""
    by_problem: dict[str, list[tuple[Experiment, Row]]] = {}
    for experiment, row in runs:
        labels = experiment.labels
        name = f"Case {labels['case']}" if "case" in labels else "Setup II"
        by_problem.setdefault(f"{name}, ε = {labels['epsilon']:g}", []).append((experiment, row))
    columns = min(len(by_problem), _MOST_COLUMNS)
    rows = -(-len(by_problem) // columns)
    figure = Figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    for place, (title, pairs) in enumerate(by_problem.items(), start=1):
        panel = figure.add_subplot(rows, columns, place, title=title)
        done = [(experiment, row) for experiment, row in pairs if "curve" in row]
        for experiment, row in done:
            scheme = experiment.labels["scheme"]
            panel.plot(*row["curve"], color=_COLOURS[scheme], label=scheme)
        if done:
            _add_truth(panel, *done[0])
    return figure


def _add_truth(panel: Axes, experiment: Experiment, row: Row) -> None:
    if experiment.identifies:
        epsilon = experiment.labels["epsilon"]
        if epsilon > 1e-6 * np.min(row["curve"][1]):
            panel.axhline(epsilon, color="black", linestyle=":", label="true")
        panel.set(xlabel="iteration", ylabel="ε", yscale="log")
    else:
        panel.plot(row["curve"][0], row["exact"], "k:", label="exact")
        panel.set(xlabel="x, through the middle", ylabel="φ")
    handles, labels = panel.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    panel.legend(once.values(), once.keys(), fontsize="small")
