"""`Estimate`: what passes from the variance to the interval, the tests, pooling and the table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Floats, divide
from ..inputs.codebook import Codebook
from ..inputs.domains import GroupLevels
from ..results import (
    NUMBERS,
    USUAL_LEVEL,
    EstimateLabels,
    RepeatedLabels,
    ResultRows,
    result_table,
    with_words,
)
from ..statistics.statistic import IntervalKind, Scale, Statistic


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A statistic's estimates under one variance method. The arrays are components × domains."""

    labels: EstimateLabels
    method: str
    value: Floats
    variance: Floats
    df: Floats
    n: Floats  # the rows used
    level: float  # of the confidence interval
    scale: Scale
    interval: IntervalKind
    parts: dict[str, Floats]  # named parts of the variance, such as those of the two phases
    # The contrasts between PSUs from which a model spends its terms. It is infinite where the
    # degrees of freedom are not a count of PSUs.
    contrasts: Floats
    # The statistic that the variance method was given. For a quantile that may be its distribution
    # function. An estimate that was pooled has none.
    assessed: Statistic | None = None
    statistic: Statistic | None = None  # the one that is reported, unless the estimate was pooled
    limits: tuple[Floats, Floats] | None = None  # once the interval is known
    columns: dict[str, Floats] = field(default_factory=dict)  # further figures, such as `p_value`

    @property
    def se(self) -> Floats:
        return np.sqrt(self.variance)

    @cached_property
    def critical(self) -> Floats:
        """The t value of the confidence level."""
        return special.stdtrit(self.df, 0.5 + self.level / 2)

    @cached_property
    def margin(self) -> Floats:
        """t × se. An estimate with no variance has no margin, even on no degrees of freedom."""
        return np.where(self.variance == 0, 0, self.critical * self.se)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The interval's lower and upper limits, which must already be known."""
        assert self.limits is not None
        return self.limits

    def stretched(self, factor: Floats) -> Estimate:
        """Multiply the standard errors by a factor. The parts of the variance keep their shares."""
        parts = {name: values * factor**2 for name, values in self.parts.items()}
        return replace(self, variance=self.variance * factor**2, parts=parts)

    def with_columns(self, **columns: Floats) -> Estimate:
        return replace(self, columns={**self.columns, **columns})

    @np.errstate(all="ignore")
    def figures(self) -> dict[str, Floats]:
        """Give each numeric column of the result."""
        low, high = self.bounds
        return {
            "estimate": self.value,
            "se": self.se,
            "variance": self.variance,
            "cv": divide(self.se, np.abs(self.value)),
            "ci_low": low,
            "ci_high": high,
            "df": self.df,
            "n": self.n,
            **self.parts,
            **self.columns,
        }


@dataclass(frozen=True, eq=False)
class EstimateTable:
    """All the estimates of one call, before they become a DataFrame."""

    keys: Sequence[GroupLevels]  # the columns of `by`, and any that the statistics add
    estimates: list[list[Estimate]]  # for each statistic, its estimate under each method
    margins: bool  # some rows are for all the levels of a key together
    codebook: Codebook = Codebook()  # whose words decorate the table

    def to_frame(self) -> pd.DataFrame:
        rows = list(map(result_rows, self.estimates))
        return with_words(result_table(self.keys, rows, self.margins), self.codebook)


def result_rows(by_method: list[Estimate]) -> ResultRows:
    """Lay out one statistic's estimates, ordered by domain, then component, then method."""
    first, figures = by_method[0], [each.figures() for each in by_method]
    labels = first.labels
    shape = (labels.domains, len(labels.variables), len(by_method))
    domain, component, method = np.indices(shape).reshape(3, -1)

    def numbers(name: str) -> Floats:
        return np.array([each[name] for each in figures])[method, component, domain]

    def of_components(name: str) -> RepeatedLabels:
        return RepeatedLabels([each[name] for each in labels.details], component)

    same = np.zeros_like(method)
    trailing: dict[str, Any] = dict(labels.trailing)
    if first.level != USUAL_LEVEL:
        trailing["confidence"] = first.level
    columns = {
        "variable": RepeatedLabels(labels.variables, component),
        "statistic": RepeatedLabels([labels.statistic], same),
        "method": RepeatedLabels([each.method for each in by_method], method),
        **{name: numbers(name) for name in NUMBERS},
        **{name: of_components(name) for name in labels.details[0]},
        **{name: numbers(name) for name in figures[0] if name not in NUMBERS},
        **{name: RepeatedLabels([label], same) for name, label in trailing.items()},
    }
    ranks = {key: rank[domain] for key, rank in labels.groups.items()}
    ranks |= {key: rank[component] for key, rank in labels.cells.items()}
    return ResultRows(ranks, columns)


@dataclass(frozen=True, eq=False)
class CovarianceTable:
    """Estimates with their covariances, in the order of the rows of `agg`."""

    index: pd.Index
    values: Floats
    matrix: Floats

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.matrix, index=self.index, columns=self.index)
