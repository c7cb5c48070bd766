"""Domains. Each is the image of the unit square or cube under a smooth chart."""
