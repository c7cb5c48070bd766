"""A spot of heating that is small along all three axes of a box, by a triple Fourier series."""

import numpy as np

from drawn import shapes
from drawn.case import Case, Mark, sample
from drawn.dice import rounded
from drawn.formulas import cos, exp, sin

#: The harmonics are kept down to this share of the largest, by whether the answer is the fine one.
_FAINTEST = {False: 1e-6, True: 1e-8}
#: So many samples round an axis resolve the narrowest spot.
_SAMPLES = 512
#: So many points are evaluated at once, which bounds the memory.
_CHUNK = 1024


def solid_spots(dice):
    """The field is uniform and lies in the walls, so each harmonic is divided by its stiffness."""
    shape = shapes.doubly_periodic_box(dice)
    epsilon, tolerance, pitch = dice.decade(0, 12), dice.decade(2, 4), dice.between(0.2, 1.5)
    angles = (np.pi * shape.label, *shape.angles)
    places = [dice.between(0.25, 0.75) for _ in angles]
    widths = [dice.scale(0.15, 0.5), dice.scale(0.08, 0.5), dice.scale(0.15, 0.5)]
    turns = (np.pi, 2 * np.pi, 2 * np.pi)

    def bump(angle, axis):
        return exp(
            rounded(2 / widths[axis] ** 2) * (cos(angle - rounded(turns[axis] * places[axis])) - 1)
        )

    # Its mirror image makes the factor in x odd, as the sines are.
    factors = [bump(angles[0], 0) - bump(-angles[0], 0), bump(angles[1], 1), bump(angles[2], 2)]
    share = dice.share(tolerance, 3)
    size = rounded(share * 400 / np.prod(widths))
    rates = [angle.slope(name)({}) for angle, name in zip(angles, "xyz", strict=True)]

    def series(axis, fine):
        """The wavenumbers of a factor, and its complex coefficients."""
        values = factors[axis](
            {"xyz"[axis]: np.arange(_SAMPLES) * 2 * np.pi / _SAMPLES / rates[axis]}
        )
        coefficients, orders = (
            np.fft.fft(values, norm="forward"),
            np.fft.fftfreq(_SAMPLES, 1 / _SAMPLES),
        )
        kept = np.abs(coefficients) > _FAINTEST[fine] * np.abs(coefficients).max()
        kept &= (orders > 0) | (axis > 0)
        return rates[axis] * orders[kept], coefficients[kept]

    def answer(points, fine):
        (kx, a), (ky, b), (kz, c) = (series(axis, fine) for axis in range(3))
        along = (pitch * ky[:, None] + kz) ** 2 / (1 + pitch**2)
        stiffness = kx[:, None, None] ** 2 + ky[:, None] ** 2 + kz**2 + (1 / epsilon - 1) * along
        response = (1 / stiffness).reshape(len(kx), -1)
        values = []
        for x, y, z in (each.T for each in np.array_split(points, len(points) // _CHUNK + 1)):
            summed = (2 * a * np.exp(1j * np.outer(x, kx))).real @ response
            in_y, in_z = b * np.exp(1j * np.outer(y, ky)), c * np.exp(1j * np.outer(z, kz))
            parts = summed.reshape(len(x), *along.shape) @ np.stack([in_z.real, in_z.imag], axis=2)
            values.append((in_y.real * parts[..., 0] - in_y.imag * parts[..., 1]).sum(axis=1))
        return np.sin(np.pi * points[:, 0]) + size * np.concatenate(values)

    source = np.pi**2 * sin(angles[0]) + size * factors[0] * factors[1] * factors[2]
    tables = {
        "domain": shape.domain,
        "field": {"B": [0, pitch, 1]},
        "equation": {"epsilon": epsilon, "source": source},
        "boundary": {face: {"value": 0} for face in shape.normals},
        "solver": {"tolerance": tolerance},
    }
    marks = [Mark(axis, places[axis], widths[axis] / turns[axis]) for axis in range(3)]
    name = f"{shape.name}, spot of {widths} radians and {share:.0e}"
    return Case(name, tables, *sample(shape, marks), answer, ("modes",))
