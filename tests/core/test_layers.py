"""Jumps, kinks and narrow features in the data: found, fitted, or else owned up to."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import erf

import apfos
from apfos._spec.build import build
from apfos_core.diagnostics.evidence import Evidence
from apfos_core.diagnostics.layers import find_layers
from apfos_core.engines.hdg.contours import Contour
from apfos_core.engines.hdg.fitting import fit_to_layers, star_shaped
from apfos_core.engines.hdg.mesh import Mesh, nodes_of
from apfos_core.engines.hdg.shapes import gauss_rule
from apfos_core.functions.formula import Formula
from apfos_core.functions.intervals import enclosure
from apfos_core.functions.parser import parse
from apfos_core.functions.tree import symbol
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.residuals.catalogue import formulate
from drawn import layers
from drawn.dice import Dice
from problems import COLD, SQUARE, manufactured, relative, solve_to

ENDS = {"x_min": {"value": 0}, "x_max": {"value": 1}, "default": {"inflow": 0}}
BARRIER = "1 - 0.99*heaviside(0.005 - abs(x - 0.4137))"
DISC = {"disc": {"centre": {"x": 0.5, "z": 0.5}, "radius": 0.5}}
ELL = {"polygon": {"corners": {"x": [0, 2, 2, 1, 1, 0], "z": [0, 0, 1, 1, 2, 2]}}}
ALONG = np.linspace(0.001, 0.999, 400)
MIDDLE = np.column_stack([ALONG, np.full(400, 0.43)])


def slab(domain=SQUARE, field=(0, 1), boundary=ENDS, **equation):
    equation = {"epsilon": 1e-6} | equation
    return apfos.Problem(domain=domain, field={"B": field}, equation=equation, boundary=boundary)


def behind_barrier(x, start=0.4087, end=0.4187, resistance=100):
    ends = np.cumsum([0, start, resistance * (end - start), 1 - end])
    return np.interp(x, [0, start, end, 1], ends / ends[-1])


def layers_of(source, domain=SQUARE):
    return find_layers(formulate(build(slab(domain, source=source, boundary=COLD)).equation))


@pytest.mark.parametrize(
    "text",
    ["sin(7*x)*cos(3*z)", "abs(x - z)^1.5", "1/cosh(9*x - 4)^2", "atan2(z - 0.5, x - 0.5)", "x^z"],
)
def test_interval_bounds_hold_every_value(text):
    parsed, random = parse(text, "xz"), np.random.default_rng(0)
    low, high = np.sort(random.random((2, 2, 300)), axis=0)
    known = {symbol(axis): (low[axis], high[axis]) for axis in range(2)}
    least, most = enclosure(parsed.tree, known)
    for share in random.random((30, 2, 1)):
        values = Formula(text, "f", ("x", "z"))((low + share * (high - low)).T)
        assert (least - 1e-12 <= values).all()
        assert (values <= most + 1e-12).all()
    assert np.isfinite(most - least).all()


@pytest.mark.parametrize(
    "source",
    [
        "sin(100*x)*z",
        "exp(-((x - 0.3)^2 + (z - 0.5)^2)/0.01)",
        "(x - 0.5)/sqrt((x - 0.5)^2 + (z - 0.5)^2)",
        "sqrt(x) + abs(z + 1)",
        "cos(3*atan2(z - 0.5, x - 0.5))",
        "exp(-abs(x - 0.3)^2)",
    ],
)
def test_broad_data_have_no_layer(source):
    layers = layers_of(source)
    assert layers.first("jump", "kink", "steep") is None


@pytest.mark.parametrize("domain", [SQUARE, DISC], ids=["box", "disc"])
@pytest.mark.parametrize(
    ("source", "integral"),
    [
        ("exp(-((x - 0.31)^2 + (z - 0.62)^2)/1e-8)", np.pi * 1e-8),
        ("exp(-((x + z - 0.9)/1e-2)^2 - ((x - z - 0.2)/1e-4)^2)", np.pi * 1e-6 / 2),
        ("heaviside(1e-4 - max(abs(x - 0.3), abs(z - 0.4)))", 4e-8),
        ("heaviside(1e-8 - (x - 0.5)^2 - (z - 0.5)^2)", np.pi * 1e-8),
        ("heaviside(5e-5 - abs(sqrt((x - 0.45)^2 + (z - 0.5)^2) - 0.3))", 0.6e-4 * np.pi),
        ("heaviside(0.01 - abs(z - 0.6))*heaviside((z - 0.6)^2 - (x - 0.4)^2)", 2e-4),
        ("heaviside(1/49 - (x - 0.5)^2 - (z - 0.5)^2)", np.pi / 49),
        ("max(0, 1 - sqrt((x - 0.7)^2 + (z - 0.4)^2)/1e-3)", np.pi * 1e-6 / 3),
        (
            "heaviside(0.01 - abs(atan2(z - 0.45, x - 0.4) - 1))"
            "*heaviside(0.04 - (x - 0.4)^2 - (z - 0.45)^2)",
            4e-4,
        ),
    ],
    ids=["spike", "needle", "square", "dot", "ring", "saddle", "grazing", "cone", "wedge"],
)
def test_the_first_mesh_integrates_a_feature_wherever_it_lies(domain, source, integral):
    problem = build(slab(domain, source=source, boundary=COLD)).equation
    mesh = Mesh(problem.geometry, 14)
    fit_to_layers(mesh, find_layers(formulate(problem)), 5000)
    shapes = star_shaped(mesh)
    local, weights = shapes.quadrature(gauss_rule(21))
    reference = shapes.charts.to_reference(local, shapes.owners).reshape(-1, 2)
    weights = (weights * np.linalg.det(shapes.charts.frames)[shapes.owners, None]).ravel()
    area = np.pi / 2 * reference[:, 0] if domain is DISC else 1
    assert mesh.unresolved is None
    assert weights.sum() == pytest.approx(1, abs=1e-9)
    found = weights @ (area * problem.source(problem.geometry.to_points(reference)))
    assert found == pytest.approx(integral, rel=1e-6 if source.startswith("heavi") else 1e-3)


@pytest.mark.parametrize("domain", [SQUARE | {"periodic": ["x", "z"]}, ELL])
def test_cuts_keep_the_elements_whole_and_joined(domain):
    geometry = build(slab(domain, boundary=COLD)).equation.geometry
    mesh, random = Mesh(geometry, 3), np.random.default_rng(0)
    area = sum(shapely.Polygon(tile).area for tile in geometry.first_elements(3))
    assert Contour(geometry, lambda at: ((at - 0.45) ** 2).sum(axis=1), 0.1).cut(mesh, 100)
    for _ in range(5):
        shapes = star_shaped(mesh)
        for k in random.choice(len(mesh), len(mesh) // 2, replace=False):
            angle = np.pi / 4 * random.integers(8) + random.choice([0, 0.3])
            bend = shapes.charts.bends[k[None]] if shapes.curved[k] else None
            normal = np.array([np.cos(angle), np.sin(angle)])
            assert mesh.cut(k, shapes.charts.centres[k], normal, bend)

    shapes = star_shaped(mesh)
    weights = shapes.total(shapes.quadrature(gauss_rule(13))[1].sum(axis=1))
    assert weights @ np.linalg.det(shapes.charts.frames) == pytest.approx(area, rel=1e-9)
    for outline in mesh.outlines:
        for side, following in zip(outline, outline[1:] + outline[:1], strict=True):
            assert side.end == pytest.approx(following.start, abs=1e-13)
            assert (side.twin is None) == (side.face is not None)
            if side.twin:
                own, other = nodes_of([side, side.twin])
                assert side.twin.twin is side
                assert own - other[::-1] == pytest.approx((own - other[::-1]).round(), abs=1e-12)


@pytest.mark.parametrize("seed", [0, 5, 14, 19, 24, 37, 41, 48, 66, 293])
def test_a_generated_problem_converges_and_is_as_good_as_it_claims(seed):
    case = (layers.steps, layers.barriers, layers.spikes, layers.beams)[seed % 4](Dice(seed))
    solution = apfos.solve(case.problem)
    assert solution.status == "converged"
    assert case.error(solution) <= 3 * solution.error_estimate


def test_a_thin_barrier_holds_the_heat_back():
    solution = solve_to(slab(conductivity=BARRIER), 1e-6)
    assert solution(MIDDLE) == pytest.approx(behind_barrier(ALONG), abs=1e-9)


def test_a_source_may_end_at_a_separatrix():
    psi = "(x - 0.47)^2 + 0.02*cos(7*z)"
    solution = solve_to(slab(source=f"heaviside(0.02 - ({psi}))", epsilon=1), 1e-3)
    area = 0.4 / 3.5 * (3 - np.cos(3.5 - np.pi))
    assert solution.summary["heat_balance"]["sources"] == pytest.approx(area, rel=1e-8)


def test_good_conductors_that_touch_at_a_point_are_not_called_converged():
    """By Dykhne's duality the heat that passes is √1000, which no mesh comes near."""
    problem = slab(conductivity="1 + 999*heaviside((x - 0.5)*(z - 0.5))", epsilon=1)
    solution = apfos.solve(problem.updated({"solver": {"tolerance": 5e-3, "max_memory_gb": 0.2}}))
    assert solution.summary["heat_balance"]["faces"]["x_min"] < 0.5 * np.sqrt(1000)
    assert (solution.status, solution.error_estimate > 0.01) == ("max_memory", True)


