"""The network peer: DeepXDE on PyTorch, with the paper's recipe, on Case 2 at ε = 1e-20."""

import os
import time

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
import sympy

EPSILON = 1e-20
_STRIDE = 100


def _known():
    """φ, and at each point f, b and the divergences of b and b⊥, so that none is recomputed."""
    x, z = sympy.symbols("x z")
    psi = sympy.pi * x + 2 * (x**2 - x) * sympy.cos(sympy.pi * z)
    phi, w = sympy.sin(2 * psi), sympy.cos(2 * sympy.pi * z) * sympy.sin(sympy.pi * x)
    size = sympy.sqrt(psi.diff(x) ** 2 + psi.diff(z) ** 2)
    bx, bz = -psi.diff(z) / size, psi.diff(x) / size
    sigma = bx * w.diff(x) + bz * w.diff(z)
    f = -(phi.diff(x) + sigma * bx).diff(x) - (phi.diff(z) + sigma * bz).diff(z)
    data = sympy.lambdify((x, z), [f, bx, bz, bx.diff(x) + bz.diff(z), bx.diff(z) - bz.diff(x)])
    return sympy.lambdify((x, z), phi), lambda points: np.stack(data(*points.T), axis=1)


def _residuals(points, outputs, data):
    f, bx, bz, spreading, turning = data.split(1, dim=1)
    tau, sigma = outputs[:, 1:2], outputs[:, 2:3]
    (phi_x, phi_z), (tau_x, tau_z), (sigma_x, sigma_z) = (
        [dde.grad.jacobian(outputs, points, i=i, j=j) for j in (0, 1)] for i in range(3)
    )
    divergence = bx * (tau_z + sigma_x) + bz * (sigma_z - tau_x) + tau * turning + sigma * spreading
    along = bx * phi_x + bz * phi_z
    return [divergence + f, bx * phi_z - bz * phi_x - tau, along - EPSILON * sigma]


def strides():
    """Trains without end, and gives (iterations, seconds, E2) every hundred iterations."""
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    exact, data = _known()
    square = dde.geometry.Rectangle([0, 0], [1, 1])

    def on(axis):
        return lambda point, on_wall: on_wall and np.isclose(point[axis], [0, 1]).any()

    # On z = 0 and 1, b is the normal.
    walls = [
        dde.icbc.DirichletBC(square, lambda _: 0, on(0), component=0),
        dde.icbc.NeumannBC(square, lambda _: 0, on(1), component=0),
        dde.icbc.DirichletBC(square, lambda _: 0, on(1), component=2),
    ]
    pde = dde.data.PDE(square, _residuals, walls, 4000, 200, "pseudo", auxiliary_var_function=data)
    model = dde.Model(pde, dde.nn.FNN([2, *[60] * 4, 3], "tanh", "Glorot normal"))
    dde.optimizers.set_LBFGS_options(maxcor=50, gtol=0, maxiter=_STRIDE, maxfun=10 * _STRIDE)
    dde.optimizers.LBFGS_options.update(iter_per_step=_STRIDE, fun_per_step=10 * _STRIDE)
    model.compile("L-BFGS", loss_weights=[1, 1, 1, 100, 1, 1], verbose=0)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 100)] * 2), axis=-1).reshape(-1, 2)
    truth, seconds = exact(*grid.T), 0.0
    while True:
        began = time.perf_counter()
        model.train(verbose=0)  # It keeps its memory of the curvature between calls.
        seconds += time.perf_counter() - began
        error = np.linalg.norm(model.predict(grid)[:, 0] - truth) / np.linalg.norm(truth)
        yield model.opt.state_dict()["state"][0]["n_iter"], seconds, float(error)
