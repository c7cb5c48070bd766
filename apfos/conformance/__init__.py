"""Checks that a backend keeps the contract. Each takes its name, and raises AssertionError.

    @pytest.mark.parametrize("check", conformance.ARRAYS + conformance.AUTODIFF, ids=str)
    def test_conforms(check):
        check("my-backend")

`ARRAYS` is for every backend, and `AUTODIFF` for one that trains the network. The checks in
`AGREEMENT` take two names, and hold the backends to the same results from one seed.
"""

from collections.abc import Callable
from dataclasses import dataclass

from apfos.conformance import arrays, derivatives, host
from apfos.conformance.cases import CASES, OPTIMISERS

__all__ = ["AGREEMENT", "ARRAYS", "AUTODIFF", "Check"]


@dataclass(frozen=True)
class Check:
    _function: Callable[..., None]
    _arguments: tuple[object, ...] = ()

    def __call__(self, *backends: str) -> None:
        self._function(*self._arguments, *backends)

    def __str__(self) -> str:
        return "-".join(map(str, (self._function.__name__, *self._arguments)))


ARRAYS = [
    Check(each)
    for each in (
        arrays.shaping,
        arrays.cholesky,
        arrays.batches,
        arrays.spectral_solve,
        arrays.aligned_solve,
        arrays.fourier_solve,
        arrays.hdg_solve,
    )
]
AUTODIFF = [
    Check(derivatives.elementwise),
    Check(derivatives.single_precision),
    Check(host.host_operation),
    *(
        Check(each, (case,))
        for case in CASES
        for each in (derivatives.jets, derivatives.residuals, derivatives.jacobian)
    ),
]
AGREEMENT = [
    *(Check(derivatives.same_derivatives, (case,)) for case in CASES),
    *(Check(derivatives.same_path, (case, name)) for case in CASES for name in OPTIMISERS),
]
