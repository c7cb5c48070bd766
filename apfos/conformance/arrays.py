"""Arrays and linear algebra, against NumPy's."""

import numpy as np

from apfos._examples import example
from apfos._solve import solve
from apfos._spec.problem import Problem
from apfos.conformance.cases import require_close
from apfos_core.registry import open_backend

_EXACT = 1e-14  # But for the order of a sum.


def shaping(name: str) -> None:
    backend, host = open_backend(name), np.random.default_rng(0).normal(size=(3, 4, 4))
    indices = np.array([3, 0, 3])
    with backend.on_device():
        a = backend.asarray(host)
        results = {
            "reshape": (backend.reshape(a, (6, -1)), host.reshape(6, -1)),
            "transpose": (backend.transpose(a, (2, 0, 1)), host.transpose(2, 0, 1)),
            "concatenate": (backend.concatenate([a, 2 * a], 1), np.hstack([host, 2 * host])),
            "take": (backend.take(a, indices, 2), host[..., indices]),
            "sum": (backend.sum(a, 1), host.sum(1)),
            "diagonal": (backend.diagonal(a[1]), host[1].diagonal()),
            "slicing": (a[1:, None, -2], host[1:, None, -2]),
            "arithmetic": (a * a[0] - a / 3 + 1, host * host[0] - host / 3 + 1),
            "batched @": (a @ a, host @ host),
        }
        for what, (found, wanted) in results.items():
            require_close(backend.to_numpy(found), wanted, _EXACT, what)


def cholesky(name: str) -> None:
    backend, random = open_backend(name), np.random.default_rng(0)
    root, rows, shift = random.normal(size=(7, 7)), random.normal(size=(2, 7)), random.random(7)
    matrix = root @ root.T
    with backend.on_device():
        strips = [backend.asarray(matrix[:3, :3].copy()), backend.asarray(matrix[3:].copy())]
        factor = backend.cholesky(strips, backend.asarray(shift))
        solved = backend.to_numpy(backend.cholesky_solve(factor, backend.asarray(rows)))
        require_close(solved @ (matrix + np.diag(shift)), rows, 1e-12, "cholesky_solve")
        require_close(backend.to_numpy(strips[1]), matrix[3:], 0, "the strips after cholesky")
        if backend.cholesky(strips, backend.asarray(shift - 100)) is not None:
            raise AssertionError("cholesky: it factored a matrix that is not positive definite")


def batches(name: str) -> None:
    backend = open_backend(name)
    roots = np.tril(np.random.default_rng(0).random((3, 4, 4))) + np.eye(4)
    with backend.on_device():
        matrices = backend.asarray(roots @ roots.swapaxes(1, 2))
        add = backend.group_sums(np.array([2, 0, 2]), 3)
        results = {
            "inverse": (backend.inverse(backend.asarray(roots)), np.linalg.inv(roots)),
            "inverse_cholesky": (backend.inverse_cholesky(matrices), np.linalg.inv(roots)),
            "group_sums": (
                add(backend.asarray(roots)),
                [roots[1], 0 * roots[0], roots[0] + roots[2]],
            ),
        }
        for what, (found, wanted) in results.items():
            require_close(backend.to_numpy(found), np.array(wanted), 1e-12, what)
        if backend.inverse_cholesky(-1 * matrices) is not None:
            raise AssertionError("inverse_cholesky: it factored a matrix that is not definite")


def problem_on(basis: str) -> Problem:
    """A small problem that names this `solver.basis`, in the unit square or the unit cube."""
    solver = {"basis": basis, "tolerance": 1e-4}
    if basis != "modes":
        return example("curved").updated({"solver": solver})
    return Problem.model_validate(
        {
            "domain": {"box": {"x": [0, 1], "y": [0, 1], "z": [0, 1]}, "periodic": ["y", "z"]},
            "field": {"B": ["0.1*x*(1 - x)*sin(2*pi*(y - z))", "0.3 + 0.2*x", "1"]},
            "equation": {"epsilon": 1e-3, "source": "1 + x*cos(2*pi*y)"},
            "boundary": {"x_min": {"value": 1}, "x_max": {"value": 0}},
            "solver": solver,
        }
    )


def aligned_solve(name: str) -> None:
    _same_solve("aligned", name)


def fourier_solve(name: str) -> None:
    _same_solve("modes", name)


def hdg_solve(name: str) -> None:
    _same_solve("patches", name)


def _same_solve(basis: str, name: str) -> None:
    problem = problem_on(basis)
    found, wanted = (solve(problem.updated({"solver.backend": each})) for each in (name, "numpy"))
    points = np.random.default_rng(0).random((100, len(problem.domain.coordinates)))
    require_close(found(points), wanted(points), 1e-8, f"phi on the {basis} basis")


def spectral_solve(name: str) -> None:
    solution = solve(example("curved").updated({"solver": {"backend": name, "basis": "global"}}))
    if not (error := solution.summary["errors"]["E2"]) <= solution.summary["tolerance"]:
        raise AssertionError(f"the spectral model reached only {error:.1e}")
