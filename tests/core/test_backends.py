import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import apfos
from apfos.conformance.arrays import problem_on
from apfos_core.backend import Backend
from apfos_core.registry import open_backend
from problems import points_in, relative, solve_to

FRAMEWORKS = [
    pytest.param("torch", marks=pytest.mark.torch),
    pytest.param("tensorflow", marks=pytest.mark.tensorflow),
]


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


@pytest.mark.parametrize("name", ["curved", "tokamak", "cube"])
@pytest.mark.parametrize("backend", FRAMEWORKS)
def test_a_framework_gives_numpys_answer_with_its_own_linear_algebra(backend, name, monkeypatch):
    tolerance = 0.1 if name == "cube" else 1e-6
    reference = solve_to(apfos.example(name), tolerance)
    monkeypatch.delattr("numpy.linalg.cholesky")
    monkeypatch.delattr("scipy.linalg.lapack.dpotrf")
    solution = solve_to(apfos.example(name), tolerance, **{"solver.backend": backend})
    points = points_in(solution, *solution._geometry.bounds)

    assert solution.summary["backend"] == backend
    assert relative(solution(points), reference(points)) < 1e-3 * tolerance


@pytest.mark.parametrize("backend", FRAMEWORKS)
@pytest.mark.parametrize("basis", ["aligned", "modes", "global", "patches"])
@pytest.mark.parametrize("as_on_a_gpu", [False, True])
def test_a_framework_does_the_work_of_each_basis(backend, basis, as_on_a_gpu, monkeypatch):
    problem = problem_on(basis)
    reference = solve_to(problem, 1e-4)
    monkeypatch.delattr("scipy.linalg.lapack.dpotrf")
    monkeypatch.delattr(Backend, "inverse_cholesky")
    if as_on_a_gpu:
        monkeypatch.delattr(type(open_backend(backend)), "without_gradients")
        monkeypatch.delattr(Backend, "group_sums")
    solution = solve_to(problem, 1e-4, **{"solver.backend": backend})
    points = points_in(solution, *solution._geometry.bounds)

    assert (solution.summary["backend"], solution.summary["basis"]) == (backend, basis)
    assert relative(solution(points), reference(points)) < 1e-6


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_a_framework_on_the_cpu_takes_the_large_products_alone(name, monkeypatch):
    framework, shapes = open_backend(name, "cpu"), []
    fetch, backend = framework.to_numpy, framework.without_gradients()
    monkeypatch.setattr(framework, "to_numpy", lambda x: shapes.append(tuple(x.shape)) or fetch(x))
    host = np.random.default_rng(0).normal(size=(2, 300, 200))
    tensor = backend.concatenate([backend.asarray(host[:1]), backend.asarray(host[1:])], 0)
    columns = backend.transpose(tensor, (0, 2, 1))
    large, small = (1 * columns[:, ::-1]) @ tensor, columns[0, :20] @ tensor[0]
    assert shapes == [(2, 200, 200)]
    assert relative(backend.to_numpy(large), host.swapaxes(1, 2)[:, ::-1] @ host) < 1e-14
    assert relative(backend.to_numpy(small), host[0].T[:20] @ host[0]) < 1e-14


@pytest.mark.parametrize("backend", FRAMEWORKS)
def test_a_framework_gives_numpys_fit(backend):
    problem = apfos.example("fit").updated({"fit.factor": "source"})
    fit = apfos.identify(problem.updated({"solver.backend": backend}))
    assert fit.interval == pytest.approx(apfos.identify(problem).interval, rel=1e-5)


@pytest.mark.torch
@pytest.mark.tensorflow
@pytest.mark.parametrize(("basis", "tolerance"), [("global", 1e-9), ("patches", 1e-5)])
def test_both_frameworks_work_in_one_process(basis, tolerance):
    first, second = (
        solve_to(
            apfos.example("curved"), tolerance, **{"solver.backend": backend, "solver.basis": basis}
        )
        for backend in ("torch", "tensorflow")
    )
    points = points_in(first, [0, 0], [1, 1])
    assert relative(first(points), second(points)) < tolerance / 100


@pytest.mark.parametrize("backend", ["torch", "tensorflow"])
def test_a_missing_framework_is_an_error_with_the_install_command(backend):
    done = run_python(
        f"import sys, apfos; sys.modules['apfos_{backend}.backend'] = None\n"
        f"apfos.solve(apfos.example('curved').updated({{'solver.backend': '{backend}'}}))"
    )
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    (requirement,) = project["project"]["optional-dependencies"][backend]
    assert f'pip install "{requirement}"' in done.stderr.splitlines()[-1]


@pytest.mark.torch
@pytest.mark.tensorflow
def test_solving_on_numpy_imports_no_framework():
    done = run_python(
        "import sys, apfos; apfos.solve(apfos.example('curved'))\n"
        "print({'torch', 'tensorflow'} & set(sys.modules))"
    )
    assert done.stdout == "set()\n"
