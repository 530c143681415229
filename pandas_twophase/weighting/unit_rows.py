"""Units with several rows, where a weighting step may mean the rows or the units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Codes, Flags, Floats, is_constant
from ..errors import warn


@dataclass(frozen=True, eq=False)
class UnitRows:
    unit: Codes  # of each row
    weights: Floats  # of the rows, before any step
    unit_weights: Floats | None = None  # of each row's unit, where that is known apart from these
    size: Floats | None = None  # of each row's unit, in a survey of establishments

    @cached_property
    def _rows(self) -> Codes:
        return np.bincount(self.unit)

    @cached_property
    def share(self) -> Floats:
        """Factors that make the weights of a unit's rows add up to the unit's own."""
        if self.unit_weights is None:
            return 1 / self._rows[self.unit]
        return self.unit_weights / np.bincount(self.unit, self.weights)[self.unit]

    def lack_rows(self, responded: Flags, advise: bool) -> bool:
        """Tell whether the units that did not respond have only a row or so to stand for them."""
        answers = np.bincount(self.unit, responded)
        silent, others = self._rows[(answers == 0) & (self._rows > 0)], self._rows[answers > 0]
        if not len(silent):
            return False
        few = np.quantile(silent, 0.8, method="lower")
        if np.mean(silent == few) < 0.8 or (as_short := np.mean(others <= few)) > 0.9:
            return False
        if as_short < 0.05:
            return True
        # Where single rows drop out, the units that lose all of theirs are the short ones anyway.
        if (answers[answers > 0] < others).any():
            return False
        chance = special.bdtrc(np.sum(silent <= few) - 1, len(silent), as_short)
        if self.size is not None:  # an establishment seldom has one job
            return bool(chance < 0.5)
        if advise and chance < 0.01 and silent.max() == 1:
            warn(
                "Every unit that did not respond has one row, and each counts as one row. If such "
                "a row stands for a whole unit, give each row 1 / (its unit's rows) in a column, "
                "and pass that as measure=. If not, pass a column of ones."
            )
        return False

    def describes(self, measure: Floats | None, responded: Flags) -> bool:
        """Tell whether a measure is the whole unit's in each row, and not the row's part of it."""
        if measure is None:
            return True
        if not is_constant(measure, self.unit, len(self._rows)):
            return False
        relative = measure if self.size is None else measure / self.size
        own, others = (np.median(relative[rows]) for rows in (~responded, responded))
        more_rows = np.median(self._rows[self.unit[responded]]) / np.median(
            self._rows[self.unit[~responded]]
        )
        return bool(own <= others * np.sqrt(more_rows))

    def warn_if_counted_by_row(self, factor: float) -> bool:
        """Totals over units, when they are met by rows, divide the weights by a unit's rows."""
        rows = self.weights.sum() / (self.weights @ self.share)
        slip = bool(rows > 1.4 and abs(factor * rows - 1) < 0.2)
        if slip:
            warn(
                f"These totals divide the weights by {1 / factor:.1f}, about the number of a "
                "unit's rows. They seem to count each unit once, but the sample is added up over "
                "its rows. Share the unit's amount among its rows, and benchmark that column."
            )
        return slip
