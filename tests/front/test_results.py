import errno
import json

import numpy as np
import pandas as pd
import pytest

import apfos
from problems import COLD, SQUARE, points_in, relative, solve_to


@pytest.fixture(scope="module")
def solution():
    return apfos.solve(apfos.example("curved"))


def test_a_solution_keeps_the_shape_of_its_points(solution):
    grid = np.random.default_rng(0).random((3, 4, 2))
    assert solution(grid).shape == (3, 4)
    assert solution.heat_flux(grid).shape == (3, 4, 2)
    assert solution(np.empty((0, 2))).shape == (0,)
    assert solution(pd.DataFrame({"z": [0.1], "x": [0.7]})) == solution([0.7, 0.1])


@pytest.mark.parametrize(
    ("points", "cause"),
    [([[0.5, 1.01]], "outside the domain"), ([[0.5, np.nan]], "not finite"), ([1, 2, 3], "shape")],
)
def test_a_solution_never_extrapolates(solution, points, cause):
    with pytest.raises(apfos.InputError, match=cause):
        solution(points)


def test_callables_give_the_formulas_answer_and_save_without_them(solution, tmp_path):
    def psi(x, z):
        return np.pi * x + 2 * (x**2 - x) * np.cos(np.pi * z)

    settings = {"field.psi": psi, "equation.conductivity": lambda points: np.ones(len(points))}
    solve_to(solution.problem, 1e-6, **settings).save(tmp_path)
    saved, points = apfos.load_result(tmp_path), points_in(solution, [0, 0], [1, 1])
    assert relative(saved(points), solution(points)) < 1e-6
    assert relative(saved.heat_flux(points), solution.heat_flux(points)) < 1e-4
    with pytest.raises(apfos.InputError, match="was a Python callable"):
        apfos.solve(tmp_path / "problem.toml")


@pytest.mark.parametrize(
    ("source", "cause"), [(lambda x, z: np.ones(3), "one real number"), (lambda: 1, "must take")]
)
def test_a_bad_callable_names_its_key(source, cause):
    equation = {"epsilon": 1, "source": source}
    problem = apfos.Problem(domain=SQUARE, field={"B": [0, 1]}, equation=equation, boundary=COLD)
    with pytest.raises(apfos.InputError, match=f"equation.source: .*{cause}"):
        apfos.solve(problem)


def test_a_saved_result_is_the_same_and_can_be_rerun(solution, tmp_path):
    solution.save(tmp_path)
    saved, points = apfos.load_result(tmp_path), points_in(solution, [0, 0], [1, 1])
    assert (saved(points) == solution(points)).all()
    assert (saved.heat_flux(points) == solution.heat_flux(points)).all()
    assert saved.summary == solution.summary
    assert apfos.load(tmp_path / "problem.toml") == solution.problem


def test_saving_keeps_the_users_own_files(solution, tmp_path):
    (tmp_path / "problem.toml").write_text("mine")
    with pytest.raises(apfos.InputError, match="would overwrite"):
        solution.save(tmp_path)
    (tmp_path / "problem.toml").rename(tmp_path / "mine.toml")
    solution.save(tmp_path)
    solution.save(tmp_path)
    assert (tmp_path / "mine.toml").read_text() == "mine"


def test_a_full_disk_leaves_the_earlier_result_whole(solution, tmp_path, monkeypatch):
    solution.save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    room = iter([True, True, False])

    def fsync(_):
        if not next(room):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    with pytest.raises(apfos.InputError, match="No space left"):
        solve_to(solution.problem, 1e-2).save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_damaged_or_newer_result_says_so(solution, tmp_path):
    with pytest.raises(apfos.InputError, match="there is no result"):
        apfos.load_result(tmp_path)
    solution.save(tmp_path)
    whole = (tmp_path / "result.npz").read_bytes()
    for damaged in (b"", whole[:-100], whole[:5000] + bytes(50) + whole[5050:]):
        (tmp_path / "result.npz").write_bytes(damaged)
        with pytest.raises(apfos.InputError, match="damaged"):
            apfos.load_result(tmp_path)
    np.savez(tmp_path / "result.npz", manifest=json.dumps({"apfos_format": 99}))
    with pytest.raises(apfos.InputError, match="newer apfos"):
        apfos.load_result(tmp_path)
