"""Fits of several unknowns, and gradients: python unknowns.py [PART...]

The cases are in the folder that APFOS_SHARED names.
"""

import os
import time

import numpy as np
from reporting import SHARED, row, run_parts

import apfos

PROFILE = "(2 + 6*psi_n^2)*(1 - 0.7*exp(-((psi_n - 0.45)/0.08)^2))"


def _study(case, truths, repeats):
    """Each draw is at the file's points, with its errors."""
    settings = {f"parameters.{name}": truth for name, truth in truths.items()}
    settings |= {"observations.synthetic.seed": 0, "study.repeats": repeats}
    began = time.perf_counter()
    workers = int(os.environ.get("APFOS_WORKERS", 0)) or None
    study = apfos.study(apfos.load(SHARED / "cases" / f"{case}.toml", settings), workers=workers)
    print(dict(study.runs.status.value_counts()), f"in {time.perf_counter() - began:.0f} s")
    return study


def numbers():
    study = _study("unknowns-sheath", {"across": 3.2, "along": 2000, "power": 2.5}, 200)
    row("Unknown", "Truth", "Bias", "Spread", "Bound", "Coverage")
    for each in study.accuracy.itertuples():
        figures = each.true, each.bias, each.spread, each.cramer_rao, each.coverage
        row(each.unknown, *(f"{figure:.3g}" for figure in figures))


def profile():
    rows = _study("unknowns-profile", {"kappa": PROFILE}, 100).estimates
    rows = rows[rows["at"].between(0.1, 0.8)]
    errors = (np.log(rows.value / rows.true) ** 2).groupby(rows.repeat).mean() ** 0.5
    row("Mean error", "Worst", "Coverage", "Half width")
    figures = errors.mean(), errors.max(), rows.true.between(rows.low, rows.high).mean()
    row(*(f"{each:.3f}" for each in (*figures, np.log(rows.high / rows.low).median() / 2)))


def _gradient(backend, function, values):
    """The seconds of the forward pass and of the backward, and the gradient of Σ φ²."""
    began = time.perf_counter()
    if backend == "torch":
        import torch

        leaves = {
            name: torch.tensor(each, dtype=torch.float64, requires_grad=True)
            for name, each in values.items()
        }
        loss = (function(**leaves) ** 2).sum()
        middle, found = time.perf_counter(), torch.autograd.grad(loss, list(leaves.values()))
    else:
        import tensorflow as tf

        leaves = {name: tf.Variable(each, dtype=tf.float64) for name, each in values.items()}
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(function(**leaves) ** 2)
        middle, found = time.perf_counter(), tape.gradient(loss, list(leaves.values()))
    return middle - began, time.perf_counter() - middle, np.hstack([each.numpy() for each in found])


def gradient():
    """ln κ as a sum of 100 waves, each with a named amplitude, and then as a profile."""
    random = np.random.default_rng(0)
    waves = "+".join(f"c{k}*cos({k % 10}*x)*cos({k // 10}*z)" for k in range(100))
    amplitudes = {f"c{k}": 0.02 * random.normal() for k in range(100)}
    kinds = {
        "100 numbers": (
            {"equation.conductivity": f"exp({waves})", "parameters": amplitudes},
            amplitudes,
        ),
        "A profile of 100": (
            {"equation.conductivity": "chi", "fit.unknowns.chi": {"over": "x", "guess": 1}},
            {"chi": 1 + np.sin(np.linspace(0, 3, 100)) / 2},
        ),
    }
    row(
        "Parameters",
        "Backend",
        "A solve",
        "First backward",
        "Forward",
        "Backward",
        "Estimated error",
        "Against differences",
    )
    for backend in ("torch", "tensorflow"):
        for kind, (settings, values) in kinds.items():
            problem = apfos.example("fit").updated(settings | {"solver.backend": backend})
            function = apfos.differentiable(problem, random.uniform(size=(50, 2)))
            first = _gradient(backend, function, values)[1]
            forward, backward, slopes = _gradient(backend, function, values)
            step = {
                name: 1e-5 * random.normal(size=np.shape(each)) for name, each in values.items()
            }
            above, below = (
                np.sum(np.asarray(function(**{k: values[k] + sign * step[k] for k in values})) ** 2)
                for sign in (1, -1)
            )
            gap = slopes @ np.hstack(list(step.values())) / ((above - below) / 2) - 1
            solve = apfos.solve(problem).summary["seconds"]
            row(
                kind,
                backend,
                *(f"{each:.2f} s" for each in (solve, first, forward, backward)),
                f"{max(function.derivative_errors.values()):.0e}",
                f"{abs(gap):.0e}",
            )


if __name__ == "__main__":
    run_parts(numbers, profile, gradient)
