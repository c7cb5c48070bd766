"""Recovers ε from observations."""
