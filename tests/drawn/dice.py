"""The random choices that all families make in the same way."""

import numpy as np


class Dice:
    """Seeded choices. Numbers have three digits, so that a drawn problem is easy to read."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def chance(self, probability):
        return bool(self.random.random() < probability)

    def whole(self, low, high):
        """A whole number, with both ends included."""
        return int(self.random.integers(low, high + 1))

    def between(self, low, high):
        return rounded(self.random.uniform(low, high))

    def scale(self, low, high):
        """A positive number whose logarithm is uniform."""
        return rounded(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def decade(self, first, last):
        """A power of ten, from 10^-first down to 10^-last."""
        return float(f"1e-{self.whole(first, last)}")

    def epsilon(self):
        """An anisotropy from 1 to 1e-12, or the limit."""
        return 0.0 if self.chance(0.08) else self.decade(0, 12)

    def order(self, highest):
        """The order of a harmonic. Half the draws favour low orders, and half favour none."""
        return self.whole(1, highest) if self.chance(0.5) else round(self.scale(1, highest))

    def share(self, tolerance, most):
        """A feature's share of φ, from just above the tolerance up to `most`."""
        least = min(5 * tolerance, most)
        return self.scale(
            *self.pick((least, min(4 * least, most)), (least, most), (most / 5, most))
        )


def rounded(number):
    return float(f"{number:.3g}")
