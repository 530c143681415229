"""Selecting the units of one stratum: at random, or by permanent random numbers.

A permanent random number stays with its unit from one frame to the next. With u = (prn − rotate ×
π) mod 1, the sample is the n units with the smallest

    u (1 − π) / ((1 − u) π).

That is Rosén's (1997) Pareto sampling. With equal π it takes the n smallest u. Successive samples
overlap as far as they can, and `rotate` replaces the same share of small units as of large ones.

Rosén, B. (1997). On sampling with probability proportional to size. Journal of Statistical Planning
and Inference, 62.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import TINY, Codes, Floats
from ..errors import SurveyError, listing, refuse, require
from ..inputs.columns import combine, is_number
from ..inputs.domains import with_missing_level
from ..inputs.table import Table


def inclusion_probabilities(measure: Floats, n: int) -> Floats:
    """Give probabilities in proportion to `measure`, taking certainties out repeatedly: (2)."""
    probability = np.ones(len(measure))
    free = np.full(len(measure), n < len(measure))
    while free.any():
        probability[free] = (n - np.count_nonzero(~free)) * measure[free] / measure[free].sum()
        certain = free & (probability >= 1 - TINY)
        if not certain.any():
            break
        probability[certain], free[certain] = 1, False
    return probability


def systematic(probability: Floats, rank: Codes, generator: np.random.Generator) -> Codes:
    """Draw by systematic sampling from a list in order of `rank`, with ties in random order."""
    order = generator.permutation(np.flatnonzero(probability < 1))
    order = order[np.argsort(rank[order], kind="stable")]
    ends = np.cumsum(probability[order])
    points = generator.random() + np.arange(round(probability[order].sum()))
    drawn = order[np.minimum(np.searchsorted(ends, points, side="right"), len(order) - 1)]
    return np.append(np.flatnonzero(probability >= 1), drawn)


def sort_ranks(table: Table, order: Any) -> Codes:
    """Rank the rows by the columns in `order`. Without any columns, all rows tie."""
    keys = [with_missing_level(table.labels(name)) for name in table.names(order)]
    return combine(keys).codes if keys else np.zeros(len(table), dtype=np.intp)


def pareto(probability: Floats, numbers: Floats, rotate: float) -> Codes:
    """Draw by permanent random numbers. Certainty units are always in the sample."""
    free = np.flatnonzero(probability < 1)
    chance = probability[free]
    u = (numbers[free] - rotate * chance) % 1
    with np.errstate(divide="ignore"):
        rank = u * (1 - chance) / ((1 - u) * chance)
    drawn = free[np.argsort(rank, kind="stable")[: round(chance.sum())]]
    return np.append(np.flatnonzero(probability >= 1), drawn)


def read_random_numbers(table: Table, prn: Any) -> Floats:
    numbers = table.numbers(prn)
    if (missing := np.isnan(numbers)).any():
        raise SurveyError(
            f"{table.title(prn)} is missing in {missing.sum():,} rows. Give each new unit a random "
            "number between 0 and 1 when it joins the frame, and keep the others' as they are."
        )
    if (outside := (numbers < 0) | (numbers > 1)).any():
        raise SurveyError(
            f"{table.title(prn)} has values outside 0 to 1, such as "
            f"{listing(numbers[outside][:3])}. "
            "Give uniform random numbers between 0 and 1."
        )
    values, counts = np.unique(numbers, return_counts=True)
    if counts.max() > 1:
        raise SurveyError(
            f"{table.title(prn)} has tied values, such as {listing(values[counts > 1][:3])}. List "
            "each unit once, and store its random number with all its digits."
        )
    return numbers


class Selector:
    """How the units of a frame are picked, once their probabilities are known."""

    def __init__(
        self, table: Table, order: Any = None, prn: Any = None, rotate: Any = None
    ) -> None:
        self._rank, self._numbers = sort_ranks(table, order), None
        if rotate is not None and not (is_number(rotate) and 0 <= rotate < np.inf):
            raise SurveyError(
                f"rotate={rotate!r} must be a number from 0 up: the share of the first sample that "
                "has been replaced by now."
            )
        if rotate:
            require("rotate=, which moves along the permanent random numbers,", prn=prn)
        if prn is not None:
            refuse("A draw by permanent random numbers", order=order)
            self._numbers = read_random_numbers(table, prn)
        self._rotate = float(rotate or 0)

    def select(self, rows: Codes, probability: Floats, generator: np.random.Generator) -> Codes:
        """Draw from the frame's `rows` of one stratum. This gives places among those rows."""
        if self._numbers is None:
            return systematic(probability, self._rank[rows], generator)
        return pareto(probability, self._numbers[rows], self._rotate)
