"""Each framework's ways to differentiate a function of host arrays, against a closed form."""

import numpy as np
import pytest

from apfos.conformance.host import PLACES, WAVE, wave_jacobian
from apfos_core.registry import open_backend

X = np.array([2.0, 0.5, -1.0])
TANGENT, COTANGENT = np.array([1.0, -2.0, 0.5]), np.cos(PLACES)
JACOBIAN = wave_jacobian(X[0], X[1:])
REFUSAL = "no second derivatives"


def operation(name):
    backend = open_backend(name, "cpu")
    return lambda x: backend.host_operation(WAVE, [x[0], x[1:]])


def torch_ways():
    import torch
    from torch import func
    from torch.autograd import forward_ad, functional

    f = operation("torch")
    x, v, w = map(torch.tensor, (X, TANGENT, COTANGENT))

    def loss(x):
        return f(x) @ w

    def dual():
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(x, v))).tangent

    def stepped_in_place():
        leaf = x.clone().requires_grad_()
        value = loss(leaf)
        with torch.no_grad():
            leaf += 1
        f(leaf)
        return torch.autograd.grad(value, leaf)[0]

    def twice_backward():
        leaf = x.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(loss(leaf) + (leaf**3).sum(), leaf, create_graph=True)
        gradient.sum().backward()

    def pushed(v):
        return func.jvp(f, (x,), (v,))[1]

    batch = torch.stack([x, 2 * x, x])
    each = np.array([wave_jacobian(row[0], row[1:]) for row in batch.numpy()])
    forward, backward = JACOBIAN @ TANGENT, COTANGENT @ JACOBIAN
    first = {
        "in place": (stepped_in_place, backward),
        "functional.jvp": (lambda: functional.jvp(f, x, v)[1], forward),
        "functional.jacobian": (lambda: functional.jacobian(f, x), JACOBIAN),
        "vectorised": (lambda: functional.jacobian(f, x, vectorize=True), JACOBIAN),
        "vectorised forward": (
            lambda: functional.jacobian(f, x, vectorize=True, strategy="forward-mode"),
            JACOBIAN,
        ),
        "forward_ad": (dual, forward),
        "grad": (lambda: func.grad(loss)(x), backward),
        "vjp": (lambda: func.vjp(f, x)[1](w)[0], backward),
        "jvp": (lambda: pushed(v), forward),
        "jacrev": (lambda: func.jacrev(f)(x), JACOBIAN),
        "jacfwd": (lambda: func.jacfwd(f)(x), JACOBIAN),
        "vmap of jacrev": (lambda: func.vmap(func.jacrev(f))(batch), each),
        "vmap of jacfwd": (lambda: func.vmap(func.jacfwd(f), in_dims=1)(batch.T), each),
        "grad of vmap": (
            lambda: func.grad(lambda rows: func.vmap(loss)(rows).sum())(batch),
            COTANGENT @ each,
        ),
        "jvp, reversed in the tangent": (lambda: func.jacrev(pushed)(v), JACOBIAN),
        "jvp, forward in the tangent": (lambda: func.jacfwd(pushed)(v), JACOBIAN),
        "vjp, forward in the cotangent": (
            lambda: func.jacfwd(func.vjp(f, x)[1])(w)[0],
            JACOBIAN.T,
        ),
    }
    second = {
        "backward": twice_backward,
        "functional.hessian": lambda: functional.hessian(loss, x),
        "functional.hvp": lambda: functional.hvp(loss, x, v),
        "functional.vhp": lambda: functional.vhp(lambda x: f(x).square().sum(), x, v),
        **{
            f"{outer.__name__} of {inner.__name__}": lambda a=outer, b=inner: a(b(loss))(x)
            for outer in (func.jacrev, func.jacfwd)
            for inner in (func.jacrev, func.jacfwd)
        },
    }
    return first, second


@pytest.mark.torch
def test_torch_gives_first_derivatives_in_every_way():
    for name, (way, expected) in torch_ways()[0].items():
        np.testing.assert_allclose(way(), expected, atol=1e-13, err_msg=name)


@pytest.mark.torch
def test_torch_refuses_second_derivatives():
    for way in torch_ways()[1].values():
        with pytest.raises(NotImplementedError, match=REFUSAL):
            way()


class TensorFlowWays:
    """`where` says what is compiled: nothing, the function alone, or the derivative with it."""

    def __init__(self, where):
        from apfos_tensorflow.backend import tf

        self.tf, self.where = tf, where
        self.f = self.compiled(operation("tensorflow"), "function")

    def compiled(self, function, where="all"):
        return self.tf.function(function, autograph=False) if self.where == where else function

    def run(self, derivative):
        return self.compiled(derivative)(self.tf.constant(X))

    def reverse(self, function, method="gradient"):
        def derivative(x):
            with self.tf.GradientTape() as tape:
                tape.watch(x)
                value = function(x)
            self.f(3 * x)
            return getattr(tape, method)(value, x)

        return derivative

    def forward(self, function):
        def derivative(x):
            with self.tf.autodiff.ForwardAccumulator(x, self.tf.constant(TANGENT)) as accumulator:
                value = function(x)
            return accumulator.jvp(value)

        return derivative


@pytest.mark.tensorflow
@pytest.mark.parametrize("where", ["nothing", "function", "all"])
def test_tensorflow_gives_first_derivatives_in_every_way(where):
    ways = TensorFlowWays(where)
    f, factors = ways.f, [1.0, 2.0, 0.5, 1.5]
    summed = sum(k * wave_jacobian(k * X[0], k * X[1:]) for k in factors).sum(axis=0)
    scaled = ways.tf.constant(factors, "float64")[:, None]
    for name, derivative, expected in [
        ("gradient", ways.reverse(f), JACOBIAN.sum(axis=0)),
        ("indexed", ways.reverse(lambda x: ways.tf.gather(f(x), [1])), JACOBIAN[1]),
        ("sum", ways.reverse(lambda x: sum(f(k * x) for k in factors)), summed),
        ("loop", ways.reverse(lambda x: ways.tf.map_fn(f, scaled * x)), summed),
        ("batch", ways.reverse(lambda x: ways.tf.vectorized_map(f, scaled * x)), summed),
        ("jacobian", ways.reverse(f, "jacobian"), JACOBIAN),
        ("forward", ways.forward(f), JACOBIAN @ TANGENT),
    ]:
        np.testing.assert_allclose(ways.run(derivative), expected, atol=1e-13, err_msg=name)


@pytest.mark.tensorflow
@pytest.mark.parametrize("where", ["nothing", "all"])
@pytest.mark.parametrize("inner", ["reverse", "forward"])
@pytest.mark.parametrize("outer", ["reverse", "forward"])
def test_tensorflow_refuses_second_derivatives(outer, inner, where):
    ways = TensorFlowWays(where)
    with pytest.raises((NotImplementedError, ways.tf.errors.OpError), match=REFUSAL):
        ways.run(getattr(ways, outer)(getattr(ways, inner)(ways.f)))
