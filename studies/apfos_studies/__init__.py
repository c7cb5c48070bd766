"""Sweeps, noise studies and the paper's tables. It runs tasks, and knows no problem file."""
