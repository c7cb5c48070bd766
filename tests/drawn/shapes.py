"""The domains. Each has a label r from 0 to 1 across it, and one or two angles along it.

To add a domain, write a function that takes the dice and returns a Shape, and list it below.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drawn.formulas import Term, atan2, cos, dot, named, sqrt, symbol, term

#: The most waves across the domain for which a user might force each engine, by dimension.
_MOST_WAVES = {
    2: {"aligned": 100, "global": 30, "patches": np.inf},
    3: {"aligned": 16, "global": 6, "modes": np.inf},
}


@dataclass(frozen=True)
class Shape:
    """A domain, with the coordinates in which its problems separate.

    Attributes:
        label: It is r, or r² where r = 0 is an axis, so that it is always smooth.
        angles: One that is `periodic` runs over 2π. Any other runs over π, between two faces.
        place: Maps the unit cube of r and the angles to coordinates, and to the volume's density.
        normals: The outward normal of each face.
        walls: The faces at r = 0 and r = 1. The first is None on an axis.
        engines: The engines that take this domain.
        radius: The distance from the axis of symmetry, in cylindrical coordinates.
        is_flat: Whether r and the angles are Cartesian, and r is a length.
        field: The `field` table, if the domain comes with its own. Its surfaces are then not
            symmetric, and only the limit of small ε separates.
        vector: B for that table.
        connection: A bound on the length along that field in which an angle turns by a radian.
        highest: The highest harmonic that it is fair to ask for.
        thinnest: The same for the half-width of a layer in r.
    """

    name: str
    domain: dict
    coordinates: tuple
    label: Term
    angles: tuple
    periodic: tuple
    place: Callable
    normals: dict
    walls: tuple
    engines: tuple
    radius: Term | None = None
    is_flat: bool = False
    field: dict | None = None
    vector: tuple | None = None
    connection: float = 0.0
    highest: int = 100
    thinnest: float = 1e-3

    @property
    def has_axis(self):
        return self.walls[0] is None

    @property
    def r(self):
        return sqrt(self.label) if self.has_axis else self.label

    def at(self, points):
        """The columns of the points by name, as a Term takes them."""
        return dict(zip((*self.coordinates, "t"), points.T, strict=False))

    def gradient(self, formula):
        return [self._along(name, term(formula)) for name in self.coordinates]

    def divergence(self, vector):
        parts = zip(self.coordinates, vector, strict=False)
        bend = 0 if self.radius is None else vector[0] / self.radius
        return sum(self._along(name, term(each)) for name, each in parts) + bend

    def _along(self, name, formula):
        return formula.slope(name) / (self.radius if name == "zeta" else 1)

    def steepness(self, formula):
        """The size of a formula's gradient."""
        return sqrt(dot(self.gradient(formula), self.gradient(formula)))

    def over_surfaces(self, formula, r):
        """∫ formula dV per unit of r, on the surfaces r. It must not vary with a second angle."""
        # The trapezoidal rule on so many angles resolves the narrowest spot and every harmonic.
        count = 512 if self.field else 1
        unit = np.broadcast_arrays(np.asarray(r)[:, None], (np.arange(count) + 0.5) / count, 0.0)
        points, volume = self.place(*unit[: len(self.coordinates)])
        values = term(formula)(dict(zip(self.coordinates, points, strict=True)))
        return np.broadcast_to(values * volume, unit[0].shape).mean(axis=1)

    def typical(self, formula):
        """The mean of a formula on the surface r = 1/2."""
        return float((self.over_surfaces(formula, [0.5]) / self.over_surfaces(1, [0.5]))[0])

    @property
    def typical_steepness(self):
        """A typical |∇r|, which is one over the domain's width."""
        return self.typical(self.steepness(self.r))

    def engines_for(self, waves, follows_lines):
        """The engines that suit data with so many waves across the domain.

        `follows_lines` says whether the lines all cross the box or all close round one axis.
        """
        limits = _MOST_WAVES[len(self.coordinates)]
        suited = (each for each in self.engines if waves <= limits[each])
        return tuple(each for each in suited if follows_lines or each != "aligned")


