"""What every engine promises, on a problem whose source SymPy derives from the equation itself."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import apfos
from apfos._job import chosen_backend, make_job
from apfos._spec.build import build
from apfos_core.drivers.controller import adapt, candidates
from apfos_core.engines import engines
from apfos_core.engines.mlp.engine import NetworkSystem
from apfos_core.functions.formula import Formula
from apfos_core.geometries.quadrature import scattered
from apfos_core.residuals.catalogue import FORMS, formulate
from networks import SMALL, spitzer
from problems import relative

x, y, z = sp.symbols("x y z")
# The solver's keys, and the tolerance that suits them.
ENGINES = {
    "aligned": ({"basis": "aligned"}, 1e-8),
    "global": ({"basis": "global"}, 1e-8),
    "patches": ({"basis": "patches"}, 1e-7),
    "modes": ({"basis": "modes"}, 1e-6),
    "mlp": (SMALL, 1e-3),
}
REACTION = 3 - 4 * x


def stated(name):
    """The axes, φ, κ⊥, ε and B. Modes need two periodic axes, and aligned lines two walls."""
    if name == "modes":
        phi, wave = 2 + sp.sin(2 * x) * sp.cos(y + z + 1), sp.cos(y + z)
        return (x, y, z), phi, 2 + x * wave, sp.exp(-2 * x - wave), (1 + wave / 2, sp.cos(x), 1)
    phi = 2 + sp.sin(2 * x) * sp.cos(z)
    across = sp.cos(x) * ((z - 1) * (3 - z) if name == "aligned" else 1)
    return (x, z), phi, 1 + x * z, sp.exp(-2 * x - z), (1 + z / 2, across, 1)


def manufactured_equation(name):
    axes, phi, kappa, epsilon, field = stated(name)
    pairs = list(zip(axes, field, strict=False))
    along = kappa * sum(b * phi.diff(a) for a, b in pairs) / sum(b**2 for b in field)
    u = {a: kappa * phi.diff(a) + (1 / epsilon - 1) * along * b for a, b in pairs}
    robin = x if y in axes else z
    ring = {"box": {"x": [0, 1], "y": [0, "2*pi"], "z": [0, "2*pi"]}, "periodic": ["y", "z"]}
    problem = apfos.Problem(
        domain=ring if y in axes else {"box": {"x": [0, 1], "z": [1, 3]}},
        field={"B": [str(b) for b in field]},
        equation={
            "epsilon": 1,
            "conductivity": str(kappa),
            "source": str(REACTION * phi - sum(u[a].diff(a) for a in axes)),
        },
        boundary={
            "x_min": {"value": str(phi)} if y in axes else {"inflow": str(-u[x])},
            f"{robin}_max": {"transfer": "2 + x", "ambient": str(phi + u[robin] / (2 + x))},
        }
        | ({} if y in axes else {"default": {"value": str(phi)}}),
    )
    epsilon, reaction = (
        Formula(str(each), "given", tuple(map(str, axes))) for each in (epsilon, REACTION)
    )
    return replace(build(problem).equation, epsilon=epsilon, reaction=reaction)


def job_for(name, **more):
    keys, tolerance = ENGINES[name]
    solver = apfos.Solver(**keys | more, tolerance=tolerance)
    job = make_job(formulate(manufactured_equation(name)), solver, chosen_backend(solver))
    return job, candidates(job, solver.model, solver.basis)


def test_every_engine_is_tested():
    assert {each.basis or each.model for each in engines()} == set(ENGINES)


@pytest.mark.parametrize(
    ("name", "form"),
    [("global", form) for form in ("two-field", "potential", "flux", "frame", "non-ap")]
    + [
        ("aligned", "flux"),
        ("patches", "flux"),
        ("modes", "flux"),
        ("mlp", "two-field"),
        ("mlp", "flux"),
    ],
)
def test_varying_conductivities_and_a_reaction(name, form):
    job, kinds = job_for(name)
    job = replace(job, formulation=replace(job.formulation, scheme=FORMS[form]()))
    solved, points = adapt(job, kinds).conclude(), scattered(job.formulation.geometry).points
    error = relative(solved.temperature.phi(points), sp.lambdify(*stated(name)[:2])(*points.T))
    assert solved.status == "converged"
    assert error < 3 * max(solved.error_estimate, 1e-12) < 3 * job.goal.tolerance
    assert solved.heat_balance.imbalance < 30 * job.goal.tolerance


@pytest.fixture(params=ENGINES)
def assembled(request):
    job, (kind,) = job_for(
        request.param, **({"max_iterations": 40} if request.param == "mlp" else {})
    )
    # The first modes hold the mean alone.
    on = (adapt(job, [kind]).engine if request.param == "modes" else kind(job)).discretisation
    return job.formulation, on, on.assemble(job.formulation)


def test_the_adjoint_identity(assembled):
    _, _, system = assembled
    random = np.random.default_rng(0)
    gradient = random.normal(size=len(system.coefficients))
    adjoint = system.solve_adjoint(gradient)
    for each in system.quadratures:
        load = random.normal(size=len(each.weights))
        (change,) = system.solve([{each.face: load}])
        assert adjoint[each.face] @ load == pytest.approx(gradient @ change, rel=1e-5)


def test_a_load_changes_phi_as_the_data_would(assembled):
    """The equation is linear, so all its data as a load give the solution itself."""
    formulation, on, system = assembled
    inside, *faces = map(formulation.at, system.quadratures)
    load = {None: inside.source} | {
        at.quadrature.face: at.wall.inflow if at.wall.value is None else at.wall.value
        for at in faces
    }
    probes = scattered(formulation.geometry, 200)
    elements = on.locate(probes.reference)
    series = system.solve([load])[0].reshape(on.elements, -1)[elements]
    change = (on.basis(probes.reference, elements) * series).sum(axis=1)
    assert relative(change, system.temperature.scaled_phi(probes)) < (
        1e-2 if isinstance(system, NetworkSystem) else 1e-5
    )


@pytest.mark.parametrize("name", ["aligned", "global", "patches"])
def test_the_adjoint_identity_with_newtons_drift(name):
    solver = apfos.Solver(**ENGINES[name][0], tolerance=1e-3)
    formulation = formulate(build(spitzer()).equation)
    job = make_job(formulation, solver, chosen_backend(solver))
    found = adapt(job, candidates(job, solver.model, solver.basis))
    system = found.engine.discretisation.assemble(
        formulation.linearised(found.temperature.formulation.equation.state)
    )
    assert np.abs(system.temperature.formulation.at(system.quadratures[0]).drift[0]).max() > 0.1
    test_the_adjoint_identity((None, None, system))
