"""A fit's outputs, where least squares has a closed form."""

import numpy as np
import pytest

import apfos
from problems import SQUARE

X = np.linspace(0.05, 0.95, 30)
SHAPES = np.stack([X * (1 - X) / 2, X], axis=1)
DATA = {"x": X, "z": 0 * X + 0.5, "error": 0 * X + 0.02}
DATA["phi"] = SHAPES @ [8, 1] + np.random.default_rng(1).normal(0, 0.02, len(X))
#: φ = q (x − x²)/2 + g x.
SLAB = apfos.Problem(
    domain=SQUARE,
    field={"B": [0, 1]},
    equation={"epsilon": 1e-6, "source": "q"},
    boundary={"default": {"inflow": 0}, "x_min": {"value": 0}, "x_max": {"value": "g"}},
    outputs={"stored": {"integral": "phi"}, "load": {"maximum": "load", "face": "x_max"}},
    fit={"unknowns": {"q": {"guess": 3}, "g": {"guess": 2, "positive": False}}},
)


def test_each_output_has_the_interval_of_linear_least_squares():
    fit, best = apfos.identify(SLAB, DATA), np.linalg.lstsq(SHAPES, DATA["phi"])[0]
    covariance = 0.02**2 * np.linalg.inv(SHAPES.T @ SHAPES)
    for name, weights in {"stored": [1 / 12, 1 / 2], "load": [1 / 2, -1]}.items():
        reach = 1.96 * np.sqrt(weights @ covariance @ weights)
        ends = best @ weights + reach * np.array([-1, 1])
        assert fit.outputs[name]["value"] == pytest.approx(best @ weights, abs=reach / 30)
        assert fit.outputs[name]["interval"] == pytest.approx(ends, abs=reach / 10)


def test_unknowns_that_are_not_fixed_give_no_interval():
    loose = SLAB.updated({"equation.source": "q*r", "fit.unknowns.r": {"guess": 1}})
    fit = apfos.identify(loose, DATA)
    assert fit.outputs["stored"]["interval"] == [None, None]
    assert any("the outputs have no intervals" in each for each in fit.summary["warnings"])
