"""The clock ends a run but never steers it, and a status gives the true reason.

These tests replace the clock with one that they drive, so they time nothing.
"""

import itertools
import time

import numpy as np
import pytest

import apfos
from problems import SQUARE, in_time, relative

POINTS = np.random.default_rng(0).random((50, 2))
#: The aligned engine hands this over to the elements, which refine it several times.
ROUGH = apfos.Problem(
    domain=SQUARE,
    field={"B": [0, 1]},
    equation={"epsilon": 1e-4, "source": "(x^2 + z^2)^-0.3"},
    boundary={"default": {"value": 0}},
    solver={"tolerance": 1e-3, "max_seconds": 100},
)
PULSE = in_time({"source": "exp(-((x - 0.4)/0.05)^2)*exp(-((t - 0.03)/0.01)^2)"}, 0, 0.1).updated(
    {"solver": {"tolerance": 1e-3, "max_seconds": 100}}
)
FIT = apfos.example("fit").updated({"solver.max_seconds": 100})


def with_clock(monkeypatch, job, problem, tick):
    """The result on a clock that moves on by the `tick` at each look, and the number of looks."""
    looks = itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(time, "perf_counter", lambda: tick * next(looks))
        return job(problem), next(looks)


@pytest.mark.parametrize(
    ("job", "problem"),
    [(apfos.solve, ROUGH), (apfos.solve, PULSE), (apfos.identify, FIT)],
    ids=["steady", "transient", "fit"],
)
def test_a_run_that_just_ends_in_time_gives_the_very_same_result(monkeypatch, job, problem):
    quick, looks = with_clock(monkeypatch, job, problem, 0.0)
    slow, _ = with_clock(monkeypatch, job, problem, 95 / looks)
    assert quick.status == slow.status == "converged"
    assert slow.summary["seconds"] > 50
    assert quick.error_estimate == slow.error_estimate
    assert quick.summary["unknowns"] == slow.summary["unknowns"]


@pytest.mark.parametrize("problem", [ROUGH, PULSE], ids=["steady", "transient"])
def test_max_seconds_is_reported_when_the_time_is_up_and_not_before(monkeypatch, problem):
    whole, looks = with_clock(monkeypatch, apfos.solve, problem, 0.0)
    cut, _ = with_clock(monkeypatch, apfos.solve, problem, 200 / looks)
    assert cut.status == "max_seconds"
    assert 100 < cut.summary["seconds"] < 130
    if not problem.time:
        assert relative(cut(POINTS), whole(POINTS)) < 3 * cut.error_estimate
