"""Studies on real processes, all of them on loopback."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import apfos
from apfos._examples import example_text

STUDY = [
    sys.executable,
    "-m",
    "apfos",
    "study",
    "noise.toml",
    "--json",
    "--set",
    "study.repeats=12",
]
DASK = [sys.executable, "-m", "dask"]


@contextmanager
def running(command, folder):
    folder.mkdir(exist_ok=True)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, **quiet) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_rows(journal, count):
    deadline = time.monotonic() + 120
    while not journal.exists() or journal.read_text().count("\n") < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def table(folder):
    return pd.read_csv(folder / "runs.csv").drop(columns="seconds")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The study, killed part of the way through on local workers, and then run again."""
    home = tmp_path_factory.mktemp("home")
    (home / "noise.toml").write_text(
        example_text("noise").replace("1e-2", '1e-2\nconductivity = { table = "k.csv" }')
    )
    (home / "k.csv").write_text("x,k\n0,1\n1,1\n")
    command = [*STUDY, "--out", "local", "--workers", "1"]
    with running(command, home):
        wait_for_rows(home / "local/journal.jsonl", 3)
    done = subprocess.run(command, cwd=home, capture_output=True, text=True, check=True)
    (home / "printed.json").write_text(done.stdout)
    return home


def test_a_killed_study_resumes(home):
    printed = json.loads((home / "printed.json").read_text())
    assert 2 <= printed["reused"] < 36
    assert printed["statuses"] == {"converged": 36}
    assert [row["runs"] for row in printed["summary"]] == [12] * 3


def test_a_cluster_that_loses_a_worker_gives_the_same_table(home, tmp_path):
    port = free_port()
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    worker = [*DASK, "worker", address, "--nthreads", "1", "--no-nanny", *local]
    with (
        running([*DASK, "scheduler", "--port", str(port), *local], tmp_path / "scheduler"),
        running(worker, tmp_path / "first") as doomed,
        running(worker, tmp_path / "second"),
    ):
        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        with running([*STUDY, "--out", "remote", "--scheduler", address], home) as study:
            wait_for_rows(home / "remote/journal.jsonl", 4)
            doomed.kill()
            assert (home / "remote/journal.jsonl").read_text().count("\n") < 36
            assert study.wait(timeout=120) == 0
    pd.testing.assert_frame_equal(table(home / "remote"), table(home / "local"), check_exact=True)


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import apfos\n"
        "problem = apfos.example('straight').updated({'study': {'repeats': 1}})\n"
        "print(apfos.study(problem).runs['status'][0])\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, timeout=120
    )
    assert (done.stdout, done.stderr) == (b"converged\n", b"")


def test_an_absent_scheduler_is_an_error(monkeypatch):
    monkeypatch.setattr("apfos_studies.cluster._SECONDS_TO_CONNECT", 0.2)
    with pytest.raises(apfos.InputError, match="no Dask scheduler answers"):
        apfos.study(apfos.example("noise"), scheduler=f"tcp://127.0.0.1:{free_port()}")


def test_a_cluster_serves_as_a_client_and_stays_open():
    problem = apfos.example("straight").updated({"study.sweep": {"equation.epsilon": [1e-2]}})
    local = {"n_workers": 1, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", protocol="tcp", **local) as cluster:
        for _ in range(2):
            assert list(apfos.study(problem, client=cluster).runs["status"]) == ["converged"]
    with pytest.raises(apfos.InputError, match="closed"):
        apfos.study(problem, client=cluster)


@pytest.mark.parametrize(
    "wrong", [{"client": "a name"}, {"client": 4}, {"scheduler": 4}, {"workers": "2"}]
)
def test_a_wrong_object_for_a_cluster_is_refused(wrong):
    with pytest.raises(apfos.InputError, match=f"{next(iter(wrong))}: "):
        apfos.study(apfos.example("noise"), **wrong)
