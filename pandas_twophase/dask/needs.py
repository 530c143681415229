"""What some statistics need of the rows: the labels that split cells, and the powers to sum.

An estimator is a polynomial in a row's values, of a low degree. So it cannot tell a cell's rows
from a few nodes whose weights give the same sums of those powers. The nodes lie on a grid, one for
each power, and Newton's forward differences give their weights, which may be negative:

    weight(α) = Σ_β (−1)^|β − α| C(β, α) Σ_rows w C(x, β),   with x in steps from the cell's origin.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Codes, Floats
from ..core.requests import Request
from ..errors import SurveyError, require
from ..statistics.outcomes import variable_names
from ..statistics.quantiles import read_shares
from .source import DaskSource

Power = tuple[int, ...]  # an exponent for each variable


def with_lower(powers: Iterable[Power]) -> list[Power]:
    """Add every power that divides one of these. The first is then the constant."""
    below = (itertools.product(*(range(k + 1) for k in power)) for power in powers)
    return sorted(set(itertools.chain(*below)))


def monomials(powers: list[Power], deviations: list[Floats]) -> Iterator[Floats | None]:
    """Yield each power of the rows' deviations. None stands for ones."""
    for power in powers:
        product = None
        for values, exponent in zip(deviations, power, strict=True):
            for _ in range(exponent):
                product = values if product is None else product * values
        yield product


def shift(sums: Floats, powers: list[Power], by: Floats) -> None:
    """Turn sums of powers of d, cells × powers × weights, into those of d + `by`."""
    place = {power: k for k, power in enumerate(powers)}
    for j in np.flatnonzero(by.any(axis=0)).tolist():
        for power in sorted(powers, key=lambda each: -each[j]):  # lower ones are still unshifted
            for k in range(power[j]):
                lower = place[(*power[:j], k, *power[j + 1 :])]
                factor = special.comb(power[j], k) * by[:, j] ** (power[j] - k)
                sums[:, place[power]] += factor[:, None] * sums[:, lower]


def nodes(
    sums: Floats, powers: list[Power], origin: Floats, spread: Floats
) -> tuple[Codes, Floats, Floats]:
    """Give each node's cell, its values, and its weights. The cells' origins come first."""
    grid = np.array(powers, np.intp).reshape(len(powers), -1)
    # A power of two adds to the origin exactly, and steps away from zero keep its sign.
    step = np.ldexp(np.where(origin < 0, -1.0, 1.0), np.frexp(spread)[1] - 1)
    node, cell = np.nonzero((grid > 0) @ (spread == 0).T == 0)
    weights = sums[cell, node]
    if (varies := np.flatnonzero(np.bincount(cell) > 1)).size:
        scaled = sums[varies] / np.prod(step[varies, None] ** grid, axis=2)[:, :, None]
        chosen = np.isin(cell, varies)
        found = _solution(grid) @ scaled
        weights[chosen] = found[np.searchsorted(varies, cell[chosen]), node[chosen]]
    return cell, origin[cell] + grid[node] * step[cell], weights


def _solution(grid: Codes) -> Floats:
    """Give the matrix that turns sums of powers into the weights of the grid's nodes."""
    size = int(grid.max(initial=0)) + 1
    k, choose = np.arange(size), np.zeros((size, size))  # the coefficients of C(x, k) in x
    for each in range(size):
        roots = np.polynomial.polynomial.polyfromroots(k[:each])
        choose[each, : each + 1] = roots / special.factorial(each)
    differences = (-1.0) ** (k - k[:, None]) * special.comb(k, k[:, None])
    first, second = (each[grid[:, None], grid].prod(axis=2) for each in (differences, choose))
    return first @ second


IN_MEMORY = (
    "Bring the rows and columns that it needs into memory first, with "
    "design.query(...).compute(columns=[...])."
)
EVERY_ROW = (
    "It needs every row, so call design.compute(columns=[...]) first, and any query() afterwards."
)
QUANTILES = ("quantile", "median")
_OF_SUMS = ("total", "sum", "count", "size", "mean", "ratio", "proportion", "var", "std", "corr")
_OPTIONS = {"y", "x", "q", "weighted_by", "standardize", "interval"}
_FOR_DF = 5  # the highest power of a row's weight in the working model of a variance

Term = tuple[Any, ...]  # a product of columns


@dataclass(frozen=True, eq=False)
class Ranked:
    """A column whose quantiles are wanted."""

    request: Any  # its name
    column: Any
    shares: list[float]
    weighted_by: Any
    conditions: list[Any]
    groupings: list[tuple[Any, ...]]  # the keys of each set of domains

    @property
    def keys(self) -> list[Any]:
        return list(dict.fromkeys(itertools.chain(*self.groupings)))


