"""What is read off a solution in time: traces, a wave's amplitude and phase, and an animation."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from apfos._results.plots import Plane, colour_scale, draw_field_lines, planes
from apfos_core.arrays import Array
from apfos_core.evolution.models import Periodic, Stepped
from apfos_core.geometries.quadrature import PROBES, Quadrature, scattered
from apfos_core.residuals.potential import FromPotential
from apfos_core.residuals.state import snapshot
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.atomic import write_files
from apfos_core.support.messages import InputError, describe_point

# The points of the usual traces, by their rank in how much φ varies there.
_RANKS = np.array([1, 0.97, 0.85, 0.5])
_FAINT = 1e-3  # Of the greatest amplitude; below it, the phase may be noise.
_FRAMES_PER_SECOND = 10  # A run then takes a few seconds to play.


def traces(temperature: Temperature, points: Array, times: Array) -> pd.DataFrame:
    rows = np.column_stack([points.repeat(len(times), axis=0), np.tile(times, len(points))])
    table = pd.DataFrame(rows, columns=[*temperature.geometry.coordinates, "t"])
    return table.assign(phi=temperature.phi(rows) if len(rows) else np.zeros(0))


def plot_traces(temperature: Temperature, point: Array | None, times: Array) -> Figure:
    """At the point, or at a few where φ varies most and less. No pulse falls between the times."""
    geometry = temperature.geometry
    model = temperature.model
    model = model.theta.model if isinstance(model, FromPotential) else model
    if isinstance(model, Stepped):
        ends = np.append(0, model.steps.ends)
        times = np.union1d(times, np.linspace(ends[:-1], ends[1:], 4))
    if point is None or not geometry.contains(point[None])[0]:
        probes = scattered(geometry, PROBES // 8)
        swings = np.ptp(
            [snapshot(temperature, t).phi_at(probes) for t in times[:: len(times) // 16]], axis=0
        )
        points = probes.points[np.argsort(swings)[(_RANKS * (len(swings) - 1)).astype(int)]]
    else:
        points = point[None]
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    panel, values = figure.subplots(), traces(temperature, points, times)["phi"].to_numpy()
    for place, phi in zip(points, values.reshape(len(points), -1), strict=True):
        panel.plot(
            times,
            phi,
            label=describe_point(geometry.coordinates, [float(f"{x:.3g}") for x in place]),
        )
    panel.set(xlabel="t", ylabel="φ")
    panel.grid(alpha=0.3)
    panel.legend(fontsize="small")
    return figure


def plot_wave(temperature: Temperature, point: Array | None) -> Figure:
    model = temperature.model
    assert isinstance(model, Periodic)
    plane = _planes(temperature, point)[0]
    found = {
        name: plane.shaped(each)
        for name, each in model.summary_at(plane.points[plane.inside]).items()
    }
    is_clear = found["amplitude"] > _FAINT * np.nanmax(found["amplitude"])
    figure = Figure(figsize=(9, 4.6), layout="compressed")
    left, right = figure.subplots(1, 2)
    figure.colorbar(
        plane.paint(left, found["amplitude"], cmap="inferno", vmin=0), label="amplitude"
    )
    phase = np.where(is_clear, found["phase"], np.nan)
    colours = plane.paint(right, phase, cmap="twilight_shifted", vmin=-np.pi, vmax=np.pi)
    figure.colorbar(colours, label="phase lag, in radians")
    return figure


def animate(temperature: Temperature, times: Array, path: Path) -> None:
    if path.suffix.lower() != ".gif":
        raise InputError(f"{path}: an animation is a GIF; end its name in .gif")
    slices = _planes(temperature, None)
    sites = [Quadrature.at(temperature.geometry, each.points[each.inside]) for each in slices]
    frames = np.array(
        [
            [
                plane.shaped(snapshot(temperature, t).phi_at(site))
                for plane, site in zip(slices, sites, strict=True)
            ]
            for t in times
        ],
        dtype=np.float32,
    )
    figure = Figure(figsize=(1.6 + 4.2 * len(slices), 5), layout="compressed")
    panels = list(figure.subplots(1, len(slices), squeeze=False)[0])
    norm = colour_scale(frames.astype(float))
    meshes = []
    for panel, plane, values in zip(panels, slices, frames[0], strict=True):
        meshes.append(plane.paint(panel, values, cmap="inferno", norm=norm))
        if not temperature.geometry.cylindrical:
            draw_field_lines(panel, temperature, plane)
    figure.colorbar(meshes[0], ax=panels, label="φ")
    writer = PillowWriter(_FRAMES_PER_SECOND)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            with writer.saving(figure, draft := Path(scratch) / "draft.gif", dpi=80):
                for t, frame in zip(times, frames, strict=True):
                    for mesh, values in zip(meshes, frame, strict=True):
                        mesh.set_array(values.clip(norm.vmin))
                    figure.suptitle(f"φ at t = {t:.4g}")
                    writer.grab_frame()
                    figure.set_layout_engine("none")
            write_files(path.parent, {path.name: draft.read_bytes()})
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error}") from None


def _planes(temperature: Temperature, point: Array | None) -> list[Plane]:
    """A torus is shown in its section at ζ = 0."""
    geometry = temperature.geometry
    return (
        [Plane(geometry, (0, 1), np.zeros(3), (0, 2))]
        if geometry.cylindrical
        else planes(geometry, point)
    )