def test_the_field_may_turn_at_an_interface():
    boundary = {"z_min": {"value": 0}, "z_max": {"inflow": 1}, "default": {"inflow": 0}}
    field = ["heaviside(0.37 - z)", "heaviside(z - 0.37)"]
    solution = solve_to(slab(field=field, boundary=boundary, epsilon=1e-9), 1e-6)
    assert solution(MIDDLE[:, ::-1]) == pytest.approx(np.minimum(ALONG, 0.37), abs=1e-8)


def test_a_step_along_the_diagonal_neither_overshoots_nor_undershoots():
    boundary = {"x_min": {"value": 1}, "z_max": {"value": 1}} | COLD
    solution = solve_to(slab(field=(1, 1), boundary=boundary), 3e-3)
    along, across = np.meshgrid(np.linspace(0.05, 0.95, 31), np.linspace(-3e-3, 3e-3, 41))
    phi = solution(np.column_stack([(along - across).ravel(), (along + across).ravel()]))
    # Stretched, the layer is a strip whose two ends each have a step.
    exact = 0.5 + np.arctan(np.sinh(np.pi * across / 1e-3) / np.sin(np.pi * along)) / np.pi
    assert phi == pytest.approx(exact.ravel(), abs=1e-3)


def test_a_curved_layer_is_saved_with_its_flux(tmp_path):
    radius = "sqrt((x - 0.45)^2 + (z - 0.5)^2)"
    limit = f"erf(({radius} - 0.3)/1e-3)"
    solution = solve_to(manufactured(SQUARE, {"psi": f"{radius}^2"}, limit, "0", 1e-6), 1e-3)
    solution.save(tmp_path)
    angles, across = np.random.default_rng(0).uniform([0, -2], [2 * np.pi, 2], (300, 2)).T
    outward = np.column_stack([np.cos(angles), np.sin(angles)])
    points = [0.45, 0.5] + (0.3 + 1e-3 * across[:, None]) * outward
    flux = -2e3 / np.sqrt(np.pi) * np.exp(-(across**2))
    for each in (solution, apfos.load_result(tmp_path)):
        assert each(points) == pytest.approx(erf(across), abs=1e-3)
        assert relative((each.heat_flux(points) * outward).sum(axis=1), flux) < 1e-2
    residuals = solution._temperature.residuals(points)
    source = solution._temperature.formulation.at(Quadrature.at(solution._geometry, points)).source
    assert residuals["divergence"].mean() < 1e-2 * np.abs(source).mean()


