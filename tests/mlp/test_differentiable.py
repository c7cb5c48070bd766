"""A solve inside each framework's own graph, and several unknowns on the network."""

from pathlib import Path

import numpy as np
import pytest

import apfos
from networks import FRAMEWORKS, spitzer
from problems import relative

POINTS = np.random.default_rng(0).uniform(size=(20, 2))


def problem_for(backend):
    settings = {
        "equation.conductivity": "across*chi + phi",
        "boundary.x_min.value": "edge",
        "solver.backend": backend,
    }
    unknowns = {"fit.unknowns.chi": {"over": "x", "guess": 1}, "solver.tolerance": 1e-5}
    return spitzer().updated(settings | unknowns | {"parameters": {"across": 0.5, "edge": 1}})


def value_and_gradients(backend, function, values, graph=False):
    """Of Σ φ²."""
    if backend == "torch":
        import torch

        leaves = {
            name: torch.tensor(each, dtype=torch.float64, requires_grad=True)
            for name, each in values.items()
        }
        loss = (function(**leaves) ** 2).sum()
        return loss.item(), [
            each.numpy() for each in torch.autograd.grad(loss, list(leaves.values()))
        ]
    import tensorflow as tf

    leaves = {name: tf.Variable(each, dtype=tf.float64) for name, each in values.items()}

    def step():
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(function(**leaves) ** 2)
        return loss, tape.gradient(loss, list(leaves.values()))

    loss, gradients = (tf.function(step, autograph=False) if graph else step)()
    return float(loss), [each.numpy() for each in gradients]


@pytest.mark.parametrize("backend", FRAMEWORKS)
def test_the_gradient_agrees_with_finite_differences(backend):
    function = apfos.differentiable(problem_for(backend), POINTS)
    values = {"across": 0.6, "edge": 1.1, "chi": np.array([1, 1.2, 0.9, 1.1])}
    loss, gradients = value_and_gradients(backend, function, values)
    steps = {"across": 1e-4, "edge": -1e-4, "chi": 1e-4 * np.array([1, -1, 2, 0.5])}
    for gradient, (name, step) in zip(gradients, steps.items(), strict=True):
        above, below = (
            np.sum(np.asarray(function(**values | {name: values[name] + each})) ** 2)
            for each in (step, -step)
        )
        assert np.sum(gradient * step) == pytest.approx((above - below) / 2, rel=1e-5)
    assert function.places("chi", 3).tolist() == [0, 0.5, 1]
    assert value_and_gradients(backend, function, values, graph=True)[0] == pytest.approx(loss)


@pytest.mark.parametrize("backend", FRAMEWORKS)
def test_its_value_is_that_of_a_solve(backend):
    problem = problem_for(backend).updated({"solver.tolerance": 1e-4})
    function = apfos.differentiable(problem, POINTS)
    function(across=0.5)
    solved = apfos.solve(problem.updated({"parameters.across": 2, "solver.backend": "numpy"}))
    assert relative(np.asarray(function(across=2.0)), solved(POINTS)) < 2e-4
    with pytest.raises(apfos.InputError, match="did you mean 'across'"):
        function(acros=1.0)


def reciprocal(backend):
    """φ = 1/k at its one point."""
    problem = apfos.Problem(
        domain={"box": {"x": [0, 1], "z": [0, 1]}},
        field={"psi": "x"},
        parameters={"k": 1},
        equation={"conductivity": "k", "epsilon": 1e-8, "source": 8},
        boundary={"x_min": {"value": 0}, "x_max": {"value": 0}, "default": {"inflow": 0}},
        solver={"backend": backend},
    )
    function = apfos.differentiable(problem, [0.5, 0.5])
    return lambda k: function(k=k)


@pytest.mark.torch
def test_torch_differentiates_a_solve_in_both_modes_but_not_twice():
    import torch

    phi, k = reciprocal("torch"), torch.tensor([2.0, 4.0], dtype=torch.float64)
    assert torch.autograd.functional.jvp(phi, k[0], k[1])[1].item() == pytest.approx(-1)
    for mode in (torch.func.jacfwd, torch.func.jacrev):
        assert torch.func.vmap(mode(phi))(k).tolist() == pytest.approx([-1 / 4, -1 / 16])
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        torch.autograd.functional.hessian(phi, k[0])


@pytest.mark.tensorflow
def test_a_compiled_solve_keeps_the_gradient_of_each_call():
    import tensorflow as tf

    phi, k = tf.function(reciprocal("tensorflow"), autograph=False), tf.constant(2.0, "float64")
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(k)
        first = phi(k)
        total = first + phi(2 * k) + phi(4 * k)
    phi(3 * k)
    assert float(tape.gradient(first, k)) == pytest.approx(-1 / 4)
    assert float(tape.gradient(total, k)) == pytest.approx(-7 / 16)
    with tf.autodiff.ForwardAccumulator(k, k) as accumulator:
        value = phi(k)
    assert float(accumulator.jvp(value)) == pytest.approx(-1 / 2)


@pytest.mark.parametrize("backend", ["numpy", "tape"])
def test_a_backend_without_the_operation_says_so(backend):
    with pytest.raises(apfos.InputError, match=r"solver\.backend"):
        apfos.differentiable(problem_for(backend), POINTS)(across=1.0)


@pytest.mark.parametrize("backend", FRAMEWORKS)
def test_the_network_trains_several_unknowns(backend):
    problem = spitzer().updated(
        {
            "equation.conductivity": "across*(0.5 + phi)",
            "boundary.x_max.inflow": "-sheath*phi^1.5",
            "parameters": {"across": 1, "sheath": 4},
            "fit.unknowns": {"across": {"guess": 3}, "sheath": {"guess": 1}},
            "observations.synthetic": {"count": 200, "noise": 0.01},
            "solver": {
                "model": "mlp",
                "backend": backend,
                "depth": 2,
                "width": 16,
                "points": 400,
                "tolerance": 1e-3,
            },
        }
    )
    fit = apfos.identify(problem)
    assert fit.status == "converged"
    assert [fit.estimates[name]["value"] for name in ("across", "sheath")] == pytest.approx(
        [1, 4], rel=0.03
    )
    assert fit.error_estimate < 5e-3


@pytest.mark.torch
def test_the_manual_trains_a_network_through_a_solve():
    page = (Path(__file__).parents[2] / "docs/how-to/gradients.md").read_text(encoding="utf-8")
    names = {}
    exec(page.split("```python needs PyTorch")[1].split("```")[0], names)
    assert names["loss"]() < 1e-4
