import numpy as np
import pandas as pd
import pytest

import apfos
from apfos._spec.build import build
from apfos_core.engines.spectral.discretisation import SpectralDiscretisation
from apfos_core.geometries.polynomials import Space
from apfos_core.registry import open_backend
from apfos_core.residuals.catalogue import formulate
from apfos_inverse.duplicates import repeats
from apfos_inverse.forward_map import Design, ForwardMap
from apfos_inverse.observations import Measurements, as_wave
from apfos_inverse.unknowns import Unknowns

PROBLEM = apfos.example("fit").updated({"observations": None})


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    points = generator.random((60, 2))
    values = apfos.solve(PROBLEM)(points) + 1e-3 * generator.standard_normal(60)
    return pd.DataFrame({"x": points[:, 0], "z": points[:, 1], "phi": values, "error": 1e-3})


@pytest.fixture(scope="module")
def clean(data):
    return apfos.identify(PROBLEM, data)


def test_an_untidy_file_gives_the_clean_result(data, clean, tmp_path):
    strays = pd.DataFrame({"x": [0.5, 7, None], "z": 0.5, "phi": [None, 1, 1], "error": 1.0})
    table = pd.concat([data, strays]).rename(columns={"phi": "Te (eV)", "error": "dTe"})
    table.to_csv(tmp_path / "t.csv", sep=";", decimal=",", encoding="utf-16")
    observations = {"file": tmp_path / "t.csv", "columns": {"phi": "te", "error": "dTe"}}
    problem = PROBLEM.updated({"observations": observations})

    with pytest.raises(apfos.InputError, match=r"row 63: outside the domain.*units.*drop_outside"):
        apfos.identify(problem)
    fit = apfos.identify(problem.updated({"observations.drop_outside": True}))
    assert fit.interval == pytest.approx(clean.interval, rel=1e-9)
    assert fit.summary["observations"] == {"used": 60, "missing": 2, "outside": 1, "outliers": 0}
    assert fit.summary["warnings"][0] == "rows 62, 64 dropped for a missing value"


def test_a_saved_fit_holds_its_observations(clean, tmp_path):
    clean.save(tmp_path)
    assert apfos.load_result(tmp_path).summary == clean.summary
    assert apfos.identify(tmp_path / "problem.toml").interval == pytest.approx(
        clean.interval, rel=1e-9
    )


@pytest.mark.parametrize(
    ("settings", "change", "cause"),
    [
        ({}, lambda data: None, "a fit needs some"),
        ({}, lambda data: data.head(1), "needs 2 or more"),
        ({}, lambda data: data.assign(error=0.0), "must be above zero"),
        ({}, lambda data: data.assign(phi=np.nan), "no row is both complete"),
        ({"observations.columns.ph": "T"}, lambda data: data, "did you mean 'phi'"),
        ({"observations.columns.error": "dT"}, lambda data: data, "no column 'dT'"),
        ({"observations.columns.x": "z"}, lambda data: data, "name the same column"),
        ({"fit.factor": "source", "equation.source": 0}, lambda data: data, "no heat put in"),
        (
            {"fit.factor": "conductivity", "boundary.x_min": {"transfer": 1, "ambient": 0}},
            lambda data: data,
            "beside the transfer",
        ),
        (
            {"boundary.default": "free", "observations.synthetic.count": 9},
            lambda data: None,
            r"add an \[exact\] table",
        ),
    ],
)
def test_bad_requests_name_their_cause(data, settings, change, cause):
    with pytest.raises(apfos.InputError, match=cause):
        apfos.identify(PROBLEM.updated(settings), change(data))


def test_many_rows_fold_into_few_with_the_same_misfit():
    generator, count = np.random.default_rng(0), 30_000
    formulation = formulate(build(PROBLEM).equation)
    space = Space(formulation.equation.geometry.axes, (6, 6))
    observations = Measurements(generator.random((count, 2)), *(1 + generator.random((2, count))))
    unknowns = Unknowns.first(formulation.equation, observations, None)
    on = SpectralDiscretisation(formulation.geometry, space, open_backend("numpy"), 1)
    design = Design(observations, np.ones(count), ForwardMap(formulation, unknowns, on))
    coefficients = generator.standard_normal(space.size)

    assert len(design.data) == space.size + 1
    folded = np.linalg.norm(design.matrix @ coefficients - design.data)
    assert folded == pytest.approx(np.linalg.norm(design.misfits(coefficients)), rel=1e-12)


def test_rows_that_are_repeated_whole_count_once(data, clean, tmp_path):
    thrice = pd.concat([data] * 3)
    thrice.to_csv(tmp_path / "thrice.csv")
    data.to_csv(tmp_path / "once.csv")
    data[:10].to_csv(tmp_path / "part.csv")
    files = [{"file": tmp_path / name} for name in ("part.csv", "once.csv", "once.csv")]
    fits = [
        (120, apfos.identify(PROBLEM, thrice)),
        (120, apfos.identify(PROBLEM.updated({"observations.file": tmp_path / "thrice.csv"}))),
        (70, apfos.identify(PROBLEM.updated({"observations.files": files}))),
    ]
    for repeated, fit in fits:
        assert fit.interval == pytest.approx(clean.interval, rel=1e-6)
        counts = fit.summary["observations"]
        assert (counts["used"], counts["repeated"]) == (60, repeated)
        assert "repeating an earlier row" in fit.summary["warnings"][0]


def test_repeats_may_be_kept_and_a_second_reading_is_no_repeat(data, clean):
    kept = apfos.identify(
        PROBLEM.updated({"observations.keep_repeats": True}), pd.concat([data] * 4)
    )
    assert np.ptp(kept.interval) == pytest.approx(np.ptp(clean.interval) / 2, rel=0.02)
    again = apfos.identify(PROBLEM, pd.concat([data, data.assign(phi=data.phi + 1e-9)]))
    assert again.summary["observations"]["used"] == 120


def test_a_wave_repeats_only_if_its_amplitude_and_phase_both_do():
    points, ones = np.zeros((4, 2)), np.ones(4)
    wave = as_wave(
        points, np.array([1.0, 2, 1, 1]), np.array([0.1, 0.1, 0.2, 0.1]), (ones, ones), 1
    )
    assert repeats([wave])[0].tolist() == [False, False, False, True] * 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"error": 1e-200}, "an error of 1e-200 is lost in round-off"),
        ({"error": np.append(1e-20, np.full(59, 1e-3))}, "row 0: an error of 1e-20"),
        ({"error": 1e200}, "no row says anything"),
        ({"phi": np.append(np.ones(59), 1e200)}, "row 59: a value of 1e.200 is too large"),
        ({"phi": 1e-200, "error": np.nan}, "too small to fit"),
    ],
)
def test_numbers_whose_squares_overflow_are_refused(change, cause, data):
    with pytest.raises(apfos.InputError, match=cause):
        apfos.identify(PROBLEM, data.assign(**change))


@pytest.mark.parametrize("unit", [1e-90, 1e90])
def test_the_unit_of_phi_does_not_matter_within_that_range(unit, data):
    def interval(scale):
        settings = {"equation.source": scale, "exact": None, "boundary": {"default": {"value": 0}}}
        problem = PROBLEM.updated(settings)
        return apfos.identify(problem, data.assign(phi=scale * phi, error=scale * 1e-5)).interval

    unscaled = {"equation.source": 1, "exact": None, "boundary": {"default": {"value": 0}}}
    phi = apfos.solve(PROBLEM.updated(unscaled))(data[["x", "z"]])
    assert interval(unit) == pytest.approx(interval(1), rel=1e-4)
