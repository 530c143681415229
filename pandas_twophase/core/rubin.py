"""Rubin's (1987) rules for the estimates of m imputations.

With Ū the mean of their variances and B the variance between them, the total variance is
T = Ū + (1 + 1 / m) B. With λ = 1 − Ū / T and ν the design's degrees of freedom, the pooled ones are
Barnard and Rubin's (1999):

    1 / df = λ² / (m − 1) + (ν + 3) / ((1 − λ) ν (ν + 1)).

Tests are combined by one of two rules. With k degrees of freedom:

D1 (Li, Raghunathan and Rubin 1991), from the mean Q̄ of the estimates, their mean covariance Ū and
the covariance B between them:

    r = (1 + 1 / m) tr(B Ū⁻¹) / k,    F = Q̄′ Ū⁻¹ Q̄ / (k (1 + r)).

D2 (Li, Meng, Raghunathan and Rubin 1991), from the χ² values d that have the copies' p-values:

    r = (1 + 1 / m) var(√d),    F = (d̄ / k − r (m + 1) / (m − 1)) / (1 + r),

on k^(−3 / m) (m − 1) (1 + 1 / r)² degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Floats, divide
from ..errors import warn
from ..results import COUNTS
from ..statistics.statistic import IDENTITY, LOGIT, Scale
from ..variance.estimate import Estimate
from .alignment import merged_keys, merged_order
from .intervals import RARE, Limits, beta_limits
from .tests import Hypothesis, TestResult, TestTable, f_tail

_LOPSIDED = 1e-6  # of its width: more than a file's rounding moves an interval off its centre
COUNTED = ("missing", *COUNTS)  # these columns are averaged, and stay whole numbers
_Pooled = tuple[float, float, float]  # F, its second degrees of freedom, and r
_UNKNOWN = (np.nan,) * 3


def is_exponentiated(statistic: str) -> bool:
    """Odds ratios and ratios to a baseline are pooled as logarithms."""
    return statistic.endswith(("_exp", "_ratio"))


def missing_information(lost: Floats, df: Floats) -> Floats:
    """Give `fmi`, from the part of the variance that lies between the imputations."""
    return lost + (1 - lost) * 2 / (df + 3)


@np.errstate(all="ignore")
def pooled(copies: Sequence[Estimate], level: float) -> Estimate:
    """Combine estimates that have the same rows."""
    if is_exponentiated(copies[0].labels.statistic):
        found = _pooled([_logarithm(each) for each in copies], level)
        value, (low, high) = np.exp(found.value), found.bounds
        limits = np.exp(low), np.exp(high)
        return replace(found.stretched(value), value=value, limits=limits, scale=copies[0].scale)
    found = _pooled(copies, level)
    return replace(found, limits=beta_limits(found)) if found.interval == "beta" else found


def _logarithm(estimate: Estimate) -> Estimate:
    low, high = estimate.bounds
    return replace(
        estimate.stretched(1 / estimate.value),
        value=np.log(estimate.value),
        limits=(np.log(low), np.log(high)),
        scale=IDENTITY,
    )


def _pooled(copies: Sequence[Estimate], level: float) -> Estimate:
    first, m = copies[0], len(copies)
    values = np.array([each.value for each in copies])
    value, within = values.mean(axis=0), np.mean([each.variance for each in copies], axis=0)
    between = (1 + 1 / m) * values.var(axis=0, ddof=1)
    lost, complete = divide(between, within + between, 0), np.mean([c.df for c in copies], axis=0)
    observed = (1 - lost) * complete * (complete + 1) / (complete + 3)
    df = 1 / (lost**2 / (m - 1) + np.where(np.isinf(complete), 0, 1 / observed))

    # The standard errors that the lower and the upper limit rest on.
    sides = np.sqrt(np.mean([_variances_of_sides(each) for each in copies], axis=0) + between)
    critical = special.stdtrit(df, 0.5 + level / 2)
    margins = np.where(sides == 0, 0, critical * sides)
    usual = first.scale.limits(value, margins[0])[0], first.scale.limits(value, margins[1])[1]
    low, high = _no_narrower(copies, value, usual)

    columns = {name: np.mean([c.columns[name] for c in copies], axis=0) for name in first.columns}
    columns |= {name: _whole(columns[name]) for name in COUNTED if name in columns}
    if "deff" in columns:
        columns["deff"] /= 1 - lost
    if "effective_n" in columns:
        columns["effective_n"] *= 1 - lost
    if "p_value" in columns:
        # The test agrees with the interval: it takes the margin on the side that faces zero.
        facing = np.where(value > 0, value - low, high - value) / critical
        se = np.where((low < usual[0]) | (high > usual[1]), facing, np.where(value > 0, *sides))
        p_value = 2 * special.stdtr(df, -np.abs(value / se))
        columns["p_value"] = np.where(np.isnan(first.columns["p_value"]), np.nan, p_value)
    return replace(
        first,
        value=value,
        variance=within + between,
        df=df,
        n=_whole(np.mean([each.n for each in copies], axis=0)),
        level=level,
        limits=(low, high),
        parts={name: np.full(value.shape, np.nan) for name in first.parts},
        columns={**columns, "fmi": missing_information(lost, df)},
        assessed=None,
        statistic=None,
    )


def _whole(counts: Floats) -> Floats:
    return counts.round() if np.isnan(counts).any() else counts.round().astype(np.intp)


def _is_lopsided(below: Floats, above: Floats) -> Floats:
    return np.abs(below - above) > _LOPSIDED * (below + above)


def _variances_of_sides(estimate: Estimate) -> Floats:
    """Give the variances that an interval's lower and upper limits imply.

    Both are the variance itself where the interval is t standard errors each way on its scale.
    """
    scale: Scale = estimate.scale
    distance = np.abs(scale.forward(np.array(estimate.bounds)) - scale.forward(estimate.value))
    reach = distance * scale.stretch(estimate.value)
    # A table from a file may not state its level, so its intervals never make the pool narrower.
    critical = np.minimum(estimate.critical, reach.mean(axis=0) / estimate.se)
    implied = (reach / critical) ** 2
    is_special = _is_lopsided(*reach) | (estimate.labels.statistic == "quantile")
    return np.where(is_special & np.isfinite(implied), implied, estimate.variance)


def _no_narrower(copies: Sequence[Estimate], value: Floats, limits: Limits) -> Limits:
    """A result may reach further than its se says, as a rare share's does. So must the pool."""
    statistic = copies[0].labels.statistic
    values, se = np.array([each.value for each in copies]), np.array([each.se for each in copies])
    below, above = np.abs(np.array([each.bounds for each in copies]).swapaxes(0, 1) - values)
    is_share = statistic in ("proportion", "survival", "poverty") and copies[0].scale is LOGIT
    if is_share:
        may = se >= RARE * np.minimum(values, 1 - values)
    elif statistic in ("proportion_difference", "poverty_difference", "mean_difference", "mean"):
        may = (se == 0) | _is_lopsided(below, above)
    else:
        may = (se == 0) & (statistic == "poverty")
    may, below, above = may.any(axis=0), below.mean(axis=0), above.mean(axis=0)
    low = np.where(may & (value - below < limits[0]), value - below, limits[0])
    high = np.where(may & (value + above > limits[1]), value + above, limits[1])
    return (np.maximum(low, 0), np.minimum(high, 1)) if is_share else (low, high)


