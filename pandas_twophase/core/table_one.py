"""What a summary adds to compare its groups: bases, standardised differences, and tests of pairs.

The standardised difference of two means is (m₂ − m₁) / √((s₁² + s₂²) / 2). With d the differences
between two groups' shares of some levels, and S the mean of their two matrices diag(p) − p pᵀ, Yang
and Dalton's (2012) is √(dᵀ S⁻ d). Kish's effective number of some rows is (Σ w)² / Σ w².

Each pair of groups is tested as `versus=` tests it, with the covariance between the two. Holm's
(1979) correction then holds the chance of any false mark among those pairs to 1 − level.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Codes, Flags, Floats, divide, group_sums
from ..inputs.domains import Domains
from ..inputs.table import Table
from ..resources import reserve
from ..results import BASES, NUMBERS, RepeatedLabels, ResultRows, as_text, write_above
from ..statistics.contrasts import Difference
from ..statistics.statistic import Statistic
from ..variance.estimate import EstimateTable, result_rows
from .requests import Request

_SECOND = ("second of the pair",)  # the name of a key, which no column of the user's has


def bases_of(statistic: Statistic, own_weights: Floats) -> dict[str, Floats]:
    """Give the weighted and effective number of each group, and of its rows that have a value.

    `own_weights` has the weight of one row. It differs from the statistic's only on Dask, where a
    stand-in carries the weight of many rows.
    """

    def sums(domains: Domains) -> tuple[Floats, Floats]:
        total, squares = (
            group_sums(values, domains.codes, domains.count + 1)[:-1]
            for values in (statistic.weights, statistic.weights * own_weights)
        )
        return total, divide(total**2, squares, 0)

    found = (*sums(statistic.components[0].domains), *sums(statistic.domains))
    shape = statistic.estimate.shape
    return {name: np.broadcast_to(each, shape) for name, each in zip(BASES, found, strict=True)}


@np.errstate(all="ignore")
def smd_of_means(means: Floats, variances: Floats) -> float:
    return float((means[1] - means[0]) / np.sqrt(variances.mean()))


def smd_of_shares(shares: Floats) -> float:
    """`shares` has a row for each of the two groups, and a column for each level."""
    if np.isnan(shares).any():
        return np.nan
    gap = shares[1] - shares[0]
    if not (shares[0] * shares[1]).any():  # the groups have no level in common
        return np.inf
    covariance = (np.diag(shares.sum(axis=0)) - shares.T @ shares) / 2
    # The shares add up to 1, so the matrix is singular. This is as if one level were left out.
    return float(np.sqrt(max(gap @ np.linalg.pinv(covariance, 1e-12, hermitian=True) @ gap, 0)))


def _texts(labels: RepeatedLabels) -> list[str]:
    return [as_text(labels.labels[place]) for place in labels.places]


def as_row_percentages(shares: ResultRows, splits: EstimateTable) -> ResultRows:
    """Replace each level's share of a group by that group's share of the level.

    `splits` has the groups' shares within each level. Rows without a group take no part.
    """
    shares = shares.where(np.array([bool(each) for each in _texts(shares.columns["group"])]))
    (key,), found = splits.keys, result_rows(splits.estimates[0])
    levels = [as_text(key.levels[rank]) for rank in found.ranks[key.name]]
    places = {
        cell: row
        for row, cell in enumerate(zip(levels, _texts(found.columns["level"]), strict=True))
    }
    cells = zip(_texts(shares.columns["level"]), _texts(shares.columns["group"]), strict=True)
    rows = np.array([places.get(cell, -1) for cell in cells], dtype=np.intp)
    columns: dict[str, Any] = {**shares.columns, "base": shares.columns["n"]}
    for name in {*NUMBERS, "units", "fmi"}.intersection(found.columns):
        # A binary variable has a row for True even if no one has it.
        columns[name] = np.append(found.columns[name], 0 if name == "n" else np.nan)[rows]
    columns["normalize"] = RepeatedLabels(["index"], np.zeros(len(rows), np.intp))
    return ResultRows({}, columns)


def of_all_pairs(request: Request) -> Request:
    """Ask for a statistic's difference between every two groups of one key that have a label."""

    def build(table: Table, weights: Floats, domains: Domains) -> Statistic:
        ((key, rank),) = domains.ranks.items()
        named = np.flatnonzero([bool(as_text(key.levels[each])) for each in rank])
        first, second = (named[each] for each in np.triu_indices(len(named), 1))
        pairs = Difference(request.build(table, weights, domains), first, second)
        other = copy.copy(key)
        other.name, other.shown = _SECOND, key.shown
        pairs.domains = replace(pairs.domains, ranks={key: rank[first], other: rank[second]})
        return pairs

    return replace(request, build=build)


def marks(pairs: EstimateTable, alpha: float) -> dict[int, list[str]]:
    """For each level of the key, name the groups that it exceeds in each component."""
    ((tests,),) = pairs.estimates
    ranks, places = np.unique(list(tests.labels.groups.values()), return_inverse=True)
    first, second = places.reshape(2, -1)
    names = [as_text(pairs.keys[0].levels[each]) for each in ranks]
    by_component = [
        _groups_below(names, (first, second), differences=d, p_values=p, alpha=alpha)
        for d, p in zip(tests.value, tests.columns["p_value"], strict=True)
    ]
    return {int(rank): [each[place] for each in by_component] for place, rank in enumerate(ranks)}


def check_pairs(across: Any, groups: int, figures: int = 1) -> None:
    """Refuse to list more pairs of groups than memory holds, with so many figures to compare."""
    reserve(
        f"The comparisons of the {groups:,} groups of {across!r}",
        figures * groups * (groups - 1) // 2,
        2 * len(NUMBERS),
        "Merge the groups, cut a continuous column into bins with pd.cut, or leave out compare=.",
    )


def holm(p_values: Floats, alpha: float) -> Flags:
    """Mark the tests that reject: the k-th smallest of m needs α / (m − k + 1), as did all before.

    A test that could not be made, whose p-value is NaN, does not count.
    """
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    passes = p_values[order] <= alpha / np.arange(len(order), 0, -1)
    rejected = np.zeros(len(p_values), dtype=bool)
    rejected[order] = np.logical_and.accumulate(passes)
    return rejected


def _groups_below(
    groups: list[str],
    pairs: tuple[Codes, Codes],
    *,
    differences: Floats,
    p_values: Floats,
    alpha: float,
) -> list[str]:
    """For each group, name those that it exceeds. A difference is its pair's first less second."""
    first, second = pairs
    rejected, is_positive = holm(p_values, alpha), differences > 0
    exceeds = np.zeros((len(groups), len(groups)), dtype=bool)
    exceeds[first, second] = rejected & is_positive
    exceeds[second, first] = rejected & ~is_positive
    return [write_above([groups[each] for each in np.flatnonzero(row)]) for row in exceeds]
