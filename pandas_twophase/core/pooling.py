"""Carrying out an analysis on every imputed copy of a sample, and pooling the results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..arrays import Flags, divide
from ..errors import SurveyError, collect_warnings, warn
from ..resources import tracked
from ..results import BASES, EstimateLabels
from ..variance.estimate import CovarianceTable, Estimate, EstimateTable
from .alignment import Alignment, merged_keys
from .analyses import Analyser, DomainChoice, DomainReader, Estimation, Testing
from .rubin import pool_tests, pooled
from .tests import TestTable

Copy = TypeVar("Copy")
Result = TypeVar("Result")


def in_each(copies: Sequence[Copy], call: Callable[[Copy], Result]) -> list[Result]:
    """Call a function on every copy. Each warning is given once, however many copies raise it."""
    found: list[Result] = []
    with collect_warnings() as messages:
        for each in tracked(copies, "Imputations"):
            try:
                found.append(call(each))
            except SurveyError as error:
                if not found:
                    raise
                raise SurveyError(f"In copy {len(found) + 1}: {error}") from error
    for message in dict.fromkeys(messages):
        warn(message)
    return found


class PooledAnalyser(Analyser):
    def __init__(self, copies: Sequence[Analyser]) -> None:
        self._copies = copies

    def reader(self, domains: DomainChoice) -> DomainReader:
        return self._copies[0].reader(domains)

    def estimates(self, analysis: Estimation) -> EstimateTable:
        return pool_estimates(in_each(self._copies, lambda each: each.estimates(analysis)))

    def tests(self, analysis: Testing) -> TestTable:
        return pool_tests(in_each(self._copies, lambda each: each.tests(analysis)))

    def covariance(self, analysis: Estimation) -> CovarianceTable:
        """Give Ū + (1 + 1 / m) B, whose diagonal is the variance of the pooled estimates."""
        tables = in_each(self._copies, lambda each: each.covariance(analysis))
        if not all(each.index.equals(tables[0].index) for each in tables):
            raise SurveyError(
                "covariance() needs the same groups and levels in every copy. Merge those that "
                "some copies lack."
            )
        values = np.array([each.values for each in tables])
        between = (1 + 1 / len(tables)) * np.atleast_2d(np.cov(values.T))
        within = np.mean([each.matrix for each in tables], axis=0)
        return CovarianceTable(tables[0].index, values.mean(axis=0), within + between)


def pool_estimates(tables: list[EstimateTable]) -> EstimateTable:
    """Line up the copies' estimates, and combine them by Rubin's rules."""
    keys, ranks = merged_keys([table.keys for table in tables])
    found, unknown, in_all = [], 0, []
    for by_copy in zip(*(table.estimates for table in tables), strict=True):
        labels = [by_method[0].labels for by_method in by_copy]
        _check_same_terms(labels)
        alignment = Alignment.of(labels, ranks)
        present = np.array([alignment.present(copy) for copy in range(len(tables))])
        in_all += present.all(axis=0).ravel().tolist()
        results = []
        for same in zip(*by_copy, strict=True):
            copies = [alignment.estimate(copy, each) for copy, each in enumerate(same)]
            copies, is_zero = _with_zeros(copies, present)
            unknown += int((~present & ~is_zero).any(axis=0).sum())
            result = pooled(copies, copies[0].level)
            results.append(replace(result, labels=_with_mean_lines(result.labels, labels)))
        found.append(results)
    has_rows = [any(each[0].value.size for each in table.estimates) for table in tables]
    if all(has_rows) and not any(in_all):
        raise SurveyError(
            "No group or level is in all the copies. If bins were cut from an imputed column, give "
            "pd.cut their edges, or give pd.qcut labels. For a curve, name its times in at=."
        )
    if unknown:
        warn(
            f"{unknown:,} of the pooled estimates are NaN, because some copies have no such "
            "group or row. Merge that group with another, or for a curve name its times in at=."
        )
    return EstimateTable(keys, found, tables[0].margins, tables[0].codebook)


def _check_same_terms(labels: list[EstimateLabels]) -> None:
    """A level that a copy lacks may be a model's baseline, which changes what the rest mean."""
    first = labels[0]
    is_model = any("term" in details for details in first.details)
    if is_model and any((e.details, e.trailing) != (first.details, first.trailing) for e in labels):
        raise SurveyError(
            "The model has other terms or baselines in some copies, which lack a level of one of "
            "its columns. Merge that level with another."
        )


def _with_mean_lines(joined: EstimateLabels, labels: list[EstimateLabels]) -> EstimateLabels:
    """Each copy estimates a relative poverty line of its own, and the result shows their mean."""
    if not any("line" in details for details in joined.details):
        return joined
    lines = np.mean([[details["line"] for details in each.details] for each in labels], axis=0)
    details = [
        {**own, "line": float(line)} for own, line in zip(joined.details, lines, strict=True)
    ]
    return replace(joined, details=details)


def _with_zeros(copies: list[Estimate], present: Flags) -> tuple[list[Estimate], Flags]:
    """What a copy lacks has a total and a share of zero. This also marks those estimates."""
    labels = copies[0].labels
    has_rows = np.array([each.n > 0 for each in copies])
    is_zero = np.zeros(present.shape, dtype=bool)
    if labels.statistic in ("total", "count"):
        is_zero = ~has_rows & has_rows.any(axis=0)
        df = np.where(has_rows, [each.df for each in copies], 0).sum(axis=0)
        usual = divide(df, has_rows.sum(axis=0))
        copies = [
            replace(each, df=np.where(zero, usual, each.df))
            for each, zero in zip(copies, is_zero, strict=True)
        ]
    elif labels.statistic in ("proportion", "proportion_difference"):
        filled = [_with_rows_of_base(*each) for each in zip(copies, present, strict=True)]
        copies, is_zero = [each for each, _ in filled], np.array([zero for _, zero in filled])
    return [_zeroed(*each) for each in zip(copies, is_zero, strict=True)], is_zero


def _with_rows_of_base(shares: Estimate, present: Flags) -> tuple[Estimate, Flags]:
    """Give a level that a copy lacks the rows of another level of its variable, and mark it."""
    variables = shares.labels.variables
    had = {variables[k]: k for k in np.flatnonzero(present.any(axis=1)).tolist()}
    sibling = [had.get(variable, k) for k, variable in enumerate(variables)]
    lacking = ~present & present[sibling]

    def filled(values: np.ndarray) -> np.ndarray:
        return np.where(lacking, values[sibling], values)

    of_base = {n: filled(v) for n, v in shares.columns.items() if n in ("units", "missing", *BASES)}
    shares = replace(shares, n=filled(shares.n), df=filled(shares.df)).with_columns(**of_base)
    return shares, lacking & ~np.isnan(shares.value[sibling])


def _zeroed(estimate: Estimate, chosen: Flags) -> Estimate:
    if not chosen.any():
        return estimate
    low, high = estimate.bounds
    if "p_value" in estimate.columns:
        estimate = estimate.with_columns(p_value=np.where(chosen, 1, estimate.columns["p_value"]))
    return replace(
        estimate,
        value=np.where(chosen, 0, estimate.value),
        variance=np.where(chosen, 0, estimate.variance),
        limits=(np.where(chosen, 0, low), np.where(chosen, 0, high)),
    )