@np.errstate(all="ignore")
def pool_tests(tables: list[TestTable]) -> TestTable:
    """Use D1 for Wald's tests, which state their hypotheses, and D2 for the others."""
    keys, ranks = merged_keys([table.keys for table in tables])
    copies: list[dict[Any, TestResult]] = []
    for table, own in zip(tables, ranks, strict=True):
        results = [
            replace(each, groups={name: int(own[name][rank]) for name, rank in each.groups.items()})
            for each in table.results
        ]
        copies.append({(tuple(r.groups.items()), r.term, r.method): r for r in results})
    found, unlike = [], 0
    for label in merged_order([list(each) for each in copies])[0]:
        same = [each[label] for each in copies if label in each]
        hypotheses = [each.hypothesis for each in same if each.hypothesis is not None]
        p_values = np.array([each.p_value for each in same])
        k = float(np.mean([each.df_num for each in same])) if len(same) == len(copies) else np.nan
        is_known = not np.isnan(p_values).any()
        if len(same) < len(copies) or (
            is_known and any(each.names != hypotheses[0].names for each in hypotheses)
        ):
            unlike, (f, df, r) = unlike + 1, _UNKNOWN
        elif not is_known:
            f, df, r = _UNKNOWN
        elif hypotheses:
            f, df, r = d1(hypotheses, float(np.mean([each.df_den for each in same])))
        else:
            f, df, r = d2(p_values, k)
        n = round(sum(each.n for each in same) / len(copies))
        fmi = float(missing_information(np.array(r / (1 + r)), np.array(df)))
        found.append(
            replace(same[0], f=f, df_num=k, df_den=df, p_value=f_tail(f, k, df), n=n, fmi=fmi)
        )
    if unlike:
        warn(
            f"{unlike:,} of the pooled tests are NaN, because some copies lack their domain "
            "or a level that they compare. Merge it with another."
        )
    return replace(tables[0], keys=keys, results=found, is_pooled=True)


