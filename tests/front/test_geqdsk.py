"""The reader, on a Solov'ev equilibrium that FreeQDSK writes, and on real files."""

import contextlib
import io
import re
import warnings

import numpy as np
import pytest
import shapely
from freeqdsk import geqdsk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import mu_0

import apfos
from apfos._readers.geqdsk import read_geqdsk
from apfos._readers.geqdsk_records import split_records
from apfos_core.fields.equilibrium import solovev
from apfos_core.geometries.flux_surface import FluxSurface
from problems import SHARED, needs_shared, points_in, relative, solve_to

EXACT = solovev(1.7, 0.6, 1.7, 1.1)
POINTS = np.array([[1.5, 0.3], [2.0, -0.2], [1.75, 0.6]])


def written(sign=1, per_radian=1.0, outline=True, shift=0.3, **replaced):
    """The equilibrium as text, with ψ times `sign` and `per_radian`, plus `shift`."""
    turn = np.linspace(0, 2 * np.pi, 121)
    r = np.sqrt(1.7**2 + 2 * 0.6 * 1.7 * np.cos(turn))
    loop = np.c_[r, 1.7 * 0.6 * 1.7 * np.sin(turn) / r]
    middles = (loop[1:] + loop[:-1]) / 2
    current = (EXACT.field.vector(middles) * np.diff(loop, axis=0).T).sum() / mu_0
    nodes = np.meshgrid(np.linspace(0.7, 2.4, 21), np.linspace(-1.3, 1.5, 26), indexing="ij")
    factor = sign * per_radian
    data = {
        "rdim": 1.7, "zdim": 2.8, "rcentr": 1.7, "rleft": 0.7, "zmid": 0.1,
        "rmagx": 1.701, "zmagx": 0.002, "bcentr": 1.0, "cpasma": current,
        "simagx": shift, "sibdry": shift + factor * EXACT.psi_boundary,
        "fpol": np.full(21, 1.7), "pres": np.zeros(21), "qpsi": np.ones(21), "nx": 21, "ny": 26,
        "psi": shift + factor * EXACT.psi(np.reshape(nodes, (2, -1)).T).reshape(21, 26),
    }  # fmt: skip
    if outline:
        data |= {
            "rbdry": loop[:, 0],
            "zbdry": loop[:, 1],
            "rlim": [1, 2.3, 2.3],
            "zlim": [0, -1, 1],
        }
    text = io.StringIO()
    geqdsk.write(data | replaced, text)
    return text.getvalue()


def with_scalars(text, changes):
    header, *lines = text.split("\n")
    fields = [line[k : k + 16] for line in lines[:4] for k in range(0, 80, 16)]
    old = list(fields)
    for place, source in changes.items():
        fields[place] = " 0.000000000E+00" if source is None else old[source]
    return "\n".join([header, *("".join(fields[k : k + 5]) for k in range(0, 20, 5)), *lines[4:]])


def with_body(text, change):
    header, body = text.split("\n", 1)
    return f"{header}\n{change(body)}"


CLEAN = written()
BODY = CLEAN.split("\n", 1)[1]
QUIRKS = {
    "clean": CLEAN,
    "free-form header": "shot 12345 at 2.5 s: 0 21 26\n" + BODY,
    "header with sizes alone": "21 26\n" + BODY,
    "header with more after the sizes": "EFIT 3 21 26 101 17\n" + BODY,
    "no final newline": CLEAN.rstrip(),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "D exponents": with_body(CLEAN, lambda body: body.replace("E", "D")),
    "free format": with_body(CLEAN, lambda body: re.sub(r"(E[-+]\d\d)", r"\1 ", body)),
    "no blanks at all": with_body(CLEAN, lambda body: re.sub(r" (?=\d\.)", "", body)),
    "second copies zeroed": with_scalars(CLEAN, dict.fromkeys([11, 13, 15, 17])),
    "first copies zeroed": with_scalars(CLEAN, dict.fromkeys([5, 6, 7, 8])),
    "axis and boundary swapped": with_scalars(CLEAN, {7: 8, 8: 7}),
    "limiter cut short": CLEAN.rstrip().rsplit("\n", 1)[0],
    "namelist after it": CLEAN + " &OUT1\n ISHOT=1\n /\n",
    "no boundary": written(outline=False),
    "no boundary, copies zeroed": with_scalars(written(outline=False), dict.fromkeys([11, 17])),
    "flux falling outwards": written(sign=-1),
    "flux zero at the boundary": written(shift=-EXACT.psi_boundary),
    "flux zero at the boundary, no boundary": written(shift=-EXACT.psi_boundary, outline=False),
    "flux zero on the axis": written(shift=0.0),
    "unused NaN": with_body(CLEAN, lambda body: body.replace(" 0.100000000E+01", "NaN".rjust(16))),
}


