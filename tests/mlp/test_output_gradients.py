"""The derivatives of outputs, against closed forms."""

import numpy as np
import pytest

import apfos
from problems import SQUARE, in_time

pytestmark = pytest.mark.torch


def derivatives(problem, outputs, **values):
    """The outputs, and their Jacobian in each parameter by the reverse mode."""
    import torch

    function = apfos.differentiable(problem.updated({"solver.backend": "torch"}), outputs=outputs)
    given = {k: torch.tensor(v, dtype=torch.float64, requires_grad=True) for k, v in values.items()}
    found = function(**given)
    rows = [torch.autograd.grad(each, list(given.values()), retain_graph=True) for each in found]
    columns = {name: np.array([row[k].numpy() for row in rows]) for k, name in enumerate(given)}
    return found.detach().numpy(), columns, function


def slab(**outputs):
    """φ = q (x − x²)/2k + g x."""
    return apfos.Problem(
        domain=SQUARE,
        field={"B": [0, 1]},
        parameters={"q": 1, "k": 1, "g": 0, "w": 1},
        equation={"epsilon": 1e-6, "source": "q", "conductivity": "k"},
        boundary={"default": {"inflow": 0}, "x_min": {"value": 0}, "x_max": {"value": "g"}},
        outputs=outputs,
        solver={"tolerance": 1e-4},
    )


def test_integrals_extremes_and_loads():
    problem = slab(
        stored={"integral": "w*phi"},
        top={"maximum": "phi"},
        load={"maximum": "load^2", "face": "x_min"},
    )
    q, k, g, w = 8, 2, 0.5, 3
    found, slopes, function = derivatives(problem, ["stored", "top", "load"], q=q, k=k, g=g, w=w)
    x, load = 0.5 + g * k / q, q / 2 + k * g
    bulge = (x - x**2) / 2
    true = [w * (q / k / 12 + g / 2), q / k * bulge + g * x, load**2]
    assert (np.abs(found - true) <= 3 * np.array(list(function.output_errors.values()))).all()
    assert np.allclose(slopes["q"], [w / k / 12, bulge / k, load], rtol=1e-4)
    assert np.allclose(
        slopes["k"], [-w * q / k**2 / 12, -q / k**2 * bulge, 2 * load * g], rtol=1e-4
    )
    assert np.allclose(slopes["g"], [w / 2, x, 2 * load * k], rtol=1e-4)
    assert np.allclose(slopes["w"], [q / k / 12 + g / 2, 0, 0])


def test_a_profile_by_the_adjoint():
    """Raising every node together scales the conductivity, so φ falls in proportion."""
    problem = slab(square={"integral": "k*phi^2"}).updated(
        {"fit.unknowns.k": {"guess": 1, "over": "x"}}
    )
    found, slopes, _ = derivatives(problem, ["square"], k=[2.0] * 5)
    assert found[0] == pytest.approx(1 / 240, rel=1e-4)
    assert 2 * slopes["k"].sum() == pytest.approx(-1 / 240, rel=1e-4)


def test_the_figures_of_a_transient_and_of_a_wave():
    """φ = a sin πx sin 3t, and then a wave of the complex amplitude 1/(π² + 4πi c)."""
    centre = {"value": "phi", "at": {"x": 0.5, "z": 0.5}}
    settings = {"parameters": {"a": 1}, "solver.tolerance": 1e-3, "outputs.centre": centre}
    problem = in_time({"source": "a*sin(pi*x)*(3*cos(3*t) + pi^2*sin(3*t))"}, 0, 1).updated(
        settings
    )
    _, slopes, _ = derivatives(problem, ["centre", "centre.greatest"], a=2)
    assert np.allclose(slopes["a"], [np.sin(3), 1], atol=2e-3)
    equation = {"epsilon": 1e-6, "source": 1, "modulation": "sin(pi*x)", "capacity": "a"}
    wave = problem.updated({"initial": None, "time": {"frequency": 2}, "equation": equation})
    _, slopes, _ = derivatives(wave, ["centre.amplitude", "centre.phase"], a=1)
    size = np.hypot(np.pi**2, 4 * np.pi)
    assert np.allclose(slopes["a"], [-16 * np.pi**2 / size**3, 4 * np.pi**3 / size**2], rtol=1e-3)


def test_what_has_no_derivative_is_refused():
    problem = slab(hot={"integral": "heaviside(phi - 0.1)"})
    with pytest.raises(apfos.InputError, match="moves a jump"):
        derivatives(problem, ["hot"], q=1)
    with pytest.raises(apfos.InputError, match="there is no output 'hat'; did you mean 'hot'"):
        derivatives(problem, ["hat"], q=1)
