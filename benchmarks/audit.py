"""What the audit adds to the time of a smooth solve: python audit.py

Each problem is solved with the audit and with one that objects to nothing, in turns. So the figure
includes any refinement that the audit asks for. Times are the least CPU times of five turns.
"""

import time
from unittest.mock import patch

from reporting import row

import apfos
from apfos_core.audit.examination import Audit, Doubt

SMOOTH = "straight", "curved", "closed", "cube", "tokamak", "chaos", "heat-wave", "pollution"
TURNS = 5


def seconds(name):
    problem = apfos.example(name)
    began = time.process_time()
    assert apfos.solve(problem).status == "converged"
    return time.process_time() - began


def both(name):
    with patch.object(Audit, "examine", return_value=Doubt()):
        without = seconds(name)
    return without, seconds(name)


if __name__ == "__main__":
    row("Example", "Without the audit, s", "With it, s", "Added")
    row(*["---"] * 4)
    for name in SMOOTH:
        without, audited = map(min, zip(*(both(name) for _ in range(TURNS)), strict=True))
        row(f"`{name}`", f"{without:.3f}", f"{audited:.3f}", f"{audited / without - 1:.0%}")
