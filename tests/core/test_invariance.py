"""Units, offsets, the order of the axes and the sign of B change nothing."""

import numpy as np
import pytest

import apfos

POINTS = np.random.default_rng(1).random((50, 2))


def problem(length=1.0, shift=0.0, kelvin=1.0, offset=0.0, kappa=1.0, tesla=1.0, swap=False):
    x, z = (f"(({name} - {shift})/{length})" for name in "xz")
    order = slice(None, None, -1 if swap else 1)
    in_plane = [f"{tesla}*({x}^2 - {x})*sin(pi*{z})", f"{tesla}*(1 + 0.3*{x}*cos(pi*{z}))"]
    flux = kappa * kelvin / length
    return apfos.Problem(
        domain={"box": dict.fromkeys("xz"[order], (shift, shift + length))},
        field={"B": [*in_plane[order], 2 * tesla]},
        equation={
            "epsilon": 1e-7,
            "source": f"{flux / length}*exp({x} - {z})",
            "conductivity": f"{kappa}*(1 + {x}^2)",
        },
        boundary={
            "x_min": {"value": offset + kelvin},
            "x_max": {"transfer": 3 * kappa / length, "ambient": offset},
            "default": {"inflow": 0},
        },
        solver={"tolerance": 1e-5},
    )


@pytest.fixture(scope="module")
def reference():
    return apfos.solve(problem())


@pytest.mark.parametrize(
    "change",
    [
        {"length": 1e-9},
        {"length": 1e12},
        {"shift": -1000.0},
        {"kelvin": 1e-19},
        {"kelvin": 1e150},
        {"offset": 1e5},
        {"kappa": 1e20},
        {"tesla": -1e-12},
        {"swap": True},
    ],
    ids=str,
)
def test_nothing_changes(reference, change):
    units = {"length": 1, "shift": 0, "kelvin": 1, "offset": 0, "kappa": 1} | change
    order = slice(None, None, -1 if "swap" in change else 1)
    solution = apfos.solve(problem(**change))
    points = (units["shift"] + units["length"] * POINTS)[:, order]
    phi = (solution(points) - units["offset"]) / units["kelvin"]
    flux = solution.heat_flux(points)[:, order] * units["length"] / units["kappa"] / units["kelvin"]

    assert solution.summary["degrees"][order] == reference.summary["degrees"]
    assert phi == pytest.approx(reference(POINTS), abs=1e-8)
    assert flux == pytest.approx(reference.heat_flux(POINTS), abs=1e-5)