def _cartesian(name, lengths, periodic, engines):
    """A box with x from 0 to 1, and other axes of these lengths."""
    names = ("x", "y", "z")[: 1 + len(lengths)]
    turn = 2 * np.pi if periodic else np.pi
    sides = list(zip(names, (1, *lengths), strict=True))
    domain = {"box": {axis: [0, length] for axis, length in sides}}
    return Shape(
        name,
        domain | ({"periodic": names[1:]} if periodic else {}),
        names,
        symbol("x"),
        tuple(turn / length * symbol(axis) for axis, length in sides[1:]),
        (periodic,) * len(lengths),
        lambda *unit: ([u * length for u, (_, length) in zip(unit, sides, strict=True)], 1.0),
        _box_normals(names, names[:1] if periodic else names),
        ("x_min", "x_max"),
        engines,
        is_flat=True,
    )


def _box_normals(names, walled):
    return {
        f"{axis}_{end}": [sign * (axis == each) for each in names]
        for axis in walled
        for end, sign in (("min", -1), ("max", 1))
    }


def box(dice):
    return _cartesian("box", [dice.pick(1, 1, 2, 3)], False, ("aligned", "global", "patches"))


def periodic_box(dice):
    length = dice.pick(2 * np.pi, 2 * np.pi, 2)
    return _cartesian("periodic box", [length], True, ("aligned", "global", "patches"))


def cube(dice):
    """One polynomial spans the whole of a 3D box, so its features are broader."""
    shape = _cartesian("3D box", [1, dice.pick(1, 2)], False, ("aligned", "global"))
    return replace(shape, highest=16, thinnest=0.1)


def doubly_periodic_box(dice):
    lengths = [2 * np.pi, dice.pick(2 * np.pi, 2 * np.pi, 20)]
    return _cartesian("doubly periodic box", lengths, True, ("modes", "global"))


def axisymmetric_box(dice):
    inner, height = dice.between(0.2, 2), dice.pick(1, 2)
    return Shape(
        "axisymmetric box",
        {"box": {"R": [inner, inner + 1], "Z": [0, height]}, "axisymmetric": True},
        ("R", "Z"),
        symbol("R") - inner,
        (np.pi / height * symbol("Z"),),
        (False,),
        lambda r, u: ([inner + r, height * u], inner + r),
        _box_normals("RZ", "RZ"),
        ("R_min", "R_max"),
        ("aligned", "global", "patches"),
        radius=symbol("R"),
    )


def _round(name, table, inner, outer, walls):
    x, y = symbol("x"), symbol("y")
    squared = x**2 + y**2

    def place(r, u):
        radius = inner + (outer - inner) * r
        return [radius * np.cos(2 * np.pi * u), radius * np.sin(2 * np.pi * u)], radius

    radii = zip(walls, (-inner, outer), strict=True)
    return Shape(
        name,
        {name: {"centre": {"x": 0, "y": 0}, **table}},
        ("x", "y"),
        named("label", (sqrt(squared) - inner) / (outer - inner) if inner else squared / outer**2),
        (atan2(y, x),),
        (True,),
        place,
        {face: [x / radius, y / radius] for face, radius in radii if face},
        walls,
        ("aligned", "global", "patches"),
    )


def disc(dice):
    radius = dice.pick(0.5, 1, 2)
    return _round("disc", {"radius": radius}, 0, radius, (None, "wall"))


def annulus(dice):
    table = {"inner_radius": dice.between(0.2, 0.7), "outer_radius": 1}
    return _round("annulus", table, table["inner_radius"], 1, ("inner", "outer"))


def _polygon(name, corners, faces):
    """A quadrilateral whose corners run anticlockwise, with r growing along its first side."""
    sides = np.roll(corners, -1, axis=0) - corners
    normals = sides[:, ::-1] * [1, -1] / np.hypot(*sides.T)[:, None]
    first, second, twist = sides[0], -sides[3], -sides[2] - sides[0]
    plane = symbol("x") - corners[0, 0], symbol("y") - corners[0, 1]

    def place(r, u):
        points = [corners[0, k] + r * first[k] + u * (second[k] + r * twist[k]) for k in (0, 1)]
        by_r, by_u = ([a[k] + b * twist[k] for k in (0, 1)] for a, b in ((first, u), (second, r)))
        return points, by_r[0] * by_u[1] - by_r[1] * by_u[0]

    return Shape(
        name,
        {"polygon": {"corners": dict(zip("xy", corners.T.tolist(), strict=True)), "faces": faces}},
        ("x", "y"),
        named("across", dot(first / (first @ first), plane)),
        (named("along", dot(np.pi * second / (second @ second), plane)),),
        (False,),
        place,
        dict(zip(faces, normals.tolist(), strict=True)),
        (faces[3], faces[1]),
        ("patches",),
        is_flat=True,
    )


