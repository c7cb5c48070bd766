"""Writes small VMEC files, whose surfaces are known in closed form."""

import numpy as np
from scipy.io import netcdf_file

import apfos

MAJOR, MINOR, PERIODS = 3.0, 0.5, 3


def write(path, *, twist=0.0, turned=0.0, iota=0.4, count=17, **changes):
    """An ellipse that rotates `twist` from a circle. The whole is `turned` in ζ."""
    s, m, n = np.linspace(0, 1, count), np.array([0, 1, 1]), np.array([0, 0, PERIODS])
    rho = MINOR * np.sqrt(s)
    r = np.column_stack([MAJOR + 0 * s, rho, twist * rho])
    z = np.column_stack([0 * s, rho, -twist * rho])
    cosine, sine = np.cos(n * turned), np.sin(n * turned)
    arrays = {
        "ns": count,
        "mnmax": 3,
        "nfp": PERIODS,
        "ier_flag": 0,
        "lasym__logical__": bool(turned),
        "volume_p": 2 * np.pi**2 * MAJOR * MINOR**2 * (1 - twist**2),
        "xm": m,
        "xn": n,
        "rmnc": r * cosine,
        "zmns": z * cosine,
        "lmns": 0 * r,
        "iotas": iota * (1 + s / 3),
        "phi": s,
    }
    if turned:
        arrays |= {"rmns": -r * sine, "zmnc": z * sine, "lmnc": 0 * r}
    with netcdf_file(path, "w") as file:
        for size in (3, count):
            file.createDimension(f"dim_{size}", size)
        for name, values in (arrays | changes).items():
            if values is not None:
                sizes = [f"dim_{size}" for size in np.shape(values)]
                file.createVariable(name, "d", sizes).data[...] = values
    return path


def heated(path, source=4):
    return apfos.Problem(
        domain={"flux_surface": 1},
        field={"vmec": path},
        equation={"epsilon": 1e-10, "source": source},
        boundary={"wall": {"value": 0}},
    )
