"""From a row for each run to a row for each combination."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from apfos_inverse.result import Verdict
from apfos_studies.journal import FAILED

_AVERAGED = ("error_estimate", "E1", "E2", "Einf", "phi_error", "seconds")


def summarise(runs: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """A combination's runs stand together, from repeat 0."""
    groups = runs.groupby((runs["repeat"] == 0).cumsum())
    return pd.DataFrame(
        [{key: rows[key].iloc[0] for key in keys} | _figures(rows) for _, rows in groups]
    )


def _figures(rows: pd.DataFrame) -> dict[str, Any]:
    done = rows[rows["status"] != FAILED]
    figures: dict[str, Any] = {
        "runs": len(rows),
        "converged": int((rows["status"] == "converged").sum()),
        "failed": len(rows) - len(done),
    }
    if "true_epsilon" in rows:
        figures |= _accuracy(done)
    elif "best_epsilon" in rows:
        figures |= {
            name: done[name].mean() for name in ("epsilon", "interval_low", "interval_high")
        }
    if "verdict" in rows:
        figures |= {str(each): (done["verdict"] == each).mean() for each in Verdict}
    return figures | {name: done[name].mean() for name in _AVERAGED if name in rows}


def _accuracy(done: pd.DataFrame) -> dict[str, Any]:
    """Over every run's best ε: leaving out those that only bound it would bias the rest."""
    truth, errors = done["true_epsilon"], done["best_epsilon"] - done["true_epsilon"]
    low, high = done["interval_low"].fillna(0), done["interval_high"].fillna(np.inf)
    return {
        "true_epsilon": truth.max(),
        "bias": errors.mean(),
        "spread": errors.std(),
        "rms_error": (errors**2).mean() ** 0.5,
        "cramer_rao": (done["cramer_rao"] ** 2).mean() ** 0.5,
        "coverage": ((low <= truth) & (truth <= high)).mean(),
    }
