"""The table of `Design.weighting`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, divide
from .chain import Chain

_QUARTILES = ("weight_q1", "weight_median", "weight_q3")


def weighting_table(chain: Chain) -> pd.DataFrame:
    rows = [_row("start", chain.start, np.full(1, np.nan))]
    for applied in chain.steps:
        before, after = applied.on_own_rows(applied.before), applied.on_own_rows(applied.after)
        kept = slice(None) if applied.step.kept is None else applied.step.kept
        rows.append(_row(applied.step.title, after[kept], divide(after, before)[kept]))
    return pd.DataFrame(rows)


def _row(step: str, weights: Floats, factors: Floats) -> dict[str, Any]:
    return {
        "step": step,
        "n": (rows := np.count_nonzero(weights)),
        "weight_sum": weights.sum(),
        "weight_min": weights.min(),
        "weight_max": weights.max(),
        "factor_min": np.fmin.reduce(factors),
        "factor_max": np.fmax.reduce(factors),
        "kish_deff": rows * (weights @ weights) / weights.sum() ** 2,
        **dict(zip(_QUARTILES, np.quantile(weights, [0.25, 0.5, 0.75]), strict=True)),
    }
