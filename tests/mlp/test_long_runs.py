"""Checkpoints, Ctrl-C, the history and saved results."""

import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tomli_w

import apfos
from apfos._spec.section import as_tables
from networks import gentle, small, train

POINTS = np.array([[0.2, 0.7], [0.9, 0.1]])
STAGES = [
    {"optimiser": "adam", "iterations": 6},
    {"optimiser": "lbfgs", "iterations": 6},
    {"optimiser": "lm", "iterations": 6},
]


def failing_at(iteration, error):
    def progress(line):
        if line.startswith(f"iteration {iteration},"):
            raise error

    return progress


@pytest.mark.parametrize("iteration", [3, 6, 9, 15])
def test_a_crashed_run_resumes_to_the_same_bits(iteration, tmp_path):
    problem, path = small(stages=STAGES, checkpoint_seconds=1e-9), tmp_path / "state.npz"
    with pytest.raises(MemoryError):
        apfos.solve(problem, checkpoint=path, progress=failing_at(iteration, MemoryError))
    lines = []
    resumed = apfos.solve(problem, checkpoint=path, resume=True, progress=lines.append)
    whole = apfos.solve(problem)
    assert lines[0].startswith(f"iteration {iteration + 1},")
    np.testing.assert_array_equal(resumed(POINTS), whole(POINTS))
    np.testing.assert_array_equal(resumed.history["loss"], whole.history["loss"])


def test_an_interrupt_returns_the_best_state_and_not_the_last():
    problem = small(stages=[{"optimiser": "adam", "learning_rate": 0.5}])
    solution = apfos.solve(problem, progress=failing_at(8, KeyboardInterrupt))
    losses = solution.history["loss"]
    assert solution.status == "interrupted"
    assert solution.summary["loss"] == losses.min() < losses[-1]


def test_a_failed_write_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "state.npz"
    apfos.solve(small(max_iterations=2), checkpoint=path)
    before = path.read_bytes()

    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full)
    solution = apfos.solve(small(max_iterations=4), checkpoint=path, resume=True)
    assert path.read_bytes() == before
    assert any("could not be saved" in each for each in solution.summary["warnings"])


@pytest.mark.parametrize(
    ("problem", "resume", "message"),
    [
        (small(), False, "unfinished run; add --resume"),
        (small(width=9), True, "network of another size"),
        (small(optimiser="adam"), True, "other optimisers"),
        (small(gentle(0.5)), True, "another problem"),
        (gentle(), True, "spectral model keeps no checkpoint"),
    ],
)
def test_a_checkpoint_is_not_misused(problem, resume, message, tmp_path):
    path = tmp_path / "state.npz"
    apfos.solve(small(), checkpoint=path, progress=failing_at(5, KeyboardInterrupt))
    before = path.read_bytes()
    with pytest.raises(apfos.InputError, match=message):
        apfos.solve(problem, checkpoint=path, resume=resume)
    assert path.read_bytes() == before


def test_resuming_needs_a_sound_checkpoint(tmp_path):
    path = tmp_path / "state.npz"
    with pytest.raises(apfos.InputError, match="give its --out DIR"):
        apfos.solve(small(), resume=True)
    with pytest.raises(apfos.InputError, match="no checkpoint to resume"):
        apfos.solve(small(), checkpoint=path, resume=True)
    path.write_text("someone's notes")
    for resume in (True, False):
        with pytest.raises(apfos.InputError, match="damaged, or is not a checkpoint"):
            apfos.solve(small(), checkpoint=path, resume=resume)


def test_the_history_is_saved_plotted_and_read_back(tmp_path):
    solution = train(stages=STAGES)
    solution.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "history.csv").read_text().splitlines()))
    assert [row["optimiser"] for row in rows] == ["adam"] * 7 + ["lbfgs"] * 6 + ["lm"] * 6
    assert float(rows[-1]["loss"]) == solution.summary["loss"]
    assert (tmp_path / "history.png").read_bytes().startswith(b"\x89PNG")
    again = apfos.load_result(tmp_path)
    np.testing.assert_array_equal(again.history["loss"], solution.history["loss"])
    np.testing.assert_array_equal(again.heat_flux(POINTS), solution.heat_flux(POINTS))


@pytest.mark.skipif(os.name != "posix", reason="it sends a POSIX signal")
def test_ctrl_c_saves_and_resume_carries_on(tmp_path):
    file, out = tmp_path / "problem.toml", tmp_path / "out"
    endless = small(optimiser="lbfgs", tolerance=1e-12, checkpoint_seconds=0.01)
    file.write_text(tomli_w.dumps(as_tables(endless)))
    command = [sys.executable, "-m", "apfos", "solve", file, "--out", out, "--json"]

    def heed_interrupts():  # A shell's background jobs ignore them.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=heed_interrupts) as run:
        while run.poll() is None and not (out / "checkpoint.npz").exists():
            time.sleep(0.01)
        run.send_signal(signal.SIGINT)
        first = json.loads(run.communicate()[0])
    assert (run.returncode, first["status"]) == (3, "interrupted")
    assert apfos.load_result(out).summary == first

    limit = first["iterations"] + 5
    more = ["--resume", "--set", f"solver.max_iterations={limit}"]
    second = json.loads(subprocess.run([*command, *more], capture_output=True).stdout)
    assert (second["status"], second["iterations"]) == ("max_iterations", limit)
    assert second["loss"] < first["loss"]


@pytest.mark.torch
@pytest.mark.tensorflow
def test_work_moves_between_backends(tmp_path):
    path = tmp_path / "state.npz"
    apfos.solve(small(backend="torch", max_iterations=4), checkpoint=path)
    moved = apfos.solve(small(backend="tensorflow", max_iterations=8), checkpoint=path, resume=True)
    np.testing.assert_allclose(
        moved(POINTS), train(backend="torch", max_iterations=8)(POINTS), 1e-8
    )

    moved.save(tmp_path / "out")
    script = (
        "import sys, apfos; print(apfos.load_result(sys.argv[1])([0.2, 0.7]));"
        "assert not {'torch', 'tensorflow'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "out"])
    assert float(printed) == moved([0.2, 0.7])