def assert_is_solovev(equilibrium):
    normalised = (equilibrium.psi(POINTS) - equilibrium.psi_axis) / (
        equilibrium.psi_boundary - equilibrium.psi_axis
    )
    assert normalised == pytest.approx(EXACT.psi(POINTS) / EXACT.psi_boundary, abs=1e-7)
    assert equilibrium.magnetic_axis == pytest.approx([1.7, 0], abs=1e-7)
    field, exact = equilibrium.field, EXACT.field
    assert np.abs(field.vector(POINTS)) == pytest.approx(np.abs(exact.vector(POINTS)), abs=1e-6)
    assert field.guide(POINTS) == pytest.approx(1.7 / POINTS[:, 0])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="ascii"):
        (tmp_path / "g").write_bytes(text.encode(encoding))
        return read_geqdsk(tmp_path / "g")

    return read


@pytest.mark.parametrize("quirk", QUIRKS)
def test_quirks_change_nothing(quirk, read, caplog):
    assert_is_solovev(read(QUIRKS[quirk]))
    assert not caplog.records


@pytest.mark.parametrize("outline", [True, False])
def test_flux_in_webers_is_converted_and_said_to_be(outline, read, caplog):
    assert_is_solovev(read(written(per_radian=2 * np.pi, outline=outline)))
    assert "converted to Wb/rad" in caplog.text


def test_a_current_that_cannot_settle_the_unit_is_warned_of(read, caplog):
    assert_is_solovev(read(written(cpasma=0.0)))
    assert "could not be checked" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is it a G-EQDSK file"),
        (CLEAN[: len(CLEAN) // 2], "cut short"),
        (CLEAN[:-900], "cut short in the plasma's boundary"),
        ("EFIT 0 21 25\n" + BODY, "does not fit"),
        (written(psi=np.full((21, 26), 1.0)), "no maximum or minimum"),
        (written(simagx=5.0, sibdry=6.0), "header states"),
        (written(rdim=0.0), "grid is empty"),
        (CLEAN.replace(" 0.170000000E+01\n", "NaN\n".rjust(17)), "not finite"),
        (written(fpol=np.full(21, 1e25)), "F holds 1e"),
    ],
    ids=range(9),
)
def test_a_damaged_file_names_its_cause(text, cause, read):
    with pytest.raises(apfos.InputError, match=cause):
        read(text)


def test_a_limiter_with_an_absurd_corner_is_not_whole(read):
    assert len(read(written(zlim=[0, -1, 1e25])).wall) == 0


@settings(max_examples=60)
@given(st.integers(0, 700) | st.integers(0, len(CLEAN)), st.integers(0, 40), st.text(max_size=6))
def test_any_damage_gives_an_equilibrium_or_our_own_error(tmp_path_factory, start, lost, junk):
    path = tmp_path_factory.mktemp("damaged") / "g"
    path.write_text(CLEAN[:start] + junk + CLEAN[start + lost :], encoding="utf-8")
    with contextlib.suppress(apfos.InputError):
        assert np.isfinite(read_geqdsk(path).magnetic_axis).all()


def test_a_file_gives_the_analytic_equilibriums_solution_and_is_saved_with_it(tmp_path):
    (tmp_path / "g").write_text(written(per_radian=2 * np.pi))
    analytic = apfos.example("tokamak").updated({"equation.epsilon": 1e-3})
    reference = solve_to(analytic, 1e-6)
    solve_to(analytic, 1e-6, field={"geqdsk": tmp_path / "g"}).save(tmp_path / "out")
    (tmp_path / "g").unlink()

    saved, points = apfos.load_result(tmp_path / "out"), points_in(reference, [1, -1], [2.2, 1])
    assert relative(saved(points), reference(points)) < 3e-5
    assert relative(saved.heat_flux(points), reference.heat_flux(points)) < 1e-3
    assert "converted" in saved.summary["warnings"][0]


