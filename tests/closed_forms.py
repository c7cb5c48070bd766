"""Holds outputs to their closed forms."""

import apfos

CENTRE = {"value": "phi", "at": {"x": 0.5, "z": 0.5}}


def checked(problem, status="converged", **cases):
    """Solve with these outputs. Each comes with its true figures and the most it may claim."""
    solution = apfos.solve(problem.updated({"outputs": {k: each[0] for k, each in cases.items()}}))
    assert solution.status == status
    for name, (output, truth, most) in cases.items():
        entry, figures = (
            solution.outputs[name],
            truth if isinstance(truth, dict) else {"value": truth},
        )
        assert max(abs(entry[key] - each) for key, each in figures.items()) <= 3 * entry["error"], (
            name
        )
        assert entry["error"] <= most, name
        if "tolerance" in output and status == "converged":
            assert entry["error"] <= output["tolerance"] * max(abs(entry[key]) for key in figures)
    return solution
