"""The test problems of Li and Yang, arXiv:2104.05337."""

import apfos

_EXAMPLES = {"case 1": "straight", "case 2": "curved", "case 3": "closed", "setup II": "cube"}


def paper_case(name, epsilon):
    """At the default tolerance."""
    return apfos.example(_EXAMPLES[name]).updated({"equation.epsilon": epsilon, "solver": None})


def observed(problem, count, noise, seed=0, free=False):
    settings = {"observations.synthetic": {"count": count, "noise": noise, "seed": seed}}
    return problem.updated(settings | ({"boundary.default": "free"} if free else {}))
