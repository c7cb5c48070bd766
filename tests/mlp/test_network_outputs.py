"""A network's outputs are held against a spectral solve's."""

import numpy as np

from closed_forms import CENTRE, checked
from networks import small
from problems import SQUARE, manufactured


def test_it_trains_on_until_an_output_meets_its_tolerance():
    problem = manufactured(SQUARE, {"B": [0, 1]}, "sin(2*x)", 0, 1e-6)
    checked(
        small(problem, tolerance=3e-2),
        centre=(CENTRE | {"tolerance": 1e-3}, np.sin(1), 1),
        peak=({"maximum": "load", "face": "x_min"}, 2, 0.5),
    )
