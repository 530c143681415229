"""Proportions: the mean of each level's indicator, with an interval that stays inside [0, 1].

The interval is expit(logit p ± t se / (p (1 − p))). At 0 or 1 the sample cannot show how far the
trait clusters, so the open limit is Clopper and Pearson's for as many observations as there are
PSUs.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Flags, Floats
from ..errors import SurveyError
from ..inputs.domains import Domains
from ..inputs.table import Table
from .base import Assessor, Component, Interval
from .contrasts import Difference
from .outcomes import Outcome, read_weighted_by, variable_names
from .ratios import Fraction, Ratio

_RARE = 0.6  # the relative error of a share that comes from fewer than three PSUs


class Proportion(Ratio):
    """The share of each level of a column, with a logit interval."""

    def __init__(
        self, weights: Floats, domains: Domains, table: Table, names: Any, weighted_by: Any = None
    ) -> None:
        parts, by = [], read_weighted_by(table, weighted_by)
        for name in variable_names(table, names):
            labels = table.labels(name, category_order=True)
            if not labels.count:
                raise SurveyError(f"{table.title(name)} has no values. Choose another column.")
            missing = labels.codes < 0 if labels.codes.min() < 0 else None
            column = Outcome(name, labels.codes, missing).weighted(by)
            codes = domains.without(column.missing)
            for place, level in enumerate(labels.levels):
                component = Component(name, column.reads, codes, {"level": level})
                parts.append(Fraction(component, partial(_is_level, column, place), column.counts))
        super().__init__("proportion", weights, domains, parts)
        self.estimate[self.estimate > 1 - 1e-13] = 1  # two sums of the same weights may differ

    def _unseen_share(self, assessor: Assessor, wanted: Flags) -> Floats:
        """Give the largest share that all of a domain's PSUs could well have missed."""
        if not wanted.any():
            return np.zeros(wanted.shape)
        return np.where(
            wanted, 1 - ((1 - assessor.level) / 2) ** (1 / assessor.effective_psus(self)), 0
        )

    def interval(self, assessor: Assessor) -> Interval:
        errors, estimate = assessor.errors(self), self.estimate
        middle, reach = special.logit(estimate), errors.margin / (estimate * (1 - estimate))
        reach = np.where(errors.margin == 0, 0, np.where(np.isinf(middle) & (reach > 0), 0, reach))
        low, high = special.expit(middle - reach), special.expit(middle + reach)
        # A level that is seen in only a PSU or two may be as common as one that is not seen at all.
        rare = errors.se >= _RARE * np.minimum(estimate, 1 - estimate)
        unseen = self._unseen_share(assessor, rare)
        low = np.where(rare & (estimate > 0.5), np.minimum(low, 1 - unseen), low)
        high = np.where(rare & (estimate < 0.5), np.maximum(high, unseen), high)
        return Interval(errors, low, high)

    def interval_of_difference(self, difference: Difference, assessor: Assessor) -> Interval:
        """Add a side's reach from 0 or 1 to the margin in squares, as Newcombe (1998) does."""
        errors = assessor.errors(difference)
        down, up = (self._unseen_share(assessor, self.estimate == edge) for edge in (1, 0))
        compared, baselines = difference.compared, difference.baselines
        below = np.sqrt(errors.margin**2 + down[:, compared] ** 2 + up[:, baselines] ** 2)
        above = np.sqrt(errors.margin**2 + up[:, compared] ** 2 + down[:, baselines] ** 2)
        estimate = difference.estimate
        return Interval(errors, np.maximum(estimate - below, -1), np.minimum(estimate + above, 1))


def _is_level(column: Outcome, level: int) -> Floats:
    return column.counted((column.values == level).astype(float))