@dataclass(eq=False)
class RequiredSums:
    labels: list[Any]
    conditions: list[Any]
    groupings: list[tuple[Any, ...]]
    joint: bool = False  # the statistics are combined, so that their products matter
    deff: bool = False
    influences: list[list[Term]] = field(default_factory=list)  # the terms of each influence value
    sizes: list[Any] = field(default_factory=list)  # columns that scale a row's part in one
    summed: list[Any] = field(default_factory=list)  # those whose totals are wanted
    signed: list[Any] = field(default_factory=list)  # those whose zeros and signs are told apart
    flags: list[Any] = field(default_factory=list)  # those that may say yes or no
    ranked: list[Ranked] = field(default_factory=list)
    shares: bool = False
    ratios: bool = False  # some statistic is a ratio, as a mean, a share and a quantile's F are
    shares_by: Any = None

    def add(self, request: Request, source: DaskSource) -> RequiredSums:
        """The request's `where` is the name of a mask."""
        statistic, given, shape = request.statistic, request.arguments, source.shape
        if statistic not in (*_OF_SUMS, *QUANTILES) or set(given) - _OPTIONS:
            raise SurveyError(f"This {statistic} is not available on Dask. {IN_MEMORY}")
        own = [] if request.where is None else [request.where]
        self.labels += own
        self.ratios |= self.joint or statistic in ("mean", "ratio", "proportion", *QUANTILES)
        if statistic == "size" or (statistic == "count" and given["y"] is None):
            return self
        ys = variable_names(shape, given["y"])
        xs = [] if given.get("x") is None else variable_names(shape, given["x"])
        by = given.get("weighted_by")
        size = () if by is None else (by,)
        standard = given.get("standardize")
        classes = list(standard) if isinstance(standard, Mapping) else []
        source.check([*size, *ys, *xs, *classes])
        self.labels += classes
        self.sizes += [*size, *(xs if statistic == "ratio" else [])]
        self.signed += [*size, *(ys + xs if statistic == "ratio" or self.joint else [])]
        influences: list[list[Term]] = [[()]]
        if statistic in ("count", "proportion"):
            self.labels += ys
        elif statistic in QUANTILES:
            shares, conditions = read_shares(given.get("q", 0.5)), [*self.conditions, *own]
            self.ranked += [
                Ranked(request.name, y, shares, by, conditions, self.groupings) for y in ys
            ]
        elif statistic == "corr":
            require("corr()", x=given.get("x"))
            influences = [[(y, y), (y, x), (x, x)] for y in ys for x in xs]
        elif statistic == "ratio" and xs:
            influences = [[(y,), (x,)] for y in ys for x in xs]
        else:
            influences = [[(y, y) if statistic in ("var", "std") else (y,)] for y in ys]
        self.influences += [[(*term, *size) for term in influence] for influence in influences]
        self.summed += ys if statistic in ("total", "sum") else []
        self.flags += ys if statistic == "mean" else []
        if statistic in ("mean", "proportion"):
            self.shares, self.shares_by = self.shares or statistic == "proportion", by
        return self

    @property
    def numbers(self) -> list[Any]:
        return list(
            dict.fromkeys(name for each in self.influences for term in each for name in term)
        )

    @property
    def columns(self) -> list[Any]:
        return [*self.labels, *self.conditions, *self.numbers, *(r.column for r in self.ranked)]

    def powers(self, each_row_a_psu: bool) -> list[Power]:
        """Give exponents of the weight, of `numbers` and of `ranked`.

        Where each row is a PSU, a variance sums the squares of weighted influence values. The
        weight is then one more variable, and the sums are plain.
        """
        numbers, once = self.numbers, int(each_row_a_psu)

        def power(weight: int, term: Term) -> Power:
            counts = Counter(term)
            return (weight, *(counts[name] for name in numbers), *(0 for _ in self.ranked))

        influences = [list(itertools.chain(*self.influences))] if self.joint else self.influences
        terms = [(), *itertools.chain(*influences)]
        squares = [
            (),
            *(one + other for influence in influences for one in influence for other in influence),
        ]
        powers = [power(2 * once, term) for term in (squares if once or self.deff else terms)]
        if each_row_a_psu:
            sizes = [(), *((name,) * _FOR_DF for name in self.sizes)]
            powers += [power(_FOR_DF, term) for term in sizes]
            # Fourth powers show whether a few rows give most of a total's variance.
            powers += [power(4, (name,) * 4) for name in self.summed]
        return with_lower(powers)
