"""The test problems of Li and Yang, arXiv:2104.05337, and an island."""

import apfos

_SHAPES = {"case 1": (0, 1), "case 2": (2, 1), "case 3": (10, 2)}


def paper_case(name, epsilon):
    """Cases 1 to 3 of Setup I, or "setup II", at the default tolerance."""
    settings = {"equation.epsilon": epsilon, "solver": None}
    if name == "setup II":
        return apfos.example("cube").updated(settings)
    theta, m = _SHAPES[name]
    psi = f"pi*x + {theta}*(x^2 - x)*cos({m}*pi*z)"
    return apfos.example("curved").updated(
        settings | {"field.psi": psi, "exact.limit": f"sin(2*({psi}))"}
    )


def observed(problem, count, noise, seed=0, free=False):
    settings = {"observations.synthetic": {"count": count, "noise": noise, "seed": seed}}
    return problem.updated(settings | ({"boundary.default": "free"} if free else {}))
