"""The figures of an output for a whole solution: steady, transient or periodic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from apfos_core.arrays import Array
from apfos_core.functionals.gauge import Gauge
from apfos_core.functionals.meter import Measured, Meter
from apfos_core.residuals.temperature import Temperature

# Times in a period. The output is nearly a pure wave, so the half of them shows what they miss.
_IN_A_PERIOD = 12
# An extreme in time is sought round so many of the trace's peaks, in at most so many steps each.
_PEAKS, _MOST_STEPS = 3, 12


@dataclass(frozen=True)
class Reading:
    """An output's `figures` by name, and the measurements that are their `parts`.

    `error` is that of the rules and the searches alone, in the worst of the figures.
    """

    figures: dict[str, float]
    parts: list[Measured]
    error: float

    @property
    def size(self) -> float:
        """What a relative tolerance is a share of: the largest figure, other than a phase."""
        return max(abs(each) for name, each in self.figures.items() if name != "phase")

    def gauges_of(self, figure: str) -> list[tuple[float, Gauge]]:
        """Gauges with weights, whose sum changes as that figure does, to first order."""
        gauges = [each.gauge for each in self.parts]
        if "phase" not in self.figures:
            return [(1.0, gauges[list(self.figures).index(figure)])]
        angles = 2 * np.pi * np.arange(len(gauges)) / len(gauges) - self.figures["phase"]
        weights = {
            "value": np.ones(len(gauges)),
            "amplitude": 2 * np.cos(angles),
            "phase": 2 * np.sin(angles) / (self.figures["amplitude"] or np.inf),
        }
        return list(zip((weights[figure] / len(gauges)).tolist(), gauges, strict=True))


def read(meter: Meter, temperature: Temperature, times: Array | None) -> Reading:
    """Read an output. A transient needs `times` that follow its course, from 0 to its end."""
    if frequency := temperature.formulation.equation.frequency:
        return _over_a_period(meter, temperature, frequency)
    if times is not None:
        return _over_a_run(meter, temperature, times)
    found = meter.measure(temperature)
    return Reading({"value": found.value}, [found], found.error)


def trace(meter: Meter, temperature: Temperature, times: Array) -> list[Measured]:
    """The output at each time. Errors count against its largest value, which need not come last."""
    found, size = dict[int, Measured](), 0.0
    for k in dict.fromkeys([len(times) - 1, len(times) // 2, *range(len(times))]):
        found[k] = meter.measure(temperature, float(times[k]), size)
        size = max(size, abs(found[k].value))
    return [found[k] for k in range(len(times))]


def _over_a_period(meter: Meter, temperature: Temperature, frequency: float) -> Reading:
    """The mean and the first harmonic, as value + amplitude cos(2π frequency t − phase)."""
    parts = trace(meter, temperature, np.arange(_IN_A_PERIOD) / _IN_A_PERIOD / frequency)
    values = np.array([each.value for each in parts])
    series = np.fft.rfft(values, norm="forward")
    figures = {
        "value": float(series[0].real),
        "amplitude": float(2 * abs(series[1])),
        "phase": float(-np.angle(series[1])),
    }
    aliased = float(np.abs(series[-2:]).sum())
    return Reading(figures, parts, aliased + max(each.error for each in parts))


def _over_a_run(meter: Meter, temperature: Temperature, times: Array) -> Reading:
    found = trace(meter, temperature, times)
    known = dict(zip(times.tolist(), found, strict=True))
    size = max(abs(each.value) for each in found)

    @cache
    def at(time: float) -> Measured:
        return known.get(time) or meter.measure(temperature, time, size)

    parts, error = [found[-1]], found[-1].error
    for sign in (1.0, -1.0):
        heights = np.pad([sign * each.value for each in found], 1, constant_values=-np.inf)
        peaks = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:]))
        # A peak may rise between the times by about as much as the trace falls beside it.
        beside = np.pad(heights[1:-1], 1, mode="reflect")
        hopes = 2 * beside[1:-1] - np.minimum(beside[:-2], beside[2:])
        peaks = peaks[hopes[peaks] >= heights.max()]
        peaks = peaks[np.argsort(-heights[1:-1][peaks], kind="stable")]
        seen = [(each, 0.0) for each in found]
        seen += [(found[k], _parabolic_rise(beside[k : k + 3])) for k in peaks[_PEAKS:]]
        for k in peaks[:_PEAKS]:
            around = times[[max(k - 1, 0), k, min(k + 1, len(times) - 1)]].tolist()
            seen.append(_closed_in(at, sign, around, meter.precision * size))
        best = max((each for each, _ in seen), key=lambda each: sign * each.value)
        highest = max(sign * each.value + each.error + rise for each, rise in seen)
        parts, error = [*parts, best], max(error, highest - sign * best.value)
    names = "value", "greatest", "least"
    return Reading(dict(zip(names, (each.value for each in parts), strict=True)), parts, error)


def _parabolic_rise(heights: Array) -> float:
    """The most that a parabola through three even points rises above the middle, if that is top."""
    return float(heights[1] - heights.min()) / 8


def _closed_in(
    at: Callable[[float], Measured], sign: float, around: list[float], allowed: float
) -> tuple[Measured, float]:
    """Halve the gaps on both sides of the best of three times. Also gives what may be left."""
    (low, middle, high), rise, sides = around, np.inf, list[float]()
    for _ in range(_MOST_STEPS):
        times = sorted({low, (low + middle) / 2, middle, (middle + high) / 2, high})
        heights = np.array([sign * at(each).value for each in times])
        k = int(heights.argmax())
        low, middle, high = times[max(k - 1, 0)], times[k], times[min(k + 1, len(times) - 1)]
        if k in (0, len(times) - 1):
            # At an end of the run the trace can hide a peak only if it flattens towards that end.
            falls = np.abs(np.diff(heights[:3] if k == 0 else heights[:-4:-1]))
            rise = float(falls[0]) if len(falls) > 1 and falls[0] < falls[1] / 2 else 0.0
        else:
            rise = 2 * _parabolic_rise(heights[k - 1 : k + 2])
            sides.append(float(heights[k] - max(heights[k - 1], heights[k + 1])))
        if rise <= allowed:
            return at(middle), rise
    # The fall on one side of a jump never shrinks, so there the other side says what is left.
    return at(middle), min(rise, 2 * max(sides[-3:], default=np.inf))
