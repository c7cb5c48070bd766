"""Each call of `apfos.differentiable`, and each derivative, is resolved or says that it is not.

Every case has a closed form or a Green's function. The backend is the small plugin, with an
operation that uses only the value and the pullback, so no framework is needed.
"""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf

import apfos
from apfos import conformance
from apfos_core.support.messages import collected_warnings
from problems import relative

TOLERANCE, PI = 1e-3, np.pi
X, T = np.linspace(0.013, 0.987, 15), np.linspace(0.002, 0.1, 15)
Z = 0.37
PLACES, EVENTS = np.column_stack([X, 0 * X + Z]), np.column_stack([X, 0 * X + Z, T])
RUN = {"initial": {"value": "sin(pi*x)"}, "time": {"end": 0.1}}
WAVE = {"time": {"frequency": 10}}


@pytest.fixture(autouse=True)
def _plugin_with_the_operation(monkeypatch):
    from apfos_tape.backend import TapeBackend
    from apfos_tape.traced import made, plain

    def host_operation(self, function, arguments):
        value, pullback = function([np.asarray(plain(each), dtype=float) for each in arguments])
        links = ((each, lambda g, k=k: pullback(g)[k]) for k, each in enumerate(arguments))
        return made(value, *links)

    monkeypatch.setattr(TapeBackend, "host_operation", host_operation, raising=False)


def slab(equation, parameters, wall=0, tolerance=TOLERANCE, memory=1, **tables):
    """Lines run along z, between insulated ends."""
    problem = apfos.Problem(
        domain={"box": {"x": [0, 1], "z": [0, 1]}},
        field={"psi": "x"},
        parameters=parameters,
        equation={"epsilon": 1e-8} | equation,
        boundary={"x_min": {"value": wall}, "x_max": {"value": 0}, "default": {"inflow": 0}},
        solver={"backend": "tape", "tolerance": tolerance, "max_memory_gb": memory},
        **tables,
    )
    return apfos.differentiable(problem, EVENTS if "time" in tables else PLACES)


def derivative(function, name, **values):
    """That of φ at each point, by the reverse mode."""
    from apfos_tape.traced import Traced, gradients

    leaf = Traced(np.array(values[name], dtype=float))
    phi = function(**values | {name: leaf})
    return np.array([gradients(phi, [leaf], row)[0] for row in np.eye(len(X))])


def beam(centre, width):
    return lambda x: np.exp(-(((x - centre) / width) ** 2))


def integrated(kernel, centre):
    marks = centre + np.array([-0.02, -0.004, 0, 0.004, 0.02])
    return np.array([quad(kernel, 0, 1, (x,), points=[x, *marks], limit=200)[0] for x in X])


def heated(source, centre):
    """The solution of −φ″ = source that vanishes on both walls."""
    return integrated(lambda s, x: source(s) * min(s, x) * (1 - max(s, x)), centre)


def conducted(change, centre):
    """The change in φ = x(1 − x) when κ = 1 gains a little of this `change`."""
    return integrated(lambda s, x: change(s) * (2 * s - 1) * ((s < x) - x), centre)


def pulsed(time, width):
    """The response of sin πx to heating by that shape, times a Gaussian pulse over its width."""
    rate, shift = PI**2, PI**2 * width / 2
    edges = erf((T - time) / width - shift) - erf(-time / width - shift)
    return np.sin(PI * X) * np.sqrt(PI) / 2 * np.exp(shift**2 - rate * (T - time)) * edges


def shaken(angular):
    """The same for cos ωt from t = 0."""
    swing = (np.exp(1j * angular * T) - np.exp(-(PI**2) * T)) / (PI**2 + 1j * angular)
    return np.sin(PI * X) * swing.real


def waved(order):
    """The periodic state under heating by sin(order πx) cos(20πt)."""
    swing = np.exp(20j * PI * T) / ((order * PI) ** 2 + 20j * PI)
    return np.sin(order * PI * X) * swing.real


def from_wall(order):
    """With ε = 1, from the value cos(order πz) at x = 0."""
    return np.cos(order * PI * Z) * np.sinh(order * PI * (1 - X)) / np.sinh(order * PI)


def test_a_plugin_that_uses_only_the_pullback_conforms():
    (check,) = (each for each in conformance.AUTODIFF if str(each) == "host_operation")
    check("tape")


def test_a_plugin_that_keeps_only_its_last_pullback_is_caught(monkeypatch):
    from apfos_tape.backend import TapeBackend
    from apfos_tape.traced import made, plain

    def forgetful(self, function, arguments):
        value, self.last = function([np.asarray(plain(each)) for each in arguments])
        return made(value, *((a, lambda g, k=k: self.last(g)[k]) for k, a in enumerate(arguments)))

    monkeypatch.setattr(TapeBackend, "host_operation", forgetful)
    with pytest.raises(AssertionError, match="host_operation's gradient"):
        test_a_plugin_that_uses_only_the_pullback_conforms()


