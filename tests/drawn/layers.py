"""Thin layers at any place and angle, with exact answers.

Most vary only with a distance g, from a line or from a point, so that φ(g) follows from two
integrals. A beam enters through a wall and spreads by Poisson's kernel.
"""

import numpy as np
from numpy.polynomial import legendre

from drawn.case import Case
from drawn.radial import running_integral

#: Each as text in u, and as code.
SHAPES = {
    "step": ("heaviside(u)", lambda u: 1.0 * (u > 0)),
    "tanh": ("(0.5 + 0.5*tanh(u))", lambda u: 0.5 + 0.5 * np.tanh(u)),
    "slab": ("heaviside(1 - abs(u))", lambda u: 1.0 * (np.abs(u) < 1)),
    "gauss": ("exp(-u^2)", lambda u: np.exp(-(u**2))),
    "tent": ("max(0, 1 - abs(u))", lambda u: np.maximum(0, 1 - np.abs(u))),
    "lorentz": ("1/(1 + u^2)", lambda u: 1 / (1 + u**2)),
}
UNIT = {"x": [0, 1], "z": [0, 1]}


def steps(dice):
    return _layered(dice.random, "step", _profile)


def barriers(dice):
    return _layered(dice.random, "barrier", _profile)


def spikes(dice):
    return _layered(dice.random, "spike", _profile)


def beams(dice):
    return _layered(dice.random, "beam", _beam)


def _layered(random, kind, make):
    shape = random.choice(list(SHAPES)[:2] if kind == "step" else list(SHAPES)[2:])
    width = 10 ** random.uniform(-4, -1.3) / 2
    epsilon = 10.0 ** -random.integers(0, 13)
    name, tables, *reference = make(random, kind, str(shape), width, epsilon)
    tables["solver"] = {"tolerance": float(10.0 ** -random.integers(2, 7))}
    return Case(f"{shape} {2 * width:.0e} {name}", tables, *reference, engines=("patches",))


