"""Two backends, from one seed."""

from apfos.conformance.cases import OPTIMISERS, Case, require_close, setup
from apfos.conformance.derivatives import ROUND_OFF
from apfos_core.arrays import Array
from apfos_core.optimisers.descent import Descent, Stage
from apfos_core.outcome import Status

_STEPS, _AFTER_STEPS = 20, 1e-8


def same_derivatives(case: Case, name: str, other: str) -> None:
    for what, found in setup(case, name).figures.items():
        require_close(found, setup(case, other).figures[what], ROUND_OFF, what)


def same_path(case: Case, optimiser: str, name: str, other: str) -> None:
    ends = [_after_steps(case, optimiser, each) for each in (name, other)]
    require_close(ends[0], ends[1], _AFTER_STEPS, f"the weights after {_STEPS} steps")


def _after_steps(case: Case, optimiser: str, name: str) -> Array:
    at = setup(case, name)
    with at.backend.on_device():
        stages = [Stage(OPTIMISERS[optimiser], _STEPS)]
        descent = Descent(at.objective, stages, at.backend.asarray(at.x))
        if (status := descent.finish()) is not Status.MAX_ITERATIONS:
            raise AssertionError(f"{optimiser} stopped early on {name}: {status}")
        return at.backend.to_numpy(descent.position.state.x)
