"""What the released commit saved and documented still works."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import apfos

STORED = Path(__file__).parents[1] / "stored_runs"


@pytest.mark.torch
def test_a_released_checkpoint_resumes(tmp_path):
    saved = shutil.copy(STORED / "checkpoint.npz", tmp_path)
    losses = np.load(saved)["history.loss"]
    problem = apfos.load(STORED / "network.toml", {"solver.max_iterations": 8})
    resumed = apfos.solve(problem, checkpoint=saved, resume=True)
    assert (resumed.history["loss"][:6] == losses).all()
    assert resumed.history["loss"] == pytest.approx(apfos.solve(problem).history["loss"], rel=1e-6)


def test_a_released_journal_is_reused(tmp_path):
    shutil.copy(STORED / "journal.jsonl", tmp_path)
    rows = [
        json.loads(line)["row"]
        for line in (STORED / "journal.jsonl").read_text().split("\n")
        if line.strip()
    ]
    study = apfos.study(STORED / "study.toml", out=tmp_path, workers=1)
    assert sorted(study.runs["seconds"]) == sorted(row["seconds"] for row in rows)


@pytest.mark.parametrize("kind", ["aligned", "transient", "periodic", "profile"])
def test_a_released_result_of_each_newer_kind_opens(kind):
    result = apfos.load_result(STORED / kind)
    table = np.loadtxt(STORED / kind / "values.csv", delimiter=",", skiprows=1)
    points, phi, flux = table[:, :-3], table[:, -3], table[:, -2:]
    assert result(points) == pytest.approx(phi, rel=1e-10)
    assert result.heat_flux(points) == pytest.approx(flux, abs=1e-10)
    assert result.status == "converged"


def test_a_released_checkpoint_of_a_transient_resumes(tmp_path):
    saved, lines = shutil.copy(STORED / "transient.sqlite", tmp_path), []
    problem = STORED / "transient.toml"
    solution = apfos.solve(problem, checkpoint=saved, resume=True, progress=lines.append)
    assert "step 2," in lines[0]
    assert solution.status == "converged"
    assert solution([0.5, 0.5, 0.2]) == pytest.approx(np.exp(-0.2 * np.pi**2), rel=1e-3)
