"""The picture of φ with field lines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apfos_core.arrays import Array
from apfos_core.errors import InputError
from apfos_core.fields.flux_function import FluxFunctionField
from apfos_core.geometries.base import Axis
from apfos_core.temperature import Temperature

_NODES = 160
_LINES: dict[str, Any] = {"color": "#7fdfff", "linewidth": 0.6}
_MOST_TRUE_ASPECT = 3


def plot_phi(temperature: Temperature, summary: dict[str, Any]) -> Figure:
    """One panel in 2D; in 3D, the three planes through the middle."""
    geometry = temperature.formulation.problem.geometry
    planes = [(0, 1)] if geometry.dimension == 2 else [(0, 1), (0, 2), (1, 2)]
    if geometry.radius_axis == 1:
        planes = [(1, 0)]
    figure = Figure(figsize=(1.6 + 4.2 * len(planes), 5), layout="compressed")
    panels = list(figure.subplots(1, len(planes), squeeze=False)[0])
    meshes = [geometry.to_points(_plane(geometry.dimension, plane)) for plane in planes]
    values = [temperature.phi(points) for points in meshes]
    for panel, plane, points, phi in zip(panels, planes, meshes, values, strict=True):
        first, second, heights = (
            each.reshape(_NODES, _NODES) for each in (*points.T[list(plane)], phi)
        )
        colours = panel.pcolormesh(
            first,
            second,
            heights,
            shading="gouraud",
            cmap="inferno",
            vmin=np.min(values),
            vmax=np.max(values),
        )
        try:
            _draw_field_lines(panel, temperature, plane, points)
        except InputError:
            panel.set_title("B could not be evaluated here", fontsize="small")
        _label(panel, temperature, plane, points)
    figure.colorbar(colours, ax=panels, label="φ")
    figure.suptitle(
        f"φ and field lines at ε = {temperature.epsilon:.3g}\n"
        f"{summary['status']}, estimated error {summary['error_estimate']:.1e}",
        fontsize="medium",
    )
    return figure


def _plane(dimension: int, plane: tuple[int, int]) -> Array:
    """Reference coordinates over a plane through the middle, walls included."""
    reference = np.full((_NODES**2, dimension), 0.5)
    reference[:, list(plane)] = np.indices((_NODES, _NODES)).reshape(2, -1).T / (_NODES - 1)
    return reference


def _draw_field_lines(
    panel: Axes, temperature: Temperature, plane: tuple[int, int], mesh: Array
) -> None:
    problem = temperature.formulation.problem
    geometry, field = problem.geometry, problem.field
    if isinstance(field, FluxFunctionField):
        x, y, psi = (
            each.reshape(_NODES, _NODES) for each in (*mesh.T[list(plane)], field.psi(mesh))
        )
        if np.ptp(psi) > 0:
            # Levels that share the area evenly also show the weak field inside an island.
            levels = np.unique(np.quantile(psi, np.linspace(0, 1, 16)[1:-1]))
            panel.contour(
                x,
                y,
                psi,
                levels,
                colors=_LINES["color"],
                linewidths=_LINES["linewidth"],
                linestyles="solid",
            )
        return
    points = geometry.bounds[0] + geometry.extent * _plane(geometry.dimension, plane)
    drawn = geometry.contains(points)
    if geometry.radius_axis is not None:
        drawn &= points[:, geometry.radius_axis] > 0
    vector = np.full(points.T.shape, np.nan)
    vector[:, drawn] = field.vector(points[drawn]) / temperature.formulation.scales.field
    across, up = np.linspace(geometry.bounds[0], geometry.bounds[1], _NODES).T[list(plane)]
    u, v = (vector[axis].reshape(_NODES, _NODES).T for axis in plane)
    panel.streamplot(across, up, u, v, density=0.7, arrowsize=0.6, **_LINES)


def _label(panel: Axes, temperature: Temperature, plane: tuple[int, int], mesh: Array) -> None:
    geometry = temperature.formulation.problem.geometry
    names, (across, up) = geometry.coordinates, plane
    panel.set(xlabel=names[across], ylabel=names[up])
    panel.set(xlim=geometry.bounds[:, across], ylim=geometry.bounds[:, up])
    aspect = geometry.extent[across] / geometry.extent[up]
    if 1 / _MOST_TRUE_ASPECT <= aspect <= _MOST_TRUE_ASPECT or Axis.RADIAL in geometry.axes:
        panel.set_aspect("equal")
    for axis in set(range(geometry.dimension)) - set(plane):
        panel.set_title(f"{names[axis]} = {mesh[0, axis]:.4g}", fontsize="small")