def d1(hypotheses: list[Hypothesis], complete: float) -> _Pooled:
    """`complete` is the second degrees of freedom that the test has in one copy."""
    estimates = np.array([each.estimate for each in hypotheses])
    within = np.mean([each.covariance for each in hypotheses], axis=0)
    (m, k), se = estimates.shape, np.sqrt(np.diagonal(within))
    estimates, within = estimates / se, within / np.outer(se, se)  # whatever their units
    between, mean = np.atleast_2d(np.cov(estimates.T)), estimates.mean(axis=0)
    r = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k
    f = mean @ np.linalg.solve(within, mean) / (k * (1 + r))
    return f * np.mean([each.allowance for each in hypotheses]), _reiters_df(r, k, m, complete), r


def _reiters_df(r: float, k: int, m: int, complete: float) -> float:
    """Give Reiter's (2007) degrees of freedom, where the moments that he matches exist.

    Elsewhere, those of Li, Raghunathan and Rubin are joined to the design's as Barnard and Rubin
    (1999) join Rubin's. For one coefficient, that is the count of its own pooled t test.
    """
    t = k * (m - 1)
    observed = complete if np.isinf(complete) else complete * (complete + 1) / (complete + 3)
    if t <= 4:
        return 1 / (2 * (r / (1 + r)) ** 2 / (t * (1 + 1 / k)) + (1 + r) / observed)
    a = r * t / (t - 2)
    large = (a / (1 + a)) ** 2 / (t - 4)
    if np.isinf(complete):
        return 4 + 1 / large
    c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if c2 <= 0:
        return 1 / (1 / (4 + 1 / large) + (1 + r) / observed)
    further = 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2) + 4 / (c1 * c2)
    further += 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + large * c1 / c2 + a**2 * further / (t - 4))


def d2(p_values: Floats, k: float) -> _Pooled:
    """Going through the p-values keeps each copy's allowance for the design's few PSUs."""
    m, d = len(p_values), special.chdtri(k, np.maximum(p_values, np.finfo(float).tiny))
    r = (1 + 1 / m) * np.sqrt(d).var(ddof=1)
    f = (d.mean() / k - r * (m + 1) / (m - 1)) / (1 + r)
    return max(f, 0), k ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2, r