def turned_rectangle(dice):
    angle, length = dice.between(0, 6.28), dice.pick(1, 2)
    turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    corners = np.array([[0, 0], [1, 0], [1, length], [0, length]]) @ turn
    return _polygon("turned rectangle", corners, ["bottom", "right", "top", "left"])


def quadrilateral(dice):
    """Its walls do not follow r or the angle, so only a manufactured solution can use it."""
    shifts = [[dice.between(-0.2, 0.2), dice.between(-0.2, 0.2)] for _ in range(2)]
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) + np.array([[0, 0], [0, 0], *shifts])
    return _polygon("quadrilateral", corners, ["bottom", "right", "top", "left"])


def wavy_box(dice):
    """A box whose r is a flux function, with lines that curve between two straight walls."""
    flat = dice.pick(box, periodic_box)(dice)
    x, order = flat.label, dice.whole(1, 3)
    bend = dice.between(0.1, 0.6 / np.sqrt(order)) * cos(order * flat.angles[0])
    psi, guide = named("flux", x + x * (1 - x) * bend), dice.pick(0, 1, 3)

    def place(r, u):
        (_, y), _ = flat.place(r, u)
        a = bend({"y": y})
        slope = np.sqrt((1 + a) ** 2 - 4 * a * r)
        return [2 * r / (1 + a + slope), y], 1 / slope

    return replace(
        flat,
        name=f"{flat.name} with curved lines",
        label=psi,
        place=place,
        is_flat=False,
        field={"psi": psi, "guide": guide},
        vector=(-psi.slope("y"), psi.slope("x"), term(guide)),
        connection=2.5 * (1 + guide),
    )


def solovev(dice):
    """With X = (R² − R₀²)/2 and Y = RZ/k, the surfaces of Solov'ev's tokamak are circles."""
    major, elongation, safety = dice.between(1.5, 3), dice.between(1, 1.8), dice.between(1, 2)
    minor, level = round(major * dice.between(0.2, 0.36), 2), dice.between(0.5, 0.95)
    big_r, z, edge = symbol("R"), symbol("Z"), minor * major
    x, y = (big_r**2 - major**2) / 2, big_r * z / elongation
    psi_n = Term("variable", (x**2 + y**2) / edge**2, label="psi_n")
    psi = elongation * minor**2 / (2 * safety) * psi_n

    def place(r, u):
        size = edge * np.sqrt(level) * r
        radius = np.sqrt(major**2 + 2 * size * np.cos(2 * np.pi * u))
        return [radius, elongation * size * np.sin(2 * np.pi * u) / radius], r / radius

    slopes = [psi_n.slope("R"), psi_n.slope("Z")]
    numbers = {"major_radius": major, "minor_radius": minor, "elongation": elongation}
    return Shape(
        "Solov'ev",
        {"flux_surface": level},
        ("R", "Z"),
        psi_n / level,
        (atan2(y, x),),
        (True,),
        place,
        {"wall": [each / sqrt(dot(slopes, slopes)) for each in slopes]},
        (None, "wall"),
        ("aligned", "global", "patches"),
        radius=big_r,
        field={"solovev": numbers | {"safety_factor": safety}},
        vector=(-psi.slope("Z"), psi.slope("R"), term(major)),
        connection=2 * safety * major,
    )


def torus(dice):
    """Solov'ev's tokamak in three dimensions, which a perturbation of no size asks for."""
    section = solovev(dice)

    def place(r, u, v):
        (radius, height), volume = section.place(r, u)
        return [radius, 2 * np.pi * v, height], volume

    (along_r, along_z, toroidal), normal = section.vector, section.normals["wall"]
    return replace(
        section,
        name="torus",
        coordinates=("R", "zeta", "Z"),
        angles=(*section.angles, symbol("zeta")),
        periodic=(True, True),
        place=place,
        normals={"wall": [normal[0], 0, normal[1]]},
        engines=("modes",),
        field=section.field | {"perturbations": [{"m": 2, "n": 1, "amplitude": 0}]},
        vector=(along_r, toroidal, along_z),
        thinnest=3e-3,
    )


FLAT = (box, periodic_box, doubly_periodic_box, turned_rectangle)
SYMMETRIC = (*FLAT, doubly_periodic_box, cube, axisymmetric_box, disc, annulus)
#: These come with a field of their own.
SHAPED = (wavy_box, solovev, torus)