def _profile(random, kind, shape, width, epsilon):
    geometry = random.choice(["box", "tilted", "annulus", "oblique", "ring", "disc", "torus"])
    angle = random.uniform(0, 2 * np.pi) if geometry in ("tilted", "oblique", "disc") else 0.0
    direction, centre = np.array([np.cos(angle), np.sin(angle)]), np.zeros(2)
    names, round_, reach, offset = "xz", False, (0, 1), random.uniform(0.05, 0.95)
    aligned = {"x_min": 0, "x_max": 1}
    if geometry == "box":
        domain = {"box": UNIT}
    elif geometry == "tilted":
        domain = _tilted(direction)
    elif geometry == "torus":
        names, centre, aligned = "RZ", np.array([1.0, 0]), {"R_min": 0, "R_max": 1}
        domain = {"box": {"R": [1, 2], "Z": [0, 1]}, "axisymmetric": True}
    elif geometry == "annulus":
        domain = {"annulus": {"centre": {"x": 0, "z": 0}, "inner_radius": 0.1, "outer_radius": 0.5}}
        round_, reach, aligned = True, (0.1, 0.5), {"inner": 0.1, "outer": 0.5}
        offset = 0.1 + 0.4 * offset
    else:
        disc = {"disc": {"centre": {"x": 0.5, "z": 0.5}, "radius": 0.5}}
        domain, aligned = disc if geometry == "disc" else {"box": UNIT}, {}
        centre = random.uniform(0.35, 0.65, 2)
        round_ = geometry == "ring" or (geometry == "disc" and random.random() < 0.5)
        reach, offset = ((0, 1), 0.4 * offset) if round_ else ((-1, 1), 0.6 * offset - 0.3)
        offset *= not (round_ and kind == "spike" and random.random() < 0.5)

    first, second = (f"({name} - {at:.17g})" for name, at in zip(names, centre, strict=True))
    distance = f"({direction[0]:.17g}*{first} + {direction[1]:.17g}*{second})"
    distance = f"sqrt({first}^2 + {second}^2)" if round_ else distance
    text, code = SHAPES[shape]
    text = text.replace("u", f"(({distance} - {offset:.17g})/{width:.17g})")
    contrast = 1.0 if kind == "spike" else 10 ** random.uniform(-3, 3)
    spike = (kind == "spike") * 10 ** random.uniform(-1, 1) / width ** (2 if offset == 0 else 1)
    spike *= 0.1 if offset == 0 else 1
    heating = random.choice([0.0, 1.0]) if kind == "spike" or not round_ or aligned else 1.0

    # The field runs along the layer or, where the walls allow it, crosses a flat one.
    field = {"B": [f"-{second}", first] if round_ else [-direction[1], direction[0]]}
    turned, crossing = np.array([-direction[1], direction[0]]), 0.0
    if not round_ and geometry != "torus" and random.random() < 0.35:
        crossing = 1.0 if aligned else random.uniform(0.2, 1)
        turned = crossing * direction + np.sqrt(1 - crossing**2) * turned
        field = {"B": turned.tolist()}
    gain = 1 + crossing**2 * (1 / epsilon - 1)

    def area(g):
        return g if round_ else 1 + g if geometry == "torus" else np.ones_like(g)

    def conductivity(g):
        return 1 + (contrast - 1) * code((g - offset) / width)

    ends = _panels(*reach, offset, width)

    def solved(ends):
        """φ(g) and its flux κ dφ/dg, from integrals on these panels."""
        heat = running_integral(
            lambda g: area(g) * (heating + spike * code((g - offset) / width)), ends
        )
        rise = running_integral(lambda g: -heat(g) / (area(g) * conductivity(g)), ends)
        resistance = running_integral(
            lambda g: (reach[0] != 0 or not round_) / (area(g) * conductivity(g)), ends
        )
        driven, last = 0.0 if heating or spike else 1.0, rise(ends[-1:])[0]
        through = (driven - last) / (resistance(ends[-1:])[0] or np.inf)
        return (
            lambda g: rise(g) + through * resistance(g) - (0 if through else last),
            lambda g: (through - heat(g)) / area(g),
        )

    (phi, flux), (rough, _) = solved(ends), solved(_panels(*reach, offset, width, ratio=1.6))

    def g_of(points):
        return np.hypot(*(points - centre).T) if round_ else (points - centre) @ direction

    def ambient(normal):
        """With a transfer of 1, which leaves the layer to decide φ however small ε is."""

        def values(*coordinates):
            points = np.stack(coordinates, axis=1)
            g = g_of(points)
            slope = (points - centre) / g[:, None] if round_ else direction
            return phi(g) + flux(g) * (slope * normal(points)).sum(axis=-1)

        return {"transfer": 1, "ambient": values}

    if aligned:
        boundary = {face: {"value": float(phi(np.array([g]))[0])} for face, g in aligned.items()}
        boundary |= {} if geometry == "annulus" else {"default": {"inflow": 0}}
    elif crossing or random.random() < 0.3:
        boundary = {"default": {"value": lambda x, z: phi(g_of(np.stack([x, z], axis=1)))}}
    elif geometry == "disc":
        boundary = {"wall": ambient(lambda points: 2 * points - 1)}
    else:
        normals = {"x_min": (-1, 0), "x_max": (1, 0), "z_min": (0, -1), "z_max": (0, 1)}
        boundary = {face: ambient(lambda _, n=n: np.array(n)) for face, n in normals.items()}
    equation = {
        "epsilon": epsilon,
        "conductivity": f"1 + {contrast - 1:.17g}*{text}" if contrast != 1 else 1,
        "source": f"{gain * heating:.17g}" + (f" + {gain * spike:.17g}*{text}" if spike else ""),
    }

    g, weights = (np.repeat(each, 8) for each in _quadrature(ends))
    along = random.random(len(g))
    if round_:
        points = centre + (g * np.array([np.cos(2 * np.pi * along), np.sin(2 * np.pi * along)])).T
    else:
        along = along if aligned else 2 * along - 1
        points = centre + np.outer(g, direction) + np.outer(along, [-direction[1], direction[0]])
    name = f"{geometry}{' round' * bool(round_)}{' crossed' * bool(crossing)} x{contrast:.0e}"
    tables = {"domain": domain, "field": field, "equation": equation, "boundary": boundary}
    inside = np.full(len(g), True)
    if not aligned:
        inside = np.linalg.norm(points - 0.5, 2 if geometry == "disc" else np.inf, axis=1) < 0.5

    def answer(at, fine):
        return (phi if fine else rough)(g_of(at))

    return name, tables, points[inside], (weights * area(g))[inside], answer


