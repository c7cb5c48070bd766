"""Identification on the deep network."""
