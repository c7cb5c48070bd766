"""No numerical failure reaches the user as a library's own error."""

from functools import partial

import h5py
import numpy as np
import pytest
import shapely
from scipy import interpolate, sparse
from scipy.sparse.linalg import splu
from typer.testing import CliRunner

import apfos
from apfos._cli import app
from apfos._examples import example_text
from apfos_core.drivers.run import Run
from apfos_studies.running import failure

# None has a frame of this file, which would make it the user's own code.
FAILURES = {
    "LinAlgError": partial(np.linalg.cholesky, -np.eye(2)),
    "RuntimeError": partial(splu, sparse.csc_array(np.ones((2, 2)))),
    "ValueError": partial(interpolate.CubicSpline, [0, 1, 2], [0, np.inf, 0]),
    "GEOSException": partial(shapely.from_wkt, "POLYGON ((0 0, 1 1, 1 0))"),
    "ZeroDivisionError": partial(divmod, 1, 0),
    "OverflowError": partial(int, np.inf),
    "identifier": partial(h5py.h5d.DatasetID.get_space, h5py.h5d.DatasetID(0)),
}


@pytest.fixture
def fail_with(monkeypatch):
    """Makes every job fail as it chooses its backend, which is before any engine has a result."""

    def plant(failing):
        # The job's argument is passed on to `next` as its default, and is not used.
        calls = partial(next, map(partial.__call__, [failing] * 9))
        for module in ("_solve", "_identify"):
            monkeypatch.setattr(f"apfos.{module}.chosen_backend", calls)

    return plant


@pytest.mark.parametrize("kind", FAILURES)
@pytest.mark.parametrize(("job", "example"), [("solve", "straight"), ("identify", "fit")])
def test_a_job_raises_numerical_error(kind, job, example, fail_with):
    fail_with(FAILURES[kind])
    with pytest.raises(apfos.NumericalError, match=kind) as caught:
        getattr(apfos, job)(apfos.example(example))
    assert caught.value.__cause__ is not None
    assert failure(caught.value)["reason"].startswith("the computation failed")


@pytest.mark.parametrize(
    ("failing", "status", "words"),
    [
        (FAILURES["LinAlgError"], 4, "error: the computation failed (LinAlgError"),
        (partial(np.empty, 2**58), 2, "ran out of memory"),
    ],
)
def test_the_command_gives_one_line_and_a_status(failing, status, words, fail_with, tmp_path):
    (file := tmp_path / "problem.toml").write_text(example_text("straight"), encoding="utf-8")
    fail_with(failing)
    done = CliRunner().invoke(app, ["solve", str(file)], catch_exceptions=False)
    assert (done.exit_code, done.output.count("\n")) == (status, 1)
    assert words in done.output


def test_an_error_in_the_users_own_code_is_left_as_it_is():
    def source(points):
        return np.linalg.inv(np.zeros((2, 2)))

    with pytest.raises(np.linalg.LinAlgError):
        apfos.solve(apfos.example("straight").updated({"equation.source": source}))


def test_a_fault_of_the_program_is_not_blamed_on_the_numbers(fail_with):
    fail_with(partial(len, 3))
    with pytest.raises(TypeError):
        apfos.solve(apfos.example("straight"))


def test_a_factor_that_fails_during_refinement_leaves_the_result_so_far(monkeypatch):
    solve, attempts = Run._solve, []

    def fails_later(run, *arguments):
        attempts.append(run)
        if attempts.count(run) > 2:
            FAILURES["LinAlgError"]()
        return solve(run, *arguments)

    monkeypatch.setattr(Run, "_solve", fails_later)
    settings = {"solver": {"basis": "global", "tolerance": 1e-11}}
    solution = apfos.solve(apfos.example("curved").updated(settings))
    assert (len(attempts), solution.status != "converged") == (3, True)
    assert solution.summary["errors"]["E2"] < 3 * solution.error_estimate
