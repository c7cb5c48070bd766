"""A factor that fails raises NumericalError, whichever library made the attempt."""

import pickle

import numpy as np
import pytest

from apfos_core.linalg.anderson import anderson
from apfos_core.linalg.blocks import inverse_root, sparse_factor
from apfos_core.linalg.dense import dense_solver
from apfos_core.registry import open_backend
from apfos_core.support.messages import NumericalError

ORIGIN = np.zeros(1, dtype=int)
ATTEMPTS = {
    "dense": lambda matrix, backend: dense_solver(matrix, backend, symmetric=False),
    "symmetric": lambda matrix, backend: dense_solver(-matrix, backend, symmetric=True),
    "root": lambda matrix, backend: inverse_root(-matrix[None], backend),
    "sparse": lambda matrix, _: sparse_factor(matrix[None], ORIGIN, ORIGIN, 1),
    "inverse": lambda matrix, backend: backend.inverse(np.ones_like(matrix)[None]),
}


@pytest.mark.parametrize("attempt", ATTEMPTS)
@pytest.mark.parametrize("entry", [1.0, 0.0])
def test_a_singular_matrix(attempt, entry):
    with pytest.raises(NumericalError) as caught:
        ATTEMPTS[attempt](np.full((2, 2), entry), open_backend("numpy"))
    # A study's worker sends its error back as a pickle.
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("attempt", ["dense", "sparse"])
def test_a_matrix_that_is_not_finite(attempt):
    with pytest.raises(NumericalError):
        ATTEMPTS[attempt](np.array([[1, np.nan], [1, 2]]), open_backend("numpy"))


def test_a_zero_on_the_diagonal_is_no_failure():
    solve = dense_solver(np.array([[0.0, 2], [4, 0]]), open_backend("numpy"), symmetric=False)
    assert solve(np.array([[2.0, 8]]), False)[0] == pytest.approx([2, 1])


def test_an_iteration_that_breaks_down():
    with pytest.raises(NumericalError):
        anderson(lambda x: x * np.nan, np.ones(3), slice(None), 10)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("torch", marks=pytest.mark.torch),
        pytest.param("tensorflow", marks=pytest.mark.tensorflow),
    ],
)
def test_a_frameworks_inverse_of_a_singular_matrix(name):
    backend = open_backend(name, "cpu")
    with pytest.raises(NumericalError), backend.on_device():
        backend.inverse(backend.asarray(np.ones((1, 2, 2))))
