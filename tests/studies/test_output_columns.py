"""Outputs, strike points and kept solutions in a study."""

import shutil

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import apfos
from apfos_studies.outputs import strike_points_table
from problems import SQUARE


@pytest.fixture(scope="module")
def client():
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as own:
        yield own


def slab(**study):
    """φ = power x (1 − x)/2."""
    return apfos.Problem(
        domain=SQUARE,
        field={"B": [0, 1]},
        parameters={"power": 1},
        equation={"epsilon": 1e-6, "source": "power"},
        boundary={"default": {"inflow": 0}, "x_min": {"value": 0}, "x_max": {"value": 0}},
        outputs={"top": {"maximum": "phi"}, "seconds": {"integral": "load", "face": "x_max"}},
        study={"sweep": {"parameters.power": [8, 2, "nonsense"]}} | study,
    )


def test_outputs_are_columns_and_panels(client, tmp_path):
    study = apfos.study(slab(), client=client, out=tmp_path)
    for table in (study.runs, study.summary, pd.read_csv(tmp_path / "summary.csv")):
        assert np.allclose(table["top"], [1, 0.25, np.nan], equal_nan=True)
        assert np.allclose(table["outputs.seconds"][:2], [4, 1])
        assert (table["top_error"][:2] < 1e-5).all()
    assert [each.get_title() for each in study.plot().axes] == ["top", "outputs.seconds"]


def test_solutions_are_kept_and_made_again_if_deleted(client, tmp_path):
    problem = slab(keep_solutions=True, sweep={"parameters.power": [8]})
    folder = tmp_path / apfos.study(problem, client=client, out=tmp_path).runs["solution"][0]
    assert apfos.load_result(folder)([0.5, 0.5]) == pytest.approx(1)
    assert apfos.study(problem, client=client, out=tmp_path).reused == 1
    shutil.rmtree(folder)
    assert apfos.study(problem, client=client, out=tmp_path).reused == 0
    with pytest.raises(apfos.InputError, match="keep_solutions: it needs a folder"):
        apfos.study(problem, client=client)


def test_strike_points_have_a_row_each():
    rows = [{"a": 1, "repeat": 0, "strike_points": [{"power": 3}, {"power": 4}]}, {"a": 2}]
    table = strike_points_table(rows, ["a"])
    assert table.to_dict("list") == {
        "a": [1, 1],
        "repeat": [0, 0],
        "strike": [0, 1],
        "power": [3, 4],
    }
