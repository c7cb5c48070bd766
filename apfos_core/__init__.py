"""Geometries, fields, residual specs, functionals and models. Knows no backend."""
