"""Predictions of the observations at any ε* = ln ε, with their slopes in each linear unknown."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from apfos_core.arrays import Array, Indices
from apfos_core.engines.base import Discretisation
from apfos_core.residuals.functional import Load
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import CHUNK
from apfos_core.support.outcome import Progress, silent
from apfos_inverse.observations import Measurements
from apfos_inverse.unknowns import Unknowns


@dataclass(frozen=True)
class Response:
    """The coefficients of φ̂, as columns: for the problem as it stands, then for each unknown.

    The error of the first column goes with `residual`.
    """

    coefficients: Array
    residual: float


class ForwardMap:
    """On one discretisation, and remembering each solve. Any number of data sets can share it."""

    def __init__(
        self,
        formulation: Formulation,
        unknowns: Unknowns,
        on: Discretisation,
        progress: Progress = silent,
    ) -> None:
        self.formulation = replace(formulation, equation=unknowns.equation)
        self.discretisation, self._unknowns, self._progress = on, unknowns, progress
        self._solved: dict[float, Response] = {}
        self._loads: list[Load] = []

    @property
    def effort(self) -> float:
        """What its solves have taken, in nominal seconds."""
        return len(self._solved) * self.discretisation.cost

    def __call__(self, position: float) -> Response:
        if position not in self._solved:
            epsilon = float(np.exp(position))
            self._progress(f"trying epsilon = {epsilon:.3g}")
            system = self.discretisation.assemble(self.formulation.with_epsilon(epsilon))
            self._loads = self._loads or self._unknowns.loads(self.formulation, system.quadratures)
            columns = np.stack(
                [system.coefficients, *system.solve(self._loads, precisely=False)], 1
            )
            # A new dict, since another thread may be copying the old one to a worker.
            self._solved = self._solved | {position: Response(columns, system.residual)}
        return self._solved[position]

    def residual(self, position: float) -> float:
        """Interpolated between the solves so far."""
        nodes = sorted(self._solved)
        return float(np.interp(position, nodes, [self._solved[node].residual for node in nodes]))

    def values(
        self, coefficients: Array, reference: Array, elements: Indices | None = None
    ) -> Array:
        """φ̂ at points ξ."""
        on = self.discretisation
        series = coefficients.reshape(on.elements, -1)
        elements = on.locate(reference) if elements is None else elements
        chunks = (slice(start, start + CHUNK) for start in range(0, len(reference), CHUNK))
        return np.concatenate(
            [
                np.einsum("nm,nm->n", on.basis(reference[k], elements[k]), series[elements[k]])
                for k in chunks
            ]
        )


class Design:
    """|`matrix` c − `data`|² is the weighted sum of squared misfits for coefficients c.

    Weighted rows are in the units that make a stated error one. An element's many rows are folded
    into as few as it has columns, which leaves every sum of squares as it is.
    """

    def __init__(self, observations: Measurements, trust: Array, forward: ForwardMap) -> None:
        self._forward, on, scales = forward, forward.discretisation, forward.formulation.scales
        self._reference = forward.formulation.geometry.to_reference(observations.points).clip(0, 1)
        self._elements = on.locate(self._reference)
        self._weights = observations.weights * scales.temperature
        self._values, weights = scales.level(observations.values), self._weights * trust
        #: The weighted norm of an error of one in φ̂ at every observation.
        self.reach = float(np.linalg.norm(weights))
        order = np.argsort(self._elements, kind="stable")
        blocks = defaultdict[int, list[Array]](list)
        for some in np.split(order, range(CHUNK, len(order), CHUNK)):
            table = on.basis(self._reference[some], self._elements[some])
            rows = weights[some, None] * np.column_stack([table, self._values[some]])
            elements, starts = np.unique(self._elements[some], return_index=True)
            for element, more in zip(elements.tolist(), np.split(rows, starts[1:]), strict=True):
                block = np.concatenate([*blocks[element], more])
                blocks[element] = [
                    np.asarray(np.linalg.qr(block, "r")) if len(block) > 2 * len(block.T) else block
                ]
        rows = np.concatenate([block for (block,) in blocks.values()])
        self.matrix, self.data = rows[:, :-1], rows[:, -1]
        if on.elements > 1:
            owners = np.repeat(list(blocks), [len(block) for (block,) in blocks.values()])
            parts = self.matrix[:, None], owners, np.arange(len(rows) + 1)
            self.matrix = sparse.bsr_array(parts, (len(rows), on.elements * table.shape[1])).tocsr()

    def misfits(self, coefficients: Array) -> Array:
        """Observed minus fitted, for every row, weighted by its error alone."""
        fitted = self._forward.values(coefficients, self._reference, self._elements)
        return np.asarray(self._weights * (self._values - fitted))
