"""Lumley and Scott's (2013) rank test: Wald's test that the groups' mean mid-ranks are equal.

A row's mid-rank is the share of its domain's weight below its value, plus half of that at it.
Under the null hypothesis the ranks' own error has no first-order effect, so they are held fixed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks.estimates import check_variance
from ..designs.state import DesignState
from ..errors import SurveyError, warn
from ..inputs.domains import Domains, Key, read_keys
from ..inputs.table import Table
from ..resources import reserve, tracked
from ..statistics.combinations import Combination, picking
from ..statistics.inequality import Ranks
from ..statistics.outcomes import Outcome, read_outcomes
from ..statistics.ratios import Mean
from ..variance.estimator import VarianceEstimator
from .analyses import DomainReader, Test, Testing
from .crosstabs import check_side, df_of_tables
from .tests import TestResult, joint_test


@dataclass(frozen=True, eq=False)
class RankTest(Testing):
    y: Any
    group: Any
    adjust: bool

    def read(self, reader: DomainReader) -> Test:
        state, table = reader.state, reader.state.table
        if len(table.names(self.y)) != 1:
            raise SurveyError("ranktest() ranks one column. Call it for each.")
        (key,) = read_keys(table, [self.group])
        if key.name in [each.name for each in reader.keys]:
            raise SurveyError(f"{key.name!r} is both in by= and the group. Leave one out.")
        y = _read_ordered(table, table.names(self.y)[0])
        return lambda estimator, keys: _rank_tests(
            state, estimator, reader.domains(keys), y=y, group=key, adjust=self.adjust
        )


def _read_ordered(table: Table, name: Any) -> Outcome:
    """Read numbers, or the places of an ordered categorical's levels."""
    if not getattr(table.column(name).dtype, "ordered", False):
        return read_outcomes(table, [name])[0]
    codes = table.labels(name).codes
    return Outcome(name, codes.astype(float), None).without(codes < 0)


def _rank_tests(
    state: DesignState,
    estimator: VarianceEstimator,
    domains: Domains,
    *,
    y: Outcome,
    group: Key,
    adjust: bool,
) -> list[TestResult]:
    weights, levels = estimator.weights, group.known.count
    reserve("The rank test", levels, 4 * levels, "Merge groups, or cut a number with pd.cut.")
    ranks = Ranks(y, weights, domains.narrowed(group.known.codes >= 0))
    midranks = ranks.of_rows(ranks.midway(ranks.masses(weights)[0]))
    cells = ranks.domains.times(group)
    means = Mean(weights, cells, [replace(y, values=midranks, missing=None)])
    means.is_ratio = False  # the test is that of a linear model, and treats small groups as it does
    df, rows = df_of_tables(state, estimator, means, ranks.domains)
    untestable = check_side(estimator, cells, df)
    contrasts = estimator.of_any_mean(ranks.domains).contrasts[0]
    distinct = np.bincount(ranks.domain, minlength=domains.count)

    def test(domain: int) -> TestResult:
        place = domains.name([domain])
        present = np.flatnonzero(cells.sizes[domain * levels : (domain + 1) * levels])
        k, own = len(present) - 1, domain * levels + present
        if k < 1 or distinct[domain] < 2:
            warn(
                f"There are not two groups and two values in {place}, so there is nothing to test."
            )
            return TestResult()
        if untestable[domain]:
            return TestResult(df_num=k)
        matrix = picking(own[1:], cells.count) - picking(np.full(k, own[0]), cells.count)
        estimate = means.estimate[0, own[1:]] - means.estimate[0, own[0]]
        gaps = Combination("mean rank", y.name, [(means, 0, matrix)], estimate)
        found = estimator.estimate(gaps)
        check_variance(state, estimator, found)
        if np.isnan(se := found.se[0]).any():
            return TestResult(df_num=k)
        return joint_test(
            estimator,
            gaps,
            names=[group.known.levels[each] for each in present],
            se=se,
            # R spends a degree of freedom on each group beyond the first.
            df=df[domain] if adjust else min(df[domain], contrasts[domain] - k),
            what=f"the mean ranks by {group.name!r} in {place}",
            adjust=adjust,
        )

    return [
        test(domain).at(domains, domain, n=rows[domain])
        for domain in tracked(range(domains.count), "Tests")
    ]
