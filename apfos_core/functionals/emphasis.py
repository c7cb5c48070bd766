"""Tells an engine that refines locally where the outputs feel an error."""

from collections.abc import Sequence

import numpy as np

from apfos_core.functionals.gauge import Gauge
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import Dirichlet
from apfos_core.residuals.functional import Load
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.deferred import spatial


class Emphasis:
    """The slopes of some gauges at one solution, as loads for the adjoint of any discretisation.

    Each slope is moved to the nearest of the engine's points, and each load has any scale. That
    is good enough to choose where to refine, and it serves for nothing else.
    """

    def __init__(self, gauges: Sequence[Gauge], temperature: Temperature) -> None:
        self._gauges = [(each, each.slopes(temperature)) for each in gauges]
        self._formulation = temperature.formulation

    def __call__(self, quadratures: Sequence[Quadrature]) -> list[Load]:
        """A load for each gauge that depends on the solution, at these points."""
        own, loads = {each.face: each for each in quadratures}, []
        trees = {face: spatial.KDTree(each.reference) for face, each in own.items()}
        for gauge, slopes in self._gauges:
            load = Load()
            for site, slope in zip(gauge.sites, slopes, strict=True):
                face = site.at.face
                weights = slope.get("phi", 0 * site.weights)
                if isinstance(self._formulation.equation.boundary.get(str(face)), Dirichlet):
                    weights = slope.get("load", 0 * site.weights)
                elif "load" in slope and (wall := self._formulation.at(site.at).wall):
                    scales = self._formulation.scales
                    rate = wall.transfer * scales.flux / scales.temperature
                    weights = weights + rate * slope["load"]
                nearest, measure = trees[face].query(site.at.reference)[1], own[face].measure
                gathered = np.bincount(nearest, weights, len(measure))
                load[face] = gathered / np.maximum(measure, 1e-300) * (measure > 0)
            if size := max(np.abs(each).max() for each in load.values()):
                loads.append({face: each / size for face, each in load.items()})
        return loads
