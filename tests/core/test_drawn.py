"""A few drawn problems of each family converge, and are as good as they claim.

The seeds follow from a fixed rule. `benchmarks/drawn.py` runs a thousand, and shows any one.
"""

import tomllib
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import tomli_w

import apfos
from drawn import FAMILIES, draw, family_of, quick_seeds, shapes
from drawn.case import Mark, is_understated, sample
from drawn.dice import Dice
from drawn.residual import residual

#: These answers are not smooth enough to take differences of, or are too slow to.
NO_DIFFERENCES = ("front", "beam")


def first_with_moderate_epsilon(family):
    cases = (draw(seed) for seed in count() if family_of(seed) == family)
    return next(each for each in cases if each.tables["equation"].get("epsilon", 0) >= 0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_drawn_problem_converges_and_is_as_good_as_it_claims(family):
    check(next(quick_seeds(family)))


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(303, id="an island is no spiral"),
        pytest.param(330, id="a missing harmonic locks the mean"),
        pytest.param(345, id="a slight latent heat lies between stages"),
        pytest.param(454, id="a mode outreaches thin shells"),
    ],
)
def test_a_hard_draw(seed):
    check(seed)


def check(seed):
    case = draw(seed)
    solution = apfos.solve(case.problem.updated({"solver.max_seconds": 60}))
    error, about = case.error(solution), f"seed {seed}: {case.name}"
    assert case.accuracy < case.problem.solver.tolerance / 3, about
    assert not is_understated(error, solution.error_estimate, case.accuracy), about
    assert solution.status == "converged", about


@pytest.mark.parametrize("family", [each for each in FAMILIES if each not in NO_DIFFERENCES])
def test_an_answer_obeys_the_equation_as_it_is_written(family):
    assert residual(first_with_moderate_epsilon(family)) < 1e-3


def test_the_differences_notice_an_answer_that_is_one_percent_off():
    case = first_with_moderate_epsilon("manufactured")
    assert residual(replace(case, answer=lambda at, fine: 1.01 * case.answer(at, fine))) > 1e-3


def test_the_points_weigh_a_thin_feature_by_its_volume():
    ring = shapes.annulus(Dice(0))
    points, weights = sample(ring, [Mark(0, 0.3, 1e-4)])
    inner = ring.domain["annulus"]["inner_radius"]
    layer = np.exp(-(((ring.r(ring.at(points)) - 0.3) / 1e-4) ** 2))
    share = 2 * (inner + 0.3 * (1 - inner)) * 1e-4 * np.sqrt(np.pi) / (1 + inner)
    assert np.average(layer, weights=weights) == pytest.approx(share, rel=0.01)


def test_a_seed_gives_one_problem_which_can_be_written_as_a_file():
    seed = next(quick_seeds("manufactured"))
    assert apfos.Problem(**tomllib.loads(tomli_w.dumps(draw(seed).written))) == draw(seed).problem