BEAM, PARABOLA = "exp(-((x - 0.37)/p)^2)/p", X * (1 - X)
PULSE = "sin(pi*x)*(pi^2 + exp(-((t - {})/{w})^2)/{w})"
# Each has the function, the parameter in a first and in a later call, and φ in the later one.
LATER = {
    "narrowed beam": (
        lambda: slab({"source": f"2 + {BEAM}"}, {"p": 1}),
        (0.3, 0.001),
        lambda: PARABOLA + heated(beam(0.37, 0.001), 0.37) / 0.001,
    ),
    "moved beam": (
        lambda: slab({"source": "2 + 1000*exp(-((x - p)/0.001)^2)"}, {"p": 1}),
        (0.37, 0.61),
        lambda: PARABOLA + 1000 * heated(beam(0.61, 0.001), 0.61),
    ),
    "order in the source": (
        lambda: slab({"source": "(p*pi)^2*sin(p*pi*x)"}, {"p": 1}),
        (1, 30),
        lambda: np.sin(30 * PI * X),
    ),
    "order on a wall": (
        lambda: slab({"source": 2, "epsilon": 1}, {"p": 1}, "cos(p*pi*z)"),
        (1, 14),
        lambda: PARABOLA + from_wall(14),
    ),
    "from no heat at all": (
        lambda: slab({"source": "p*sin(30*pi*x)"}, {"p": 1}),
        (0, 1),
        lambda: np.sin(30 * PI * X) / (30 * PI) ** 2,
    ),
    "moved pulse": (
        lambda: slab({"source": PULSE.format("p", w=0.0002)}, {"p": 1}, **RUN),
        (0.01, 0.03),
        lambda: np.sin(PI * X) + pulsed(0.03, 0.0002),
    ),
    "narrowed pulse": (
        lambda: slab({"source": PULSE.format(0.033, w="p")}, {"p": 1}, **RUN),
        (0.1, 0.0001),
        lambda: np.sin(PI * X) + pulsed(0.033, 0.0001),
    ),
    "narrowed beam in a run": (
        lambda: slab(
            {"source": f"2 + {BEAM}", "capacity": 1e-6},
            {"p": 1},
            **RUN | {"initial": {"value": "x*(1 - x)"}},
        ),
        (0.3, 0.001),
        lambda: PARABOLA + heated(beam(0.37, 0.001), 0.37) / 0.001,
    ),
    "narrowed barrier": (
        lambda: slab({"conductivity": f"1/(1 + {BEAM})"}, {"p": 1}, wall=1),
        (0.3, 0.001),
        lambda: 1 - (X + np.sqrt(PI) * (1 + erf((X - 0.37) / 0.001)) / 2) / (1 + np.sqrt(PI)),
    ),
    "narrowed modulation": (
        lambda: slab(
            {"source": 2, "modulation": f"1 + {BEAM}", "capacity": 1e-6}, {"p": 1}, **WAVE
        ),
        (0.3, 0.001),
        lambda: (
            PARABOLA
            + (PARABOLA / 2 + heated(beam(0.37, 0.001), 0.37) / 0.001) * np.cos(20 * PI * T)
        ),
    ),
}


@pytest.mark.parametrize("case", LATER)
def test_a_later_call_follows_a_feature_that_has_changed(case):
    make, (first, later), exact = LATER[case]
    function = make()
    function(p=first)
    assert relative(function(p=later), exact()) < 3 * TOLERANCE
    assert function.error_estimate <= 2 * TOLERANCE


def test_a_large_offset_does_not_excuse_a_later_call():
    problem = apfos.Problem(
        domain={"box": {"x": [0, 1], "z": [0, 1]}},
        field={"psi": "x"},
        parameters={"p": 1},
        equation={"epsilon": 1e-8, "source": f"2 + {BEAM}"},
        boundary={"x_min": {"value": 1e5}, "x_max": {"value": 1e5}, "default": {"inflow": 0}},
        solver={"backend": "tape", "tolerance": TOLERANCE},
    )
    function = apfos.differentiable(problem, PLACES)
    function(p=0.3)
    assert relative(function(p=0.001) - 1e5, LATER["narrowed beam"][2]()) < 3 * TOLERANCE


def test_a_fit_is_told_of_a_beam_that_narrows_during_a_short_pulse():
    """The first step and the last are both blind to it."""
    source = f"pi^2*sin(pi*x) + 100*exp(-((t - 0.05)/0.005)^2)*{BEAM}"
    function = slab({"source": source}, {"p": 1}, tolerance=1e-2, **RUN)
    function(p=0.3)
    (model,) = function._models.values()
    assert model.solve({"p": 0.31}, None).error < 2e-2
    assert model.solve({"p": 0.001}, None).error > 0.1


