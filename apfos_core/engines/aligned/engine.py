"""The engine whose basis follows the field lines. It raises the degrees to those it predicts."""

from dataclasses import replace
from functools import cache, partial
from typing import Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.evidence import Sizes
from apfos_core.diagnostics.layers import find_layers
from apfos_core.engines.aligned.basis import AlignedBasis
from apfos_core.engines.aligned.chart import along_axis, trace_lines
from apfos_core.engines.aligned.discretisation import AlignedDiscretisation, AlignedSystem
from apfos_core.engines.aligned.grid import least_resistance
from apfos_core.engines.aligned.model import AlignedSeries
from apfos_core.engines.base import (
    Demand,
    Engine,
    FluxNeed,
    Indication,
    Job,
    LinearSystem,
    Refinement,
    Report,
)
from apfos_core.functions.callables import NumpyFunction
from apfos_core.functions.composite import Composite
from apfos_core.geometries.polynomials import radians_per_function
from apfos_core.geometries.quadrature import PROBES, scattered
from apfos_core.geometries.tensors import node_counts
from apfos_core.physics.equation import Dirichlet
from apfos_core.residuals.catalogue import is_built_in
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.split_forms import NonAP
from apfos_core.support.messages import InputError

# By dimension: the first functions across the lines and along them, and the fewest nodes.
_FIRST, _FEWEST_NODES = {2: (20, 12), 3: (10, 6)}, {2: 32, 3: 22}
_NODES_PER_FUNCTION = 1.3  # Enough for smooth data. The indicators show if more are needed.
_NODES_PER_SHIFT = (
    0.7  # Of the chart's own, since a quadrature converges twice as fast as a series.
)
_SHARE_FOR_CHART = 0.01  # Of the tolerance, since an error in a line's place counts by φ's slope.
_LEAST_GROWTH = 1.15  # Of an axis; less would not show a rate of convergence.
# The flux aims at the root of the tolerance, or at least this, and may take so many unknowns.
_POOR_FLUX, _UNKNOWNS_FOR_FLUX = 0.02, 2000
_FLUX_OVER_PHI = 100.0  # In error, as the global basis gives at a fine tolerance.
# Above so many unknowns, an axis loses the functions that hold less than this share of the error.
# It keeps a few spare ones, and never fewer than the least that make a basis.
_WORTH_TRIMMING, _IDLE, _SPARE, _FEWEST = 400, 0.03, 2, 3
# Beyond so many unknowns, by dimension, or such a degree, another engine is the quicker way.
_WORTH_OTHERS, _GREATEST_DEGREE = {2: 3000, 3: 11000}, 400
_WORTH_FOR_HARMONICS = 8000  # A high harmonic costs the other engines more than it does this one.
_BYTES_PER_ENTRY = 32  # The matrix as it is summed and reordered, and its factor.
_BYTES_PER_NODE = 3200  # The coefficients and the chart, on both grids.
_MOST_TESTED = 2 * _GREATEST_DEGREE  # On one axis; a datum that needs more has a jump.
_NO_LINES = (
    "solver.basis: aligned needs lines that all run from one face of a box to the opposite, or "
    "close round one axis, and that lie in the other walls; remove this key"
)