@pytest.mark.parametrize("heights", [[0.0], [0.0, 0.5, 1.0]], ids=["one axis", "two axes"])
@pytest.mark.parametrize("interpolation", ["linear", "spline"])
def test_a_layer_in_a_table_is_found(heights, interpolation, tmp_path):
    x = np.linspace(0, 1, 4001)
    heat = np.exp(-(((x - 0.4137) / 5e-4) ** 2))
    rows = pd.DataFrame({"x": x, "source": heat / np.trapezoid(heat, x)})
    rows = rows.merge(pd.DataFrame({"z": heights}), how="cross") if heights[1:] else rows
    rows.to_csv(tmp_path / "heat.csv", index=False)
    source = {"table": tmp_path / "heat.csv", "interpolation": interpolation}
    solution = solve_to(slab(source=source, boundary=ENDS | {"x_max": {"value": 0}}), 1e-4)
    away = np.abs(ALONG - 0.4137) > 3e-3
    exact = np.minimum(ALONG * (1 - 0.4137), 0.4137 * (1 - ALONG))
    assert relative(solution(MIDDLE[away]), exact[away]) < 1e-4


def test_heat_that_enters_through_a_slit_is_all_there():
    slit = {"z_min": {"inflow": "1e4*heaviside(5e-5 - abs(x - 0.3719))"}} | COLD
    balance = solve_to(slab(boundary=slit, epsilon=1), 1e-3).summary["heat_balance"]
    assert balance["faces"]["z_min"] == pytest.approx(-1, rel=1e-3)
    assert balance["outflow"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ({"conductivity": BARRIER}, "equation.conductivity has a jump"),
        (
            {"source": "1e11*exp(-((x - 0.3)^2 + (y - 0.6)^2 + (z - 0.2)^2)/1e-8)"},
            "source has a feat",
        ),
        ({"conductivity": "1 + heaviside(x + y - 0.9)"}, "equation.conductivity has a jump"),
    ],
)
def test_three_dimensions_stop_short(equation, cause):
    cube = {"box": {"x": [0, 1], "y": [0, 1], "z": [0, 1]}}
    solution = apfos.solve(slab(cube, (0, 0, 1), **equation))
    assert solution.status == "unresolved"
    assert any(cause in each for each in solution.summary["warnings"])
    assert solution.error_estimate > (0.01 if "jump" in cause else 1)


