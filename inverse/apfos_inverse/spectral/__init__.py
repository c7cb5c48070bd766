"""Identification on the spectral model."""