def _beam(random, _, shape, width, epsilon):
    """φ is given on one wall, and the field carries it towards an insulated one."""
    angle = random.choice([0, random.uniform(0, 2 * np.pi)])
    direction, offset = np.array([np.cos(angle), np.sin(angle)]), random.uniform(0.1, 0.9)
    along = np.array([-direction[1], direction[0]])
    distance = f"({direction[0]:.17g}*x + {direction[1]:.17g}*z - {offset:.17g})"
    text, code = SHAPES[shape]
    background = random.choice([0, 1])
    value = f"{background} + " + text.replace("u", f"({distance}/{width:.17g})")
    tables = {
        "domain": _tilted(direction) if angle else {"box": UNIT},
        "field": {"B": along.tolist()},
        "equation": {"epsilon": epsilon},
        "boundary": {"z_min": {"value": value}, "default": {"inflow": 0}},
    }
    g, across_weights = _quadrature(_panels(0, 1, offset, width, ratio=3), nodes=3)
    heights, along_weights = _quadrature(np.append(0, np.geomspace(1e-4, 1, 6)), nodes=3)
    spread = _by_series if epsilon > 5e-4 else _by_kernel
    points = g[:, None] * direction + heights[:, None, None] * along
    weights = np.outer(along_weights, across_weights).ravel()
    name = "tilted" if angle else "box"

    def wall(s):
        return code((s - offset) / width)

    def answer(at, fine):
        # The kernels work on a grid, and round-off must not split its lines.
        (places, column), (levels, line) = (
            np.unique((at @ axis).round(14), return_inverse=True) for axis in (direction, along)
        )
        values = spread(wall, places, levels, offset, width, epsilon**0.5, 10 if fine else 7)
        return background + values[line, column]

    return f"{name} on {background}", tables, points.reshape(-1, 2), weights, answer


def _by_kernel(wall, places, heights, offset, width, depth, nodes):
    """Laplace's equation in a strip of this depth, by Poisson's kernel and its mirror images."""
    values = np.empty((len(heights), len(places)))
    angles = np.pi / 2 * heights[:, None, None]
    own = _panels(0, 1, offset, width, 3)
    for k, place in enumerate(places):
        s, weights = _quadrature(
            np.union1d(own, _panels(0, 1, place, 1e-6 * depth, 2, False)), nodes
        )
        gaps = np.array([place - s, place + s, place + s - 2]) * np.pi / (2 * depth)
        gaps = np.minimum(np.abs(gaps), 200)
        kernel = np.sin(angles) * np.cosh(gaps) / (np.sinh(gaps) ** 2 + np.sin(angles) ** 2)
        values[:, k] = kernel.sum(axis=1) @ (weights * wall(s)) / (2 * depth)
    return values


def _by_series(wall, places, heights, offset, width, depth, nodes):
    """The same in a deep strip: the half-plane's kernel, and a cosine series for the far wall."""
    values = np.empty((len(heights), len(places)))
    fall = np.pi * depth * heights[:, None, None]
    own = _panels(0, 1, offset, width, 3)
    for k, place in enumerate(places):
        s, weights = _quadrature(
            np.union1d(own, _panels(0, 1, place, 1e-6 * depth, 2, False)), nodes
        )
        gaps = np.pi / 2 * np.array([place - s, place + s])
        kernel = np.sinh(fall) / (np.sinh(fall / 2) ** 2 + np.sin(gaps) ** 2) / 4
        values[:, k] = kernel.sum(axis=1) @ (weights * wall(s))
    waves = np.pi * np.arange(1, 10 / depth)[:, None]
    s, weights = _quadrature(np.union1d(own, np.linspace(0, 1, len(waves))), nodes)
    amplitudes = 2 * np.cos(waves * s) @ (weights * wall(s))
    returned = 2 * np.sinh(waves * depth * heights) / (1 + np.exp(2 * waves * depth))
    return values + (amplitudes * returned.T) @ np.cos(waves * places)


def _tilted(direction):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ [
        direction,
        [-direction[1], direction[0]],
    ]
    faces = ["z_min", "x_max", "z_max", "x_min"]
    return {
        "polygon": {"corners": dict(zip("xz", corners.T.tolist(), strict=True)), "faces": faces}
    }


def _panels(low, high, offset, width, ratio=1.3, edges=True):
    """Ends that close in on the layer's middle and on its two edges."""
    least = 1e-4 if edges else 0.1
    steps = width * np.exp(np.arange(np.log(least), np.log(2 / width), np.log(ratio)))
    marks = offset + width * np.array([-1, 0, 1] if edges else [0])
    ends = marks[:, None] + np.concatenate([-steps, [0], steps])
    return np.union1d(np.linspace(low, high, 17), ends.clip(low, high))


def _quadrature(ends, nodes=2):
    places, weights = legendre.leggauss(nodes)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + places)).ravel(), (half * weights).ravel()
