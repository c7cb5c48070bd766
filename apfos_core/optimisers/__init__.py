"""Optimisers, written once for every backend. Only scalars and small vectors reach the host."""