NARROW = "exp(-((x - 0.4)/0.003)^2)"
# Each has the function, and the derivative of φ in A at A = 0.
HIDDEN = {
    "harmonic": (
        lambda: slab({"source": "2 + A*sin(40*pi*x)"}, {"A": 0}),
        lambda: np.sin(40 * PI * X) / (40 * PI) ** 2,
    ),
    "all of the source": (
        lambda: slab({"source": "A*sin(40*pi*x)"}, {"A": 0}),
        lambda: np.sin(40 * PI * X) / (40 * PI) ** 2,
    ),
    "beam": (
        lambda: slab({"source": f"2 + A*{NARROW}"}, {"A": 0}),
        lambda: heated(beam(0.4, 0.003), 0.4),
    ),
    "conductivity": (
        lambda: slab({"source": 2, "conductivity": f"1 + A*{NARROW}"}, {"A": 0}),
        lambda: conducted(beam(0.4, 0.003), 0.4),
    ),
    "wall": (
        lambda: slab({"source": 2, "epsilon": 1}, {"A": 0}, "A*cos(14*pi*z)"),
        lambda: from_wall(14),
    ),
    "signal": (
        lambda: slab({"source": "sin(pi*x)*(pi^2 + A*cos(300*t))"}, {"A": 0}, **RUN),
        lambda: shaken(300),
    ),
    "modulation": (
        lambda: slab({"source": 2, "modulation": "sin(pi*x) + A*sin(18*pi*x)"}, {"A": 0}, **WAVE),
        lambda: waved(18),
    ),
}


@pytest.mark.parametrize(("case", "height"), [*((each, 0) for each in HIDDEN), ("beam", 1e-9)])
def test_a_derivative_is_resolved_though_phi_does_not_show_its_feature(case, height):
    make, exact = HIDDEN[case]
    function = make()
    with collected_warnings() as warnings:
        assert relative(derivative(function, "A", A=height), exact()) < 3 * TOLERANCE
    assert function.derivative_errors["A"] <= 3 * TOLERANCE
    assert not warnings


def test_a_derivative_is_checked_again_when_its_feature_changes_unseen_by_phi():
    function = slab({"source": "2 + A*exp(-((x - 0.4)/w)^2)"}, {"A": 0, "w": 1})
    derivative(function, "A", A=0, w=0.3)
    found = derivative(function, "A", A=0, w=0.002)
    assert relative(found, heated(beam(0.4, 0.002), 0.4)) < 3 * TOLERANCE
    assert not derivative(function, "w", A=0, w=0.002).any()


def test_each_node_of_a_profile_is_resolved():
    from scipy.interpolate import make_interp_spline

    count, unknowns = 30, {"unknowns": {"heat": {"over": "x", "guess": 2, "positive": False}}}
    found = derivative(slab({"source": "heat"}, {}, fit=unknowns), "heat", heat=np.full(count, 2))
    twice = make_interp_spline(np.linspace(0, 1, count), np.eye(count)).antiderivative(2)
    exact = twice(0) + np.outer(X, twice(1) - twice(0)) - twice(X)
    assert relative(found, exact) < 3 * TOLERANCE


def test_a_tangent_is_exact_at_a_tiny_value():
    equation = {"source": "pi^2*sin(pi*x)"}
    run = RUN | {"initial": {"value": "sin(pi*x) + A*sin(2*pi*x)"}}
    found = derivative(slab(equation, {"A": 0}, tolerance=1e-6, **run), "A", A=1e-14)
    assert relative(found, np.sin(2 * PI * X) * np.exp(-4 * PI**2 * T)) < 1e-5
    wave = slab(equation | {"modulation": "sin(pi*x) + A*sin(2*pi*x)"}, {"A": 0}, 0, 1e-8, **WAVE)
    assert relative(derivative(wave, "A", A=1e-14), waved(2)) < 3e-8


@pytest.mark.parametrize("shape", ["sin(pi*x)", "1"])
def test_the_derivative_in_epsilon_owns_up_to_a_layer_that_phi_does_not_have(shape):
    """Where the heating along a line is uneven right up to a wall, that layer is √ε wide."""
    function = slab({"source": f"2 + cos(pi*z)*{shape}"}, {}, tolerance=1e-5)
    with collected_warnings(shown=False) as warnings:
        derivative(function, "epsilon", epsilon=0.1)
        assert not warnings
        found = derivative(function, "epsilon", epsilon=1e-14)
    exact = np.cos(PI * Z) * (1 if shape == "1" else np.sin(PI * X)) / PI**2
    assert relative(found, exact) < max(3 * function.derivative_errors["epsilon"], 1e-9)
    assert bool(warnings) == (shape == "1")


def test_a_derivative_that_is_zero_needs_no_warning():
    with collected_warnings() as warnings:
        found = derivative(slab({"conductivity": "k"}, {"k": 1}, wall=1), "k", k=2)
        both = slab({"source": "2 + 0*B"}, {"B": 1})
        unfelt = [derivative(both, name, epsilon=1e-8, B=1) for name in ("epsilon", "B")]
    assert np.abs([found, *unfelt]).max() < 1e-10
    assert not warnings


@pytest.mark.parametrize("source", ["2 + sqrt(A)", "2 + A*sin(40000*x)"])
def test_a_derivative_that_cannot_be_resolved_says_so(source):
    function = slab({"source": source}, {"A": 0}, memory=0.02)
    with collected_warnings(shown=False) as warnings:
        derivative(function, "A", A=0)
    assert function.derivative_errors["A"] > 0.1
    assert "the derivative in A" in warnings[0]
