"""The result of a solve. Pictures and exports import their libraries only when they are used."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from apfos._libraries import pandas
from apfos._points import as_points, require_inside, require_within, some_points
from apfos._results import folder
from apfos._results.readable import as_html
from apfos._spec.build import build
from apfos._spec.functions import Varied
from apfos._spec.problem import Problem
from apfos_core.arrays import Array, Mask
from apfos_core.evolution.models import Periodic
from apfos_core.optimisers.descent import History
from apfos_core.residuals.potential import FromPotential
from apfos_core.residuals.primal_form import PrimalForm
from apfos_core.residuals.state import snapshot
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.deferred import deferred
from apfos_core.support.last_resort import numerical_failures
from apfos_core.support.messages import InputError, quietly, suggestion, warn

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from apfos import _outputs as reading
    from apfos._results import edge, edge_plots, export, history, plots, torus
    from apfos._results import time as in_time
else:
    edge = deferred("apfos._results.edge")
    edge_plots = deferred("apfos._results.edge_plots")
    export = deferred("apfos._results.export")
    history = deferred("apfos._results.history")
    in_time = deferred("apfos._results.time")
    plots = deferred("apfos._results.plots")
    reading = deferred("apfos._outputs")
    torus = deferred("apfos._results.torus")

# Times in a trace, an animation and an export, unless the user gives others.
_TRACED, _FRAMES, _EXPORTED = 201, 41, 11
_MOST_TIMES = 10**6  # More would not fit in memory.


class Solution:
    """φ over the domain. Call it on points of shape (…, d), ordered as `coordinates`.

    `summary` is what `apfos solve --json` prints, and `problem` is what was solved. A trained
    network's `history` has a column for each figure and a row for each iteration.

    If the problem has a `time` table, the points take a time: as one more column, or as `t`. What
    takes none, such as `plot`, shows the end of a transient or the start of a period.
    """

    def __init__(
        self,
        problem: Problem,
        temperature: Temperature,
        summary: dict[str, Any],
        history: History | None = None,
        varied: dict[str, Varied] | None = None,
    ) -> None:
        self._varied = varied or {}
        self.history = history
        self.problem = problem
        self.summary = summary
        self._span: float | None = (
            summary.get("time", {}).get("end") or temperature.formulation.equation.span
        )
        self._end = self._span if temperature.formulation.equation.end else None
        self._temperature = snapshot(temperature, self._end) if self._end else temperature
        self._geometry = temperature.geometry
        self._moment: float | None = None

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the coordinates, in the order in which points give them."""
        return self._geometry.coordinates

    @property
    def status(self) -> str:
        """`converged`, or why the solver stopped short of the tolerance."""
        return str(self.summary["status"])

    @property
    def error_estimate(self) -> float:
        """The estimated relative L2 error of φ."""
        return float(self.summary["error_estimate"])

    @property
    def outputs(self) -> dict[str, dict[str, Any]]:
        """An entry for each of the problem's `outputs`, with its `value` and its `error`."""
        return dict(self.summary.get("outputs", {}))

    def __call__(self, points: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Evaluate φ. A point outside the domain, or a time outside the run, is an error.

        Args:
            points: Shape (…, d), ordered as `coordinates`.
            t: For a solution in time, one time or one for each point. It may instead be one more
                column of the points.

        Returns:
            An array of shape (…).
        """
        return self._at(points, t, self._temperature.phi, ())

    def heat_flux(self, points: ArrayLike, t: ArrayLike | None = None) -> Array:
        """The heat flux −(κ⊥∇⊥φ + κ∥∇∥φ), of shape (…, d). The arguments are as for φ."""
        return self._at(points, t, self._temperature.heat_flux, (len(self.coordinates),))

    def at(self, t: float) -> "Solution":
        """The state at one time, which is used as a steady solution is."""
        (time,) = self._times([t])
        frozen = Solution(self.problem, self._temperature, self.summary, self.history, self._varied)
        frozen._temperature, frozen._span = snapshot(self._temperature, time), None
        frozen._moment = float(time)
        return frozen

    @numerical_failures()
    def wave(self, points: ArrayLike) -> "pandas.DataFrame":
        """A periodic state at these points, as a DataFrame with a row for each.

        Its columns give φ = `steady` + `amplitude` cos(2π frequency t − `phase`).
        """
        flat = self._places(points)
        return pandas.DataFrame(dict(zip(self.coordinates, flat.T, strict=True)) | self._wave(flat))

    @numerical_failures()
    def traces(self, points: ArrayLike, times: int | ArrayLike | None = None) -> "pandas.DataFrame":
        """A DataFrame of `phi` against `t` at each point. `times` is a list, or a count."""
        return in_time.traces(self._temperature, self._places(points), self._times(times, _TRACED))

    @numerical_failures()
    def output_traces(self, times: int | ArrayLike | None = None) -> "pandas.DataFrame":
        """A DataFrame with `t`, and a column for each output. `times` is a list, or a count.

        By default they follow the steps of a transient, or are spread over one period.
        """
        wanted = self._times(times, _FRAMES)
        if not len(wanted):
            raise InputError("times: give one or more")
        if not self.problem.outputs:
            raise InputError("this problem has no outputs; add an [outputs] table and solve again")
        with quietly():
            quests = build(self.problem, self._varied).outputs
        parts = self._temperature, self.summary["tolerance"], wanted, times is None
        return pandas.DataFrame(reading.traces(quests, *parts))

    @numerical_failures()
    def animate(self, path: str | os.PathLike[str], times: int | ArrayLike | None = None) -> None:
        """Write φ over the run, or over a period, to a file that ends in .gif."""
        in_time.animate(self._temperature, self._times(times, _FRAMES), Path(path))

    @numerical_failures()
    def contains(self, points: ArrayLike) -> Mask:
        """Which points lie in the domain; shape (…)."""
        array = as_points(points, self.coordinates)
        return self._geometry.contains(array.reshape(-1, array.shape[-1])).reshape(array.shape[:-1])

    @numerical_failures()
    def plot(self, through: Mapping[str, float] | None = None) -> "Figure":
        """φ with field lines, as a Matplotlib figure. In 3D, on the planes `through` a point.

        A torus, or by default a box with two periodic axes, is shown in Poincaré sections.
        """
        if self._span and through and "t" in through:
            return self.at(through["t"]).plot(_without_time(through))
        if self._geometry.cylindrical or (self._geometry.is_toroidal and not through):
            return torus.plot_sections(self._temperature, self.summary)
        return plots.plot_phi(self._temperature, self.summary, self._point(through))

    @numerical_failures()
    def plots(self, through: Mapping[str, float] | None = None) -> dict[str, "Figure"]:
        """All the Matplotlib figures by name: `phi`, `cuts`, and others that suit the problem.

        `through` says where to cut, as in `{"z": 0.3}`. In time it may hold `t` too.
        """
        if self._span and through and "t" in through:
            rest = _without_time(through)
            return self.at(through["t"]).plots(rest) | self._time_plots(self._point(rest))
        temperature, point = self._temperature, self._point(through)
        figures = {"phi": self.plot(through), "cuts": plots.plot_cuts(temperature, point)}
        drawers: dict[str, Callable[[], Figure]] = {}
        is_primal = isinstance(temperature.formulation.scheme, PrimalForm)
        is_mapped = isinstance(temperature.model, FromPotential)
        if not (self._geometry.cylindrical or is_primal or is_mapped or self.problem.time):
            drawers["residual"] = lambda: plots.plot_residuals(temperature, point)
        if self._geometry.is_toroidal:
            drawers["profiles"] = self._plot_radial_profile
        if len(self.coordinates) == 2:
            drawers["wall"] = self._plot_wall
        if edge.has_profiles(temperature):
            drawers["profiles"] = self._plot_profiles
        for name, draw in drawers.items():
            try:
                figures[name] = draw()
            except InputError as error:
                warn(f"the {name} cannot be drawn: {error}")
        return figures | self._time_plots(point)

    @numerical_failures()
    def wall_load(self) -> "pandas.DataFrame":
        """The heat flux into the walls of a 2D domain, as `load` at points along each `face`."""
        return pandas.DataFrame(self._wall)

    @numerical_failures()
    def strike_points(self) -> "pandas.DataFrame":
        """Where the separatrix meets the wall: `power`, `peak_load`, and `lambda_q` upstream."""
        return pandas.DataFrame(self._strike_rows, columns=edge.strike_columns(self.coordinates))

    @numerical_failures()
    def midplane_profile(self) -> "pandas.DataFrame":
        """`phi` and `psi_n` from the magnetic axis outwards."""
        return edge.midplane_profile(self._temperature)

    @numerical_failures()
    def flux_surface_profile(self) -> "pandas.DataFrame":
        """The volume average of `phi` on each closed surface, against `psi_n`."""
        return edge.flux_surface_profile(self._temperature)

    @numerical_failures()
    def radial_profile(self) -> "pandas.DataFrame":
        """In a torus: the mean `phi`, the `heat_flow` and the `effective_conductivity`."""
        return self._radial.copy()

    @cached_property
    def _radial(self) -> "pandas.DataFrame":
        return torus.radial_profile(self._temperature, self.summary)

    def _plot_radial_profile(self) -> "Figure":
        return torus.plot_radial_profile(self._radial)

    @cached_property
    def _wall(self) -> "edge.Columns":
        return edge.wall_table(self._temperature)

    @cached_property
    def _strike_rows(self) -> list[dict[str, Any]]:
        return edge.strike_points(self._temperature, self._wall)

    def _plot_wall(self) -> "Figure":
        return edge_plots.plot_wall_load(self.wall_load(), self.coordinates, self.strike_points())

    def _plot_profiles(self) -> "Figure":
        return edge_plots.plot_profiles(self.midplane_profile(), self.flux_surface_profile())

    @numerical_failures()
    def to_xarray(
        self, nodes: int | None = None, times: int | ArrayLike | None = None
    ) -> "xarray.Dataset":
        """φ and the heat flux, whole and split, on a grid of `nodes` a side; NaN outside.

        A solution in time has the axis `t`, at those `times`: a list, or a count of even ones.
        """
        wanted = self._times(times, _EXPORTED) if self._span or times is not None else None
        return export.as_dataset(self._temperature, self.summary, nodes, wanted, self._moment)

    def export(
        self,
        path: str | os.PathLike[str],
        nodes: int | None = None,
        times: int | ArrayLike | None = None,
    ) -> None:
        """Write the grid of `to_xarray` to a .nc, .vtu, .vtk or .csv file, or a .pvd series."""
        export.export(lambda: self.to_xarray(nodes, times), Path(path), bool(self._span))

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write a folder that `apfos.load_result` and `apfos eval` open, over any older result."""
        self._save(directory, self.problem)

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, estimated error {self.error_estimate:.1e}>"

    def _repr_html_(self) -> str:
        return as_html(self.summary)

    @numerical_failures()
    def _save(self, directory: str | os.PathLike[str], problem: Problem) -> None:
        parts = self._temperature, self.summary, self._extras(), self.history, self._varied
        folder.save(Path(directory), problem, *parts)

    def _point(self, through: Mapping[str, float] | None) -> Array | None:
        if not through:
            return None
        point = dict(zip(self.coordinates, self._geometry.bounds.mean(axis=0), strict=True))
        for name, value in through.items():
            if name not in point:
                raise InputError(f"there is no coordinate '{name}'; {suggestion(name, point)}")
            low, high = self._geometry.bounds[:, self.coordinates.index(name)]
            if not low <= value <= high:
                raise InputError(f"{name} = {value:g} misses the domain; use {low:g} to {high:g}")
        return np.array(list((point | dict(through)).values()), dtype=np.float64)

    def _extras(self) -> dict[str, bytes]:
        """Files to save beside the result, by name."""
        extras = {"phi.png": folder.png(self.plot())}
        tables: dict[str, pandas.DataFrame] = {}
        if self.problem.domain.wall or "strike_points" in self.summary:
            tables |= {"wall": self.wall_load(), "strike_points": self.strike_points()}
            extras["wall.png"] = folder.png(self._plot_wall())
        if self._geometry.radius_axis is not None and edge.has_profiles(self._temperature):
            tables |= {
                "midplane": self.midplane_profile(),
                "flux_surfaces": self.flux_surface_profile(),
            }
            extras["profiles.png"] = folder.png(self._plot_profiles())
        if self._geometry.is_toroidal:
            with suppress(InputError):  # A saved result may have lost its source.
                tables["radial"] = self._radial
                extras["profiles.png"] = folder.png(self._plot_radial_profile())
        if self._span and any(each["value"] is not None for each in self.outputs.values()):
            with suppress(InputError):  # A saved result may have lost a callable.
                tables["outputs"] = self.output_traces()
        extras |= {f"{name}.png": folder.png(each) for name, each in self._time_plots(None).items()}
        extras |= {f"{name}.csv": edge.as_csv(table) for name, table in tables.items()}
        if self.history:
            extras["history.csv"] = history.history_table(self.history)
            extras["history.png"] = folder.png(
                history.plot_history(self.history, self.summary["tolerance"])
            )
        return extras

    def _time_plots(self, point: Array | None) -> dict[str, "Figure"]:
        if not self._span:
            return {}
        figures = {
            "traces": in_time.plot_traces(self._temperature, point, self._times(None, _TRACED))
        }
        if not self._end:
            figures["wave"] = in_time.plot_wave(self._temperature, point)
        return figures

    def _wave(self, points: Array) -> dict[str, Array]:
        if not isinstance(model := self._temperature.model, Periodic):
            raise InputError("only a problem with time.frequency has an amplitude and a phase")
        return model.summary_at(points)

    def _times(self, times: int | ArrayLike | None, usual: int = 0) -> Array:
        if not self._span:
            raise InputError("this solution does not vary in time, so it takes no t")
        if times is None or isinstance(times, Integral):
            if not 2 <= (count := int(usual if times is None else times)) <= _MOST_TIMES:
                raise InputError(f"times: give a list, or a count from 2 to {_MOST_TIMES}")
            return np.linspace(0, self._span, count)
        array = as_points(np.reshape(times, (-1, 1)), ("t",))[:, 0]
        require_within(array, self._end, lambda bad: f"{bad.sum()} of {len(bad)} times")
        return array.clip(0, self._end) if self._end else array

    def _places(self, points: ArrayLike) -> Array:
        flat = as_points(points, self.coordinates).reshape(-1, len(self.coordinates))
        require_inside(self._geometry, flat, some_points)
        return flat

    @numerical_failures()
    def _at(
        self,
        points: ArrayLike,
        t: ArrayLike | None,
        values: Callable[[Array], Array],
        shape: tuple[int, ...],
    ) -> Array:
        if self._span and t is None:
            array = as_points(points, (*self.coordinates, "t"))
            points, t = array[..., :-1], array[..., -1]
        array = as_points(points, self.coordinates)
        if t is None:
            flat = self._places(array)
        else:
            times = self._times(np.atleast_1d(t)).reshape(np.shape(t))
            try:
                array, wide = np.broadcast_arrays(array, times[..., None])
            except ValueError:
                raise InputError(
                    f"t: give one time, or one for each point, not {times.size}"
                ) from None
            flat = np.column_stack([self._places(array), wide[..., 0].ravel()])
        return (values(flat) if len(flat) else np.empty(0)).reshape(array.shape[:-1] + shape)


def _without_time(through: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in through.items() if name != "t"}
