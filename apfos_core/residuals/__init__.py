"""Residual specs and the least-squares functionals made from them."""