def test_a_feature_too_narrow_for_any_element_is_owned_up_to():
    solution = apfos.solve(slab(source="1e10*heaviside(1e-10 - abs(x - 0.3))"))
    assert (solution.status, solution.error_estimate > 1) == ("unresolved", True)


@pytest.mark.parametrize("memory", [0.1, 0.2])
def test_a_run_that_stops_short_does_not_understate(memory):
    def dip(x, z):
        return 1 - 0.994 * np.exp(-(((x - 0.17) / 0.02) ** 2))

    problem = slab(
        conductivity=dip, epsilon=1e-10, source=1, boundary=ENDS | {"x_max": {"value": 0}}
    )
    solution = apfos.solve(
        problem.updated({"solver": {"basis": "global", "max_memory_gb": memory}})
    )
    x = np.linspace(0, 1, 100_001)
    rise, moment = np.cumsum(1 / dip(x, 0)), np.cumsum(x / dip(x, 0))
    exact = np.interp(ALONG, x, (moment[-1] * rise / rise[-1] - moment) / 1e5)
    assert solution.status == "max_memory"
    assert 0.1 < relative(solution(MIDDLE), exact) < 3 * solution.error_estimate


def test_round_off_in_a_long_box_is_not_understated():
    box, boundary = {"box": {"x": [0, 1], "z": [0, 1e-5]}}, ENDS | {"x_max": {"value": 0}}
    solution = solve_to(slab(box, (1, 0), boundary, epsilon=1, source=1), 1e-3)
    error = relative(solution(MIDDLE * [1, 1e-5]), ALONG * (1 - ALONG) / 2)
    assert error < 3 * solution.error_estimate


@pytest.mark.parametrize("basis", ["global", "patches"])
@pytest.mark.parametrize("poor", [Evidence(0.3, 0), Evidence(0, 0.3)], ids=["residual", "balance"])
def test_two_resolutions_that_agree_are_not_enough(basis, poor, monkeypatch):
    monkeypatch.setattr("apfos_core.engines.spectral.indicators.Evidence", lambda *_: poor)
    monkeypatch.setattr("apfos_core.engines.hdg.discretisation.Evidence", lambda *_: poor)
    settings = {"basis": basis, "max_memory_gb": 0.01 if basis == "global" else 0.15}
    solution = apfos.solve(slab(source=1).updated({"solver": settings}))
    assert solution.status != "converged"
    assert solution.error_estimate > 0.09


@pytest.mark.parametrize("epsilon", [1e-12, 1e-14, 1e-16, 1e-20])
def test_a_flux_of_one_over_epsilon_through_a_barrier_is_right_or_owned_up_to(epsilon):
    problem = slab(field=(1, 0), conductivity=BARRIER, epsilon=epsilon)
    solution = apfos.solve(problem.updated({"solver": {"tolerance": 1e-5, "max_seconds": 0.01}}))
    assert relative(solution(MIDDLE), behind_barrier(ALONG)) < 3 * solution.error_estimate
    assert solution.status == "converged" or epsilon < 1e-12


def test_a_fit_sees_a_thin_barrier():
    problem = slab(field=(1, 0), conductivity=BARRIER, epsilon=0.1, source="10*z")
    observations = {"synthetic": {"count": 300, "noise": 0.001}}
    fit = apfos.identify(problem.updated({"observations": observations}))
    assert (fit.status, fit.verdict, fit.summary["basis"]) == ("converged", "identified", "patches")
    assert fit.epsilon == pytest.approx(0.1, rel=0.01)


@pytest.mark.torch
def test_the_network_is_judged_against_a_reference_that_sees_the_barrier():
    settings = {"model": "mlp", "backend": "torch", "tolerance": 1e-2, "max_iterations": 20}
    settings |= {"depth": 2, "width": 8}
    solution = apfos.solve(slab(conductivity=BARRIER).updated({"solver": settings}))
    error = relative(solution(MIDDLE), behind_barrier(ALONG))
    assert solution.status != "converged"
    assert solution.error_estimate == pytest.approx(error, rel=0.3)