def test_a_surface_that_leaves_the_grid_is_refused(tmp_path):
    (tmp_path / "g").write_text(written(outline=False, sibdry=0.3 + 3 * EXACT.psi_boundary))
    with pytest.raises(apfos.InputError, match=r"domain.flux_surface: .* not closed"):
        apfos.solve(apfos.example("tokamak").updated({"field": {"geqdsk": tmp_path / "g"}}))


@needs_shared
@pytest.mark.parametrize("name", ["diiid", "compass", "compass-u", "sparc", "tcv-44826"])
def test_real_files_agree_with_freeqdsk(name):
    text = (SHARED / "data" / f"{name}.geqdsk").read_text()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = geqdsk.read(io.StringIO(text))
    ours = split_records(text)
    assert ours.psi == pytest.approx(theirs.psi, rel=1e-14)
    assert ours.poloidal_current == pytest.approx(theirs.fpol, rel=1e-14)
    assert ours.boundary == pytest.approx(np.c_[theirs.rbdry, theirs.zbdry], rel=1e-14)


@needs_shared
@pytest.mark.parametrize(
    "name", ["cmod", "compass", "compass-u", "diiid", "nstx-u", "sparc", "tcv-44826"]
)
def test_real_tokamaks_match_their_references(name):
    solution = apfos.solve(SHARED / "cases" / f"tokamak-{name}.toml")
    table = np.loadtxt(SHARED / "cases" / f"tokamak-{name}.csv", delimiter=",", skiprows=1)
    assert relative(solution(table[:, :2]), table[:, 2]) < 2e-4
    assert (solution.status, solution.summary["warnings"]) == ("converged", [])


@needs_shared
def test_the_real_file_in_webers_is_converted(caplog):
    equilibrium = read_geqdsk(SHARED / "data" / "tcv-65402.geqdsk")
    assert equilibrium.psi_axis == pytest.approx(0.11175064 / (2 * np.pi))
    assert "converted" in caplog.text


@pytest.mark.parametrize(
    ("r", "z", "whole"),
    [
        ([1, 2.3, 2.3, 1], [0, -1, 1, 0], True),
        ([0, 0, 1, 2.3, 2.3, 1, 0], [0, 0, 0, -1, 1, 0, 0], True),
        ([1, 2.3, 2.3, 2.3, 2.3, 1], [0, -1, 0.5, 0.4, 1, 0], True),
        ([1, 2.3, 1, 2.3], [-1, 1, 1, -1], False),
        ([1], [0], False),
    ],
    ids=["closed", "padded", "doubled back", "crossed", "one point"],
)
def test_the_limiter_becomes_a_simple_polygon_or_none(r, z, whole, read):
    wall = read(written(rlim=r, zlim=z)).wall
    assert bool(len(wall)) == whole
    if whole:
        assert shapely.is_valid(shape := shapely.Polygon(wall))
        assert shape.area == pytest.approx(1.3)


def test_a_limiter_that_is_cut_short_is_no_wall(read):
    turn = np.linspace(0, 2 * np.pi, 41)
    text = written(rlim=1.6 + 0.7 * np.cos(turn), zlim=np.sin(turn))
    assert len(read(text).wall) >= 40
    assert len(read("\n".join(text.splitlines()[:-3])).wall) == 0


@needs_shared
@pytest.mark.parametrize("name", ["cmod", "compass", "diiid", "nstx-u", "tcv-44826"])
def test_a_real_wall_holds_the_plasma(name):
    equilibrium = read_geqdsk(SHARED / f"data/{name}.geqdsk")
    inside = FluxSurface(equilibrium, 0.9).to_points(np.c_[np.ones(50), np.arange(50) / 50])
    assert shapely.is_valid(wall := shapely.Polygon(equilibrium.wall))
    assert shapely.contains_xy(wall, *inside.T).all()
