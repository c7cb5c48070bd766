"""A fit's findings, as its summary has them."""

from dataclasses import astuple
from typing import Any

import numpy as np

from apfos._observe import Observed
from apfos_core.arrays import Array
from apfos_core.support.messages import NumericalError
from apfos_inverse.result import Interval, Verdict
from apfos_inverse.statistics import Noise
from apfos_inverse.transport.inference import Inferred
from apfos_inverse.transport.intervals import Finding


def entries(inferred: Inferred, sets: list[Observed]) -> dict[str, Any]:
    posterior, by_name = inferred.posterior, {each.sought.name: each for each in inferred.findings}
    places = {each.name: part.start for each, part in posterior.space if not each.span}
    covariance = posterior.covariance(inferred.best)
    correlation = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    summary = {
        "estimates": {name: _entry(each) for name, each in by_name.items()},
        "correlation": {
            a: {b: float(correlation[i, j]) for b, j in places.items()} for a, i in places.items()
        },
        "combinations": [
            {
                "formula": name_combination(each.powers),
                "value": each.value,
                "interval": list(astuple(each.interval)),
            }
            for each in inferred.combinations
        ],
    }
    own = (
        epsilon_entry(by_name["epsilon"].interval, float(by_name["epsilon"].best))
        if "epsilon" in places
        else {}
    )
    return summary | own | noise_entry(posterior.noises) | count_rows(sets, posterior.trust)


def epsilon_entry(interval: Interval, epsilon: float) -> dict[str, Any]:
    return {
        "verdict": str(interval.verdict),
        "epsilon": epsilon if interval.verdict is Verdict.IDENTIFIED else None,
        "interval": list(astuple(interval)),
    }


def noise_entry(noises: list[Noise]) -> dict[str, Any]:
    """χ² is over the sets with stated errors. Each other set has a noise of its own."""
    if not np.isfinite([each.squares for each in noises]).all():
        raise NumericalError(
            "the misfit overflows; check that the observations and the problem use the same units"
        )
    stated = [each for each in noises if each.stated]
    others = [each.scatter for each in noises if not each.stated]
    freedom = sum(each.freedom for each in stated)
    return {
        "reduced_chi_squared": sum(each.squares for each in stated) / freedom if stated else None,
        "estimated_noise": others[0] if len(others) == 1 else others or None,
    }


def count_rows(sets: list[Observed], trust: Array) -> dict[str, Any]:
    missing, outside = sum(each.missing for each in sets), sum(each.outside for each in sets)
    repeated = sum(each.repeated for each in sets)
    outliers = int((trust < 0.5).sum())
    return {
        "observations": {
            "used": len(trust),
            "missing": missing,
            "outside": outside,
            "outliers": outliers,
        }
        | ({"repeated": repeated} if repeated else {})
    }


def name_combination(powers: dict[str, float]) -> str:
    """As a formula."""

    def factors(sign: int) -> list[str]:
        own = {name: sign * power for name, power in powers.items() if sign * power > 0}
        return [name if power == 1 else f"{name}^{power:g}" for name, power in own.items()]

    return "/".join(["*".join(factors(1)) or "1", *factors(-1)])


def _entry(found: Finding) -> dict[str, Any]:
    entry: dict[str, Any] = {"verdict": str(found.verdict)}
    if not found.sought.span:
        value = float(found.best) if found.verdict is Verdict.IDENTIFIED else None
        return entry | {
            "value": value,
            "interval": list(astuple(found.interval)),
            "best": float(found.best),
        }
    lists = {"at": found.places, "value": found.best, "low": found.low, "high": found.high}
    return entry | {"over": found.sought.over} | {key: each.tolist() for key, each in lists.items()}
