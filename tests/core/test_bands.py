"""The search of φ for jumps, kinks and narrow features."""

import numpy as np
import pytest

import apfos
from apfos._spec.build import build
from apfos_core.diagnostics.bands import find_bands
from problems import COLD, SQUARE


def bands(low, high, boundary=COLD, parameters=None, **equation):
    problem = apfos.Problem(
        domain=SQUARE,
        field={"B": [0, 1]},
        equation={"epsilon": 1e-6} | equation,
        boundary=boundary,
        parameters=parameters or {},
    )
    return find_bands(build(problem).equation, low, high)


@pytest.mark.parametrize(
    "smooth", ["phi^2.5", "1/sqrt(phi)", "exp(8*phi)", "(1 + x)*(1 + phi^2)", "phi^2/(1 + x*phi)"]
)
def test_a_smooth_formula_has_no_band(smooth):
    assert bands(1e-3, 1, conductivity=smooth) == []


@pytest.mark.parametrize(
    "box", ["1 + 9*heaviside(0.002 - abs(phi - 0.4))", lambda x, z, *, phi: abs(phi - 0.4) < 0.002]
)
def test_both_jumps_of_a_band_are_found_and_only_in_their_range(box):
    found = bands(0, 1, source=box)
    assert [each.kind for each in found] == ["jump", "jump"]
    assert [each.value for each in found] == pytest.approx([0.398, 0.402], abs=1e-12)
    assert [each.width for each in found] == pytest.approx([0.004, 0.004])
    assert bands(0.41, 1, source=box) == []


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_narrow_peak_is_found_in_any_unit(unit):
    found = bands(0, unit, source=f"exp(-((phi/{unit} - 0.3)/1e-6)^2)")
    narrowest = min(found, key=lambda each: each.width)
    assert narrowest.value == pytest.approx(0.3 * unit, rel=2e-5, abs=0)
    assert 1e-7 < narrowest.width / unit < 1e-5


def test_a_spot_in_phi_and_position_together_is_found():
    found = bands(0, 1, source="exp(-((phi - 0.3)^2 + (x - 0.5)^2 + (z - 0.2)^2)/1e-6)")
    assert found
    assert all(abs(each.value - 0.3) < 0.05 for each in found)


def test_a_jump_that_moves_with_position_has_its_locus():
    found = bands(0, 1, conductivity="1 + heaviside(phi - 0.3 - 0.2*x)")
    assert [found[0].value, found[-1].value] == pytest.approx([0.3, 0.5], abs=0.01)
    points = np.array([[0.5, 0.1], [0.5, 0.9]])
    assert np.prod(found[0].side(points, {"phi": np.array([0.399, 0.401])})) < 0


def test_a_wall_and_a_table_are_searched(tmp_path):
    rows = np.c_[[0, 0.3, 0.31, 0.32, 1], [1, 1, 9, 1, 2]]
    np.savetxt(path := tmp_path / "k.csv", rows, delimiter=",", header="phi,k", comments="")
    found = bands(
        0,
        1,
        boundary=COLD | {"x_max": {"inflow": "2*loss"}},
        parameters={"loss": {"table": path, "interpolation": "linear"}},
    )
    assert {(each.face, each.kind) for each in found} == {("x_max", "kink")}
    assert [each.value for each in found] == pytest.approx([0.3, 0.31, 0.32])
