"""Scalar functions of position: formulas, NumPy callables and splines."""
