"""The result of an F test, its table, and Wald's test that several estimates are all zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import SLIGHT, Floats, divide
from ..errors import warn
from ..inputs.codebook import Codebook
from ..inputs.domains import Domains, GroupLevels
from ..results import RepeatedLabels, ResultRows, result_table, with_words
from ..statistics.statistic import ROUNDING, Statistic
from ..variance.estimator import VarianceEstimator

TEST_COLUMNS = ("f", "df_num", "df_den", "p_value")


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Some estimates that are all zero if it is true, with what a pooled test needs of them."""

    names: list[Any]  # what they compare
    estimate: Floats
    covariance: Floats
    allowance: float  # Hotelling's factor of F, or 1


@dataclass(frozen=True, eq=False)
class TestResult:
    """One F test. What could not be worked out is NaN."""

    f: float = np.nan
    df_num: float = np.nan
    df_den: float = np.nan
    p_value: float = np.nan
    hypothesis: Hypothesis | None = None  # of a Wald test, for pooling
    groups: dict[Any, int] = field(default_factory=dict)  # its level of each key, by name
    term: str | None = None
    n: int = 0
    method: str = ""
    fmi: float | None = None  # of a pooled test, the fraction of missing information

    def at(self, domains: Domains, domain: int, **labels: Any) -> TestResult:
        """Say in which domain the test was made."""
        groups = {key.name: int(rank[domain]) for key, rank in domains.ranks.items()}
        return replace(self, groups=groups, **labels)


@dataclass(frozen=True, eq=False)
class TestTable:
    """All the tests of one call, before they become a DataFrame."""

    keys: Sequence[GroupLevels]
    results: list[TestResult]
    margins: bool
    has_terms: bool  # the tests are of a model's terms
    is_pooled: bool = False
    codebook: Codebook = Codebook()  # whose words decorate the table

    def to_frame(self) -> pd.DataFrame:
        def numbers(name: str, dtype: type = float) -> Floats:
            return np.array([getattr(each, name) for each in self.results], dtype)

        def labels(name: str) -> RepeatedLabels:
            values = [getattr(each, name) for each in self.results]
            return RepeatedLabels(values or [""], np.arange(len(values)))

        columns: dict[str, Any] = {"term": labels("term")} if self.has_terms else {}
        columns |= {name: numbers(name) for name in TEST_COLUMNS}
        if not self.has_terms:
            columns["n"] = numbers("n", np.intp)
        columns["method"] = labels("method")
        if self.is_pooled:
            is_taken = any(key.name == "fmi" for key in self.keys)
            columns["fmi_" if is_taken else "fmi"] = numbers("fmi")
        ranks = {
            key.name: np.array([r.groups.get(key.name, key.count) for r in self.results], np.intp)
            for key in self.keys
        }
        table = result_table(self.keys, [ResultRows(ranks, columns)], self.margins)
        return with_words(table, self.codebook)


def f_tail(f: float, numerator: float, denominator: float) -> float:
    """Give the p-value of F. On infinitely many degrees of freedom it is that of χ²."""
    if np.isinf(denominator):
        return special.chdtrc(numerator, numerator * f)
    return special.fdtrc(numerator, denominator, f)


def is_semidefinite(covariance: Floats) -> bool:
    scale = divide(1, np.sqrt(np.abs(np.diagonal(covariance))), 0)
    return bool(
        np.linalg.eigvalsh(covariance * np.outer(scale, scale)).min(initial=0) > -10 * SLIGHT
    )


def warn_of_indefinite(estimator: VarianceEstimator, what: str, consequence: str) -> None:
    warn(
        f"The {estimator.name} covariance of {what} is not positive semi-definite, {consequence}. "
        "That of a replicate method always is."
    )


def joint_test(
    estimator: VarianceEstimator,
    tested: Statistic,
    *,
    names: list[Any],
    se: Floats,
    df: float,
    what: str,
    adjust: bool,
) -> TestResult:
    """F = b′ V⁻¹ b / k for the k estimates b of a statistic with one component.

    V itself rests on only d degrees of freedom. With `adjust`, F gets Hotelling's allowance for
    that: F × (d − k + 1) / d, on k and d − k + 1 (Korn and Graubard 1990).
    """
    estimate, k = tested.estimate[0], len(se)
    if (se < tested.rounding[0]).any():
        warn(f"The weighting or an exact fit holds {what} fixed, so there is nothing to test.")
        return TestResult(df_num=k)
    covariance = estimator.covariance(tested)
    if not is_semidefinite(covariance):
        warn_of_indefinite(estimator, what, "so its test is NaN")
        return TestResult(df_num=k)
    se = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(se, se)
    denominator = df - k + 1 if adjust else df
    if not (se > 0).all() or np.linalg.eigvalsh(correlation)[0] < ROUNDING or denominator <= 0:
        warn(
            f"The design has too few degrees of freedom to test the {k} columns of {what}. Merge "
            "its levels."
        )
        return TestResult(df_num=k)
    allowance = 1 - (k - 1) / df if adjust else 1
    f = estimate / se @ np.linalg.solve(correlation, estimate / se) / k * allowance
    hypothesis = Hypothesis(names, estimate, covariance, allowance)
    return TestResult(f, k, denominator, f_tail(f, k, denominator), hypothesis)
