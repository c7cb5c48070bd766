"""Numbers that are read off a solution: integrals, extremes and values at points."""
