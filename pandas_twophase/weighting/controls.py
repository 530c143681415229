"""Reading the control totals of `poststratify` and `rake`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, per_group
from ..errors import SurveyError, listing
from ..inputs.labels import LabelIndex, Labels, combine
from ..inputs.table import Table
from ..memory import reserve
from .raking import Margin, Raking


def read_margins(table: Table, controls: list[tuple[Any, Any]]) -> Raking:
    """Read pairs of a column, or several, and its totals."""
    keys = [table.key(by) for by, _ in controls]
    totals = [_totals(key, by, given) for key, (by, given) in zip(keys, controls, strict=True)]
    sums = [float(each.sum()) for each in totals]
    if max(sums) - min(sums) > _rounding(np.concatenate(totals), max(sums)):
        raise SurveyError(
            f"Raking cannot converge: the totals of {listing(by for by, _ in controls)} add up to "
            f"{listing(sums)}. Make them add up to the same population."
        )
    if len(keys) > 1:
        levels = sum(key.count for key in keys)
        reserve("Raking", levels, levels, "Merge levels, or poststratify on one margin.")
    cells = combine(keys)
    margins = tuple(
        Margin(
            by,
            per_group(key.codes, cells.codes, cells.count),
            each * (sums[0] / each.sum()),  # margins that differ only by rounding
            [f"{by!r} level {level!r}" for level in key.levels],
        )
        for key, each, (by, _) in zip(keys, totals, controls, strict=True)
    )
    return Raking(listing(by for by, _ in controls), cells.codes, margins)


def _rounding(totals: Floats, population: float) -> float:
    """Give the most that rounding each total could have made the margins' sums differ by."""
    units = 10.0 ** np.arange(6, -7, -1)
    whole = [
        np.allclose(totals / unit, np.round(totals / unit), rtol=1e-12, atol=0) for unit in units
    ]
    unit = units[np.argmax(whole)] if any(whole) else 0.0
    return float(np.clip(unit * len(totals) / 2, 1e-6 * population, 0.02 * population))


def _totals(key: Labels, by: Any, given: Any) -> Floats:
    if not isinstance(given, Mapping | pd.Series):
        raise SurveyError(
            f"The totals of {by!r} must map each level to its count, as a dict or a Series, not a "
            f"{type(given).__name__}."
        )
    labels = list(given.keys())
    counts = Table(pd.DataFrame({"totals": [v for _, v in given.items()]}, index=labels), "call")
    values = counts.amounts("totals")
    places = LabelIndex(key.levels, f"column {by!r}").find(labels)
    if (unsampled := (places < 0) & (values > 0)).any():
        raise SurveyError(
            f"The totals of {by!r} have levels with no sample: "
            f"{Labels(places, labels).names(unsampled)}. Merge each with a sampled level."
        )
    found = places >= 0
    if (repeated := np.bincount(places[found], minlength=key.count) > 1).any():
        raise SurveyError(f"The totals of {by!r} repeat {key.names(repeated)}. Give each once.")
    totals = per_group(values[found], places[found], key.count)
    if (totals == 0).any():
        raise SurveyError(
            f"The sample has levels of {by!r} with no total above zero: {key.names(totals == 0)}. "
            "Give a total for each."
        )
    return totals
