"""Magnetic fields. Only their direction enters the equation."""