class AlignedEngine(Engine):
    model, basis, rank, cumulative = "spectral", "aligned", -2, True
    differentiates_exactly, takes_any_wall, supersedes = True, False, "global"
    discretisation: AlignedDiscretisation
    load = staticmethod(AlignedSeries.from_arrays)

    def __init__(self, job: Job, earlier: Self | None = None) -> None:
        super().__init__(job)
        equation, dimension = job.formulation.equation, job.formulation.geometry.dimension
        # Where parameters vary, every step of a search pays for the factor again.
        self.affordable = _WORTH_OTHERS[dimension] / (1 + (dimension == 2 and equation.is_varied))
        chart = trace_lines(
            equation.field, equation.geometry, _SHARE_FOR_CHART * job.goal.tolerance
        )
        if not np.isfinite(chart.error):
            raise InputError(_NO_LINES)
        if dimension == 3 and chart.is_identity:
            self.affordable = np.inf  # The only other engine has these functions, and a flux too.
        self._fewest = np.maximum(earlier.discretisation.functions.shape if earlier else 0, _FEWEST)
        if earlier:
            on = earlier.discretisation
            is_finer = chart.error < on.chart.error / 2
            self.discretisation = replace(on, chart=chart) if is_finer else on
            return
        held = tuple(k for k, each in equation.boundary.items() if isinstance(each, Dirichlet))
        shape = node_counts(
            chart.axes, [_FIRST[dimension][k == chart.along] for k in range(dimension)]
        )
        basis = AlignedBasis(equation.geometry, chart.along, shape, held)
        nodes = np.clip(
            2 / find_layers(job.formulation).thinnest[0],
            _FEWEST_NODES[dimension],
            4 * _FEWEST_NODES[dimension],
        )
        counts = node_counts(
            chart.axes, np.maximum(nodes, _NODES_PER_SHIFT * np.array(chart.shifts.shape[1:]))
        )
        self.discretisation = AlignedDiscretisation(chart, basis, counts, job.backend)

    @classmethod
    def refusal(cls, formulation: Formulation) -> str | None:
        if isinstance(formulation.scheme, NonAP) or not is_built_in(formulation.scheme):
            return 'solver.basis: aligned needs the scheme "apfos"; use that, or remove this key'
        if formulation.equation.field.parameters:
            return "solver.basis: aligned cannot follow a field that is varied; remove this key"
        along = along_axis(formulation.equation.field, formulation.geometry)
        return _NO_LINES if along is None else None

    @classmethod
    def suits(cls, job: Job) -> bool:
        """A callable can only be sampled, and the other engines sample it more finely."""
        equation, tolerance = job.formulation.equation, job.goal.tolerance
        parts = (each.outer if isinstance(each, Composite) else each for each in equation.parts)
        return (
            not any(isinstance(each, NumpyFunction) for each in parts)
            and find_layers(job.formulation).suit_degrees(_GREATEST_DEGREE)
            and not _lacks_digits(job.formulation)
            and trace_lines(equation.field, equation.geometry, _SHARE_FOR_CHART * tolerance).error
            < tolerance
        )

    def assess(self, system: LinearSystem) -> Indication:
        assert isinstance(system, AlignedSystem)
        on, found = self.discretisation, system.indicators
        quadratures, self._on, self._found = on.tested[0].quadratures, on, found
        self._system = system
        self._balance = balance = cache(partial(system.temperature.heat_balance, quadratures))
        return Indication(
            error=found.error,
            trend=found.error,
            sizes=Sizes.of(found.phi, found.norm, self.job.formulation.scales),
            evidence=lambda: found.evidence(balance()),
            unknowns=int(on.functions.free.sum()),
            points=quadratures[0],
            floor=found.unseen,
        )

    def refinement(self, error: float) -> Refinement:
        shape, is_aliased = np.array(self._on.functions.shape), self._found.aliased > error / 3
        needed = self._found.shape_for(error, np.inf)
        # Until the end is in sight, functions that only the flux wants would be wasted.
        is_far = (needed >= np.array(self._on.tested[1].shape) - 1).any()
        wanted = needed if is_far else self._for_flux_too(needed, error)
        flux_gap = np.inf if is_far else self._flux_goal
        if not is_aliased and (needed == shape).all():
            return self._grown(np.maximum(wanted, shape + 2), 1)
        if wanted.prod() > _WORTH_TRIMMING:
            used = self._found.shape_in_use(_IDLE * error, _IDLE * flux_gap) + _SPARE
            wanted = np.where(wanted > shape, wanted, np.clip(used, self._fewest, shape))
        return self._grown(wanted, 1.5 if is_aliased else 1)

    def resolving(self, demand: Demand) -> Refinement:
        """Test as many functions as the datum needs. The indicators then show which matter."""
        system, wanted = (
            self._system,
            demand.wavenumbers / radians_per_function(self._on.chart.axes),
        )
        least = np.maximum(np.ceil(wanted), self._on.tested[1].shape)
        if demand.datum.name == "field" and (retraced := self._retraced(least)):
            return retraced
        on = replace(self._on, least_tested=node_counts(self._on.chart.axes, least))

        def take() -> None:
            self.discretisation = on
            system.test_on(on)
            self.affordable = max(self.affordable, _WORTH_FOR_HARMONICS)

        memory = _BYTES_PER_NODE * float(least.prod()) if least.max() <= _MOST_TESTED else np.inf
        return Refinement(memory, take, only_tests=True)

    def _retraced(self, least: Array) -> Refinement | None:
        """With the lines traced from so many nodes, if they then turn out to have more detail."""
        on, equation = self._on, self.job.formulation.equation
        if least.max() > _MOST_TESTED:
            return None
        nodes, accuracy = (
            node_counts(on.chart.axes, least),
            _SHARE_FOR_CHART * self.job.goal.tolerance,
        )
        chart = trace_lines(equation.field, equation.geometry, accuracy, nodes)
        probes = [np.random.default_rng(0).random(_FEWEST_NODES[3])] * len(nodes)
        moved = np.abs(chart.on_product(probes)[0] - on.chart.on_product(probes)[0]).max()
        if not (np.isfinite(chart.error) and moved > 10 * max(on.chart.error, accuracy)):
            return None
        counts = node_counts(chart.axes, np.maximum(on.counts, nodes))
        finer = replace(on, chart=chart, counts=counts, least_tested=nodes)
        memory = _memory(np.array(on.functions.shape), np.array(counts))
        return Refinement(memory, partial(setattr, self, "discretisation", finer))

    def flux_need(self) -> FluxNeed:
        return FluxNeed(self._found.flux_gap, self._flux_goal)

    def flux_refinement(self) -> Refinement | None:
        shape = np.array(self._on.functions.shape)
        wanted = self._for_flux_too(shape, np.inf)
        has_room = self._on.functions.free.sum() < _UNKNOWNS_FOR_FLUX / 2
        return self._grown(wanted, 1) if has_room and (wanted > shape).any() else None

    def report(self) -> Report:
        details = {
            "basis": self.basis,
            "degrees": [count - 1 for count in self._on.functions.shape],
            "unknowns": int(self._on.functions.free.sum()),
            "flux_gap": self._found.flux_gap,
        }
        return Report(self._system.temperature, self._balance(), details)

    @property
    def _flux_goal(self) -> float:
        tolerance = self.job.goal.tolerance
        return float(min(tolerance**0.5, _FLUX_OVER_PHI * tolerance, _POOR_FLUX))

    def _for_flux_too(self, needed: Array, error: float) -> Array:
        """The shape that φ has `needed`, with as much more as the flux wants and may have."""
        wanted = self._found.shape_for(error, self._flux_goal / 2)
        while wanted.prod() > _UNKNOWNS_FOR_FLUX and (wanted > needed).any():
            wanted = np.maximum(wanted - 1, needed)
        return wanted

    def _grown(self, wanted: Array, node_growth: float) -> Refinement:
        """To so many functions on each axis, and at least that many times the present nodes."""
        on, shape = self._on, np.array(self._on.functions.shape)
        wanted = np.where(wanted > shape, np.maximum(wanted, _LEAST_GROWTH * shape + 1), wanted)
        # A prediction may overshoot, so the largest step that is possible is still worth taking.
        least, most = np.minimum(_LEAST_GROWTH * shape + 1, wanted), self.job.goal.memory / 1.1
        wanted = np.clip(wanted, least, np.maximum(least, _GREATEST_DEGREE))
        while _BYTES_PER_ENTRY * wanted.prod() ** 2 > most and (wanted > least).any():
            wanted = np.maximum(0.98 * wanted, least)
        # An axis that needs no more functions is seldom the one that lacks nodes.
        growths = np.where((wanted > shape) | (wanted <= shape).all(), node_growth, 1)
        counts = np.maximum(growths * on.counts, _NODES_PER_FUNCTION * wanted + 6)
        memory = _memory(wanted, counts)

        def take() -> None:
            basis = replace(on.functions, shape=node_counts(on.chart.axes, wanted))
            nodes = node_counts(on.chart.axes, counts)
            # An axis that was trimmed is still tested as far as before.
            tested = on.tested[1].shape
            self.discretisation = replace(on, functions=basis, counts=nodes, least_tested=tested)

        is_possible = wanted.max() <= _GREATEST_DEGREE
        return Refinement(memory if is_possible else np.inf, take, float(wanted.prod()))


def _memory(shape: Array, counts: Array) -> float:
    """The bytes for so many functions and nodes on each axis."""
    return float(_BYTES_PER_ENTRY * shape.prod() ** 2 + _BYTES_PER_NODE * counts.prod())


def _lacks_digits(formulation: Formulation) -> bool:
    """Where lines end on a wall that holds φ, the floor on the resistance may set φ's size."""
    at = formulation.at(scattered(formulation.geometry, PROBES // 4))
    along = along_axis(formulation.equation.field, formulation.geometry)
    ends = (name for name, face in formulation.geometry.faces.items() if face.axis == along)
    is_held = any(isinstance(formulation.equation.boundary[each], Dirichlet) for each in ends)
    return is_held and bool(at.resistance.min() < least_resistance(formulation.equation))
