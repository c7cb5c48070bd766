"""Prints the tables in docs/noise.md. Name some parts, or none for all.

Runs are stored under runs/noise, so that a second call carries on from the first.
"""

import time

from cases import observed, paper_case
from reporting import run_parts

import apfos
from apfos_studies.writers import as_markdown

NOISE = {"observations.synthetic.noise": [0.001, 0.01, 0.05, 0.2]}
COUNT = {"observations.synthetic.count": [30, 300, 3000]}
SHOWN = ["bias", "spread", "cramer_rao", "coverage", "identified", "upper_bound", "phi_error"]


def _study(name, problem, sweep, repeats=200):
    problem = problem.updated({"study": {"repeats": repeats, "sweep": sweep}})
    study = apfos.study(problem, out=name and f"runs/noise/{name}")
    table = study.summary.rename(columns=lambda key: key.rpartition(".")[2])
    keys = list(table.columns[: len(sweep)])
    print(as_markdown(table[[*keys, "converged", *SHOWN]]), flush=True)


def _case(name):
    return observed(paper_case(name, 1e-2), 3000, 0.01)


def headline():
    """Timed, so nothing is stored."""
    for free in (False, True):
        began = time.perf_counter()
        _study(None, observed(paper_case("case 2", 1e-2), 3000, 0.01, free=free), {})
        print(f"{time.perf_counter() - began:.0f} s\n")


def case_1():
    _study("case-1", _case("case 1"), NOISE | COUNT)


def case_2():
    _study("case-2", _case("case 2"), NOISE | COUNT)


def case_3():
    _study("case-3", _case("case 3"), NOISE | COUNT)


def island():
    problem = apfos.example("island").updated({"solver": None})
    _study("island", observed(problem, 3000, 0.01), NOISE | COUNT)


def below_the_noise():
    """An ε that no data can see."""
    problem = observed(paper_case("case 2", 1e-20), 300, 0.01)
    _study("tiny", problem, {"boundary.default": [{"value": 0}, "free"]})


def network():
    problem = observed(paper_case("case 2", 1e-2), 300, 0.01)
    problem = problem.updated({"solver": {"model": "mlp", "depth": 2, "max_iterations": 100}})
    sweep = {"solver.scheme": ["apfos", "non-ap"], "solver.backend": ["torch", "tensorflow"]}
    _study("network", problem, sweep, repeats=5)


if __name__ == "__main__":
    run_parts(headline, case_1, case_2, case_3, island, below_the_noise, network)
