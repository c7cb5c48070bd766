"""The Fourier engine on harmonics of high order, on spots, and at the least ε."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_banded
from scipy.special import ive

import apfos
from apfos._spec.build import build
from apfos_core.engines.fourier.chart import AngleChart
from apfos_core.engines.fourier.expansion import HarmonicSearch
from apfos_core.engines.fourier.families import family_numbers
from apfos_core.engines.fourier.grid import AngleGrid
from apfos_core.engines.fourier.modes import cells, on_grid
from apfos_core.geometries.box import BoxGeometry
from problems import points_in, relative, solve_to

TURN = [0, "2*pi"]
RING = {"box": {"x": [0, 1], "y": TURN, "z": TURN}, "periodic": ["y", "z"]}
COLD = {"default": {"value": 0}}
TOKAMAK = {
    "solovev": {"major_radius": 1.7, "minor_radius": 0.6},
    "perturbations": [{"m": 2, "n": 1, "amplitude": 0}],
}
DATA = Path(os.environ.get("APFOS_SHARED", "")) / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="APFOS_SHARED is not set")


def ring(boundary=COLD, field=(0, 0.7, 1), **equation):
    return apfos.Problem(
        domain=RING,
        field={"B": list(field)},
        equation={"epsilon": 1} | equation,
        boundary=boundary,
        solver={"basis": "modes"},
    )


def check(problem, exact, tolerance):
    """The problem converges, and its error is within three times what it claims."""
    solution = solve_to(problem, tolerance)
    points = points_in(solution, [0, 0, 0], [1, 2 * np.pi, 2 * np.pi], 3000)
    error = relative(solution(points), exact(*points.T))
    assert error < min(3 * max(solution.error_estimate, 1e-12), 3 * tolerance)
    return solution


@pytest.mark.parametrize("meeting", [(20, 20), (25, 48)])
def test_the_search_finds_harmonics_that_any_even_grid_would_alias(meeting):
    wanted = {(0, 0): 1.0, (0, 1260): 1e-5, (63, 0): 0.3, (100, -100): 1e-7, (127, 63): 2.0}

    def sample(points):
        _, y, z = points.reference.T
        return sum(a * np.cos(2 * np.pi * (m * y + n * z)) for (m, n), a in wanted.items())[None]

    chart = AngleChart(BoxGeometry(dict.fromkeys("xyz", (0, 1)), periodic="yz"))
    found = HarmonicSearch(sample, chart, np.array([0.3]), meeting).expansion(1.0, 1e-9)
    amplitudes = dict(zip(map(tuple, found.modes[:, :2]), found.amplitudes[0, 0], strict=True))
    assert amplitudes == pytest.approx(wanted, abs=1e-11)


def test_a_small_grid_tells_a_few_high_harmonics_apart():
    harmonics = np.random.default_rng(1).integers(-300, 300, (20, 3))
    grid = AngleGrid.separating(harmonics, np.ones(2, int))
    own = grid.modes[grid.modes[:, 2] == 0][1:]
    places = cells(np.vstack([[0, 0, 0], own, -own]), grid.shape)
    assert len(own) == 20
    assert len(set(places)) == len(places)
    assert grid.count < 1000


def test_families_follow_the_harmonics_of_the_coefficients():
    modes, present = on_grid((61, 61)), np.zeros((61, 61), bool)
    present[[0, 1, -1], [0, 0, 0]] = True
    (families,) = family_numbers([modes], [present], is_even=True)
    # Coefficients in θ alone leave each |n| to itself, and the cosines apart from the sines.
    kinds = set(zip(np.abs(modes[:, 1]), modes[:, 2], families, strict=True))
    assert len(kinds) == len(set(families)) == 2 * 31


@pytest.mark.parametrize(("m", "n", "size"), [(0, 26, 1), (100, 0, 1), (97, -60, 1e-3)])
def test_a_ripple_in_the_source(m, n, size):
    source = f"sin(pi*x)*(pi^2 + {size}*(pi^2 + {m * m + n * n})*cos({m}*y + {n}*z + 1))"
    check(
        ring(source=source),
        lambda x, y, z: np.sin(np.pi * x) * (1 + size * np.cos(m * y + n * z + 1)),
        1e-6,
    )


@pytest.mark.parametrize("kind", ["value", "inflow", "transfer"])
def test_a_ripple_on_a_wall(kind):
    wave, k = "cos(60*y - 80*z)", 100
    value, inflow = f"1 + {wave}", f"1 + {k / np.tanh(k)}*{wave}"
    transfer = "(2 + sin(45*z))"
    wall = {
        "value": {"value": value},
        "inflow": {"inflow": inflow},
        "transfer": {"transfer": transfer, "ambient": f"{value} + ({inflow})/{transfer}"},
    }[kind]
    check(
        ring({"x_min": {"value": 0}, "x_max": wall}),
        lambda x, y, z: x + np.sinh(k * x) / np.sinh(k) * np.cos(60 * y - 80 * z),
        1e-4,
    )


def test_ripples_in_the_conductivity_and_in_phi_make_their_sums():
    kappa, phase = "(1 + 0.4*cos(90*z))", "(37*y + 5*z)"
    rippled = f"{kappa}*(pi^2 + 1394)*cos{phase} - 180*sin(90*z)*sin{phase}"
    check(
        ring(conductivity=kappa, source=f"sin(pi*x)*(pi^2*{kappa} + 0.1*({rippled}))"),
        lambda x, y, z: np.sin(np.pi * x) * (1 + 0.1 * np.cos(37 * y + 5 * z)),
        1e-6,
    )


def test_a_nonlinearity_makes_odd_harmonics_of_its_own():
    """φ + φ³/3 obeys the linear equation, and φ has no even harmonic to show the way."""

    def exact(x, y, z):
        half = 1.5 * np.sin(np.pi * x) * np.cos(26 * z)
        return 2 * np.sinh(np.arcsinh(half) / 3)

    check(ring(conductivity="1 + phi^2", source="(pi^2 + 676)*sin(pi*x)*cos(26*z)"), exact, 1e-4)


def test_the_strength_of_the_field_may_ripple_without_turning_it():
    field = [0, "0.7*(2 + cos(40*y))", "2 + cos(40*y)"]
    problem = ring(field=field, epsilon=1e-6, source="pi^2*sin(pi*x)")
    check(problem, lambda x, y, z: np.sin(np.pi * x), 1e-6)


def test_a_spot_in_a_box():
    """Each harmonic of the spot is a product of two Bessel functions, and has its own answer."""
    m, n = np.mgrid[-130:131, -50:51].reshape(2, -1)
    along = (1.27 * m + n) ** 2 / (1 + 1.27**2)
    sizes = 3e3 * ive(m, 600) * ive(n, 80) / (np.pi**2 + m**2 + n**2 + (1e5 - 1) * along)
    m, n, sizes = (each[sizes > 1e-9] for each in (m, n, sizes))

    def exact(x, y, z):
        return np.sin(np.pi * x) * (np.cos(np.outer(y - 3.5, m) + np.outer(z - 3.1, n)) @ sizes)

    source = "3e3*sin(pi*x)*exp(600*(cos(y - 3.5) - 1) + 80*(cos(z - 3.1) - 1))"
    solution = check(ring(field=(0, 1.27, 1), epsilon=1e-5, source=source), exact, 1e-3)
    heat = 3e3 * 8 * np.pi * ive(0, 600) * ive(0, 80)
    assert solution.summary["heat_balance"]["sources"] == pytest.approx(heat, rel=1e-5)


def test_a_resonance_that_is_far_thinner_than_a_shell():
    """The amplitude of cos(3y − z) obeys an ordinary equation, with a layer at x = 1/3."""
    x = np.linspace(0, 1, 200_001)
    stiffness = 10 + (1e10 - 1) * (3 * x[1:-1] - 1) ** 2 / (1 + x[1:-1] ** 2)
    bands = np.array([-1, 2, -1])[:, None] / x[1] ** 2 + np.outer([0, 1, 0], stiffness)
    amplitude = np.pad(solve_banded((1, 1), bands, np.full(len(stiffness), 1e3)), 1)
    problem = ring(field=(0, "x", 1), epsilon=1e-10, source="2 + 1e3*cos(3*y - z)")
    check(problem, lambda r, y, z: r - r * r + np.interp(r, x, amplitude) * np.cos(3 * y - z), 1e-4)


def test_an_inflow_that_the_lines_confine_to_a_thin_skin():
    k = np.sqrt(1 + (1e6 - 1) / 1.49)
    walls = {"x_min": {"inflow": "1 + 30*cos(z)"}, "x_max": {"value": 0}}
    solution = solve_to(ring(walls, epsilon=1e-6), 1e-4)
    x = np.linspace(0, 5 / k, 50)
    skin = solution(np.column_stack([x, 0 * x, 0 * x])) - (1 - x)
    # The skin holds 1e-3 of φ's norm, which is ten times the tolerance.
    assert relative(skin, 30 / k * np.exp(-k * x)) < 0.1


def test_round_off_is_measured_and_does_not_stop_a_thin_island():
    field = ["1e-5*x*(1 - x)*sin(3*y)", "x - 0.6 + 1e-5/3*(1 - 2*x)*cos(3*y)", 1]
    walls = {"x_min": {"value": 1}, "x_max": {"value": 0}}
    rough, fine = (solve_to(ring(walls, field, epsilon=1e-10), each) for each in (1e-4, 1e-6))
    points = points_in(fine, [0, 0, 0], [1, 6, 6], 20_000)
    assert relative(rough(points), fine(points)) < 3 * rough.error_estimate


def test_lines_that_barely_twist_still_even_phi_out_at_zero_epsilon():
    problem = ring(field=(0, 1e-6, 1), epsilon=0, source="pi^2*sin(pi*x)*(1 + cos(y))")
    solution = check(problem, lambda x, y, z: np.sin(np.pi * x), 1e-6)
    assert solution.summary["modes"] <= 2


def test_closed_lines_keep_their_own_phi_and_a_finite_flux_at_zero_epsilon():
    source = "sin(pi*x)*((pi^2 + 10)*cos(3*y - z) + cos(z))"
    solution = check(
        ring(field=(0, "1/3", 1), epsilon=0, source=source),
        lambda x, y, z: np.sin(np.pi * x) * np.cos(3 * y - z),
        1e-6,
    )
    # The gradient of φ is at most √(π² + 10), and the lines carry the source's other part.
    flux = solution.heat_flux(points_in(solution, [0, 0, 0], [1, 6, 6]))
    assert np.linalg.norm(flux, axis=1).max() < 5


def tokamak(**equation):
    return apfos.Problem(
        domain={"flux_surface": 0.6}, field=TOKAMAK, equation=equation, boundary=COLD
    )


def test_a_ripple_in_a_torus_leaves_only_its_own_harmonic():
    solution = solve_to(tokamak(epsilon=1, source="1 + 30*cos(26*zeta)"), 1e-3)
    zeta = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    waves = np.abs(np.fft.rfft(solution(np.column_stack([1.75 + 0 * zeta, zeta, 0 * zeta]))))
    # Far from the wall, the ripple is balanced by conduction round the torus alone.
    assert waves[26] / 64 == pytest.approx(30 * (1.75 / 26) ** 2, rel=0.03)
    assert np.delete(waves, [0, 26]).max() < 1e-10 * waves[0]


def test_points_that_repeat_in_a_torus_are_each_located():
    geometry = build(tokamak(epsilon=1)).equation.geometry
    reference = np.tile([[0.3, 0.2, 0.1], [0.8, 0.6, 0.9], [0.3, 0.2, 0.1]], (4, 1))
    for rows in (reference, reference[:-1]):
        points = geometry.to_points(rows).copy()
        assert geometry.to_reference(points) == pytest.approx(rows, abs=1e-9)


def test_the_straight_angle_gives_what_the_geometric_one_does(monkeypatch, tmp_path):
    problem = tokamak(epsilon=5e-4, source="exp(4*Z)*(1 + cos(zeta))")
    straight = solve_to(problem, 1e-4)
    straight.save(tmp_path / "run")
    monkeypatch.setattr(AngleChart, "suiting", lambda formulation: AngleChart(formulation.geometry))
    plain, saved = solve_to(problem, 1e-5), apfos.load_result(tmp_path / "run")
    points = points_in(plain, [1.2, 0, -0.6], [2.2, 6, 0.6])
    assert straight.summary["modes"] < plain.summary["modes"]
    assert relative(saved(points), plain(points)) < 3 * straight.error_estimate
    assert relative(saved.heat_flux(points), plain.heat_flux(points)) < 0.02


@needs_data
def test_phi_is_a_flux_function_at_zero_epsilon_whatever_the_transform():
    problem = apfos.Problem(
        domain={"flux_surface": 1},
        field={"vmec": DATA / "tiny-iota.wout.nc"},
        equation={"epsilon": 0, "source": 1},
        boundary=COLD,
    )
    inner, outer = solve_to(problem, 1e-3)([[2.83452, 0, 0], [4.27326, 0, 0]])
    assert inner == pytest.approx(outer, rel=1e-4)


@needs_data
def test_a_spot_of_five_centimetres_in_a_stellarator():
    spot = "exp(-((R - 6)^2 + Z^2 + 72*(1 - cos(zeta)))/0.05^2)"
    problem = apfos.Problem(
        domain={"flux_surface": 1},
        field={"vmec": DATA / "w7x.wout.nc"},
        equation={"epsilon": 1e-8, "source": spot},
        boundary=COLD,
    )
    balance = solve_to(problem, 1e-2).summary["heat_balance"]
    heat = np.pi * 0.05**2 * 6 * 2 * np.pi * ive(0, 72 / 0.05**2)
    assert balance["sources"] == pytest.approx(heat, rel=1e-3)
    assert balance["imbalance"] < 1e-3
