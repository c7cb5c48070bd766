"""The least-squares system of a functional on a space, never stored as a matrix."""

from collections.abc import Sequence

import numpy as np

from apfos_core.arrays import Array
from apfos_core.backend import Backend, Tensor
from apfos_core.residuals.expression import Slot
from apfos_core.residuals.functional import Term
from apfos_core.spectral.grid import Grid
from apfos_core.spectral.pullback import pull_back
from apfos_core.spectral.space import Space


class System:
    """Residuals A x − b, of shape (terms, grid points), for x of length outputs × space.size.

    `rows` holds, for each term, the weighted coefficient of each reference slot over the grid.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        epsilon: float,
        length: float,
        grid: Grid,
        space: Space,
        backend: Backend,
    ) -> None:
        self.grid, self.space, self.backend = grid, space, backend
        self.rows: list[dict[Slot, Array]] = []
        nothing = np.zeros(np.prod(grid.shape))
        data = []
        for term in terms:
            row = {
                slot: grid.spread(term.weight * coefficient, term.sites.face)
                for slot, coefficient in pull_back(
                    term.residual, epsilon, term.sites, length
                ).items()
            }
            data.append(-row.get(None, nothing))
            self.rows.append({slot: each for slot, each in row.items() if slot})
        self.slots = sorted({slot for row in self.rows for slot in row})
        self.outputs = self.slots[-1].output + 1
        self.target = backend.asarray(np.stack(data))
        self._coefficients = backend.asarray(
            np.array([[row.get(slot, nothing) for slot in self.slots] for row in self.rows])
        )

        tables = [space.tables(grid.nodes, slot.derivative) for slot in self.slots]
        by_axis = [np.stack(each) for each in zip(*tables, strict=True)]
        self._to_series = [backend.asarray(each) for each in by_axis]
        self._to_grid = [backend.asarray(each.transpose(0, 2, 1).copy()) for each in by_axis]
        owners = np.array([slot.output for slot in self.slots])
        self._slots_of_output = backend.asarray(1.0 * (owners == np.arange(self.outputs)[:, None]))
        self._members = np.ravel_multi_index(tuple(space.members.T), space.shape)
        # Where each slot's series finds each coefficient in x; those outside find a trailing 0.
        places = np.full((self.outputs, space.mask.size), self.size)
        places[:, self._members] = np.arange(self.size).reshape(self.outputs, -1)
        self._places = places[owners].reshape(-1)
        self._zero = backend.asarray(np.zeros(1))

    @property
    def size(self) -> int:
        return self.outputs * self.space.size

    def apply(self, x: Tensor) -> Tensor:
        """A x."""
        backend = self.backend
        series = backend.take(backend.concatenate([x, self._zero], 0), self._places, 0)
        return backend.sum(self._coefficients * self._contract(series, self._to_grid), 1)

    def apply_transpose(self, residuals: Tensor) -> Tensor:
        """Aᵀ r."""
        backend = self.backend
        on_grid = backend.sum(self._coefficients * residuals[:, None, :], 0)
        series = self._slots_of_output @ self._contract(on_grid, self._to_series)
        return backend.reshape(backend.take(series, self._members, 1), (-1,))

    def unpack(self, x: Tensor) -> Array:
        """x as one series for each output; shape (outputs, *space.shape)."""
        return self.space.series_of(self.backend.to_numpy(x).reshape(self.outputs, -1))

    def _contract(self, values: Tensor, tables: list[Tensor]) -> Tensor:
        """Apply one table to each axis, for every slot at once. Each step rotates the axes."""
        backend, count = self.backend, len(self.slots)
        for table in tables:
            leading = backend.reshape(values, (count, table.shape[1], -1))
            values = backend.transpose(leading, (0, 2, 1)) @ table
        return backend.reshape(values, (count, -1))
