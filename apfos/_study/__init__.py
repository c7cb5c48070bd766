"""Turns problems into the tasks of a study, and their rows into its result."""
