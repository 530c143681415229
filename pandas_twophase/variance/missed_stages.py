"""The variance that a method with a finite population correction misses.

Later stages of sampling, nonresponse and imputation all add error, even to a census. Such a method
sees only the share 1 − f of their variance, and this file adds the rest.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import SLIGHT, Codes, DomainValues, Floats, adder, divide, group_sums
from ..psus.clustering import Clustering
from ..psus.strata import LaterStage, ResponseLevel
from ..statistics.outcomes import ImputedColumn
from ..weighting.algebra import cross_sums, stacked
from ..weighting.nonresponse import ResponseStage
from .influence_values import InfluenceTable, InfluenceValues
from .method import LinearisedMethod, SumOfSquares, VarianceEstimate


@dataclass(frozen=True, eq=False)
class WithLaterStages(LinearisedMethod):
    """A linearised method, with the variance that it misses of later stages added to its own.

    A method with a finite population correction includes only a part of the variance of the later
    stages. With f the share that the method misses, a later stage of sampling adds

        Σ f m / (m − 1) Σ (t − t̄)².

    The outer sum is over the PSUs or units that were subsampled. Each has m sampled elements, and t
    is an element's total of weighted influence values. Where f is the first stage's sampling
    fraction times the second stage's correction, this is the second term of the usual two-stage
    estimator.

    Each stage of response adds the sum of squares that weighting/nonresponse.py gives.
    """

    method: LinearisedMethod
    sampling: LaterStage | None
    responses: list[ResponseStage]

    def __post_init__(self) -> None:
        for name in ("counts_psus", "remedy_if_negative", "noncertainty_rows"):
            object.__setattr__(self, name, getattr(self.method, name))

    @cached_property
    def clustering(self) -> Clustering:
        clustering = self.method.clustering
        return clustering if self.sampling is None else clustering.with_stage(self.sampling)

    @cached_property
    def _within(self) -> SumOfSquares:
        """The sum of squares of the later stage of sampling."""
        assert self.sampling is not None
        strata = self.sampling.strata
        return SumOfSquares.within(strata, (1 - strata.fraction) * strata.inflation)

    @cached_property
    def _of_response(self) -> list[tuple[int, SumOfSquares]]:
        """Each stage of response, as its step's place in the chain and its sum of squares."""
        return [(each.place, SumOfSquares(each.group, each.coefficient)) for each in self.responses]

    def covariance(self, influence: InfluenceValues) -> Floats:
        total = self.method.covariance(influence)
        if self.sampling is not None:
            total = total + self._within.covariance(influence)
        for place, squares in self._of_response:
            total = total + squares.covariance(replace(influence, leaving=place))
        return total

    def variance(self, influence: InfluenceValues) -> VarianceEstimate:
        """Add the missed variance to the method's own, and adjust the degrees of freedom.

        The units of self-representing PSUs add degrees of freedom. Where response is the only
        source of variance, the degrees of freedom come from the number of respondents.
        """
        variance, added = self.method.variance(influence), np.zeros(influence.width)
        if self.sampling is not None:
            strata, certain = self.sampling.strata, self.sampling.self_representing
            added += self._within.variance(influence)
            if certain is not None and certain.any():
                inside = SumOfSquares.within(
                    strata, (1 - strata.fraction) * strata.inflation * certain
                )
                more = int((strata.sizes - 1)[certain & (strata.fraction < 1)].sum())
                variance = replace(
                    variance,
                    degrees_of_freedom=variance.degrees_of_freedom + more,
                    self_representing=inside.variance(influence),
                )
        for place, stage in self._of_response:
            leaving = replace(influence, leaving=place)
            added += stage.variance(leaving)
            if not self.counts_psus:  # certainty units vary through response alone
                counted = (stage.coefficient > 0).astype(float)
                respondents = np.concatenate(
                    [counted @ (table != 0) for _, table in leaving.dense(stage.groups)]
                )
                df = np.where(
                    variance.total > SLIGHT * added,
                    variance.degrees_of_freedom,
                    np.maximum(respondents - 1, 1),
                )
                variance = replace(variance, degrees_of_freedom=df)
            elif not np.any(variance.degrees_of_freedom):  # a census varies through response alone
                variance = replace(variance, degrees_of_freedom=len(stage.coefficient) - 2)
        return variance.plus(added)


def imputation_variance(influence: InfluenceValues, levels: list[ResponseLevel]) -> Floats:
    """Give each estimate the variance from imputation that a method misses.

    Even a census has an error from its imputed values. Let f be the share of a row's variation that
    a method misses, which is 1 / w under a full correction. The variance that is missed is

        Σ f w² a (g e)² + Σ f w² d (1 − a) σ̂² x²,    σ̂² = Σ w a e² / Σ w a x² in the class.

    The symbols are those of the linearised value in weighting/imputation.py (Kim and Rao 2009). The
    first sum is over the respondents, whose errors enter the imputation ratios. The second is over
    the imputed rows, and assumes that their errors grow in proportion to x.

    Each term is the square of a row's coefficient on an error of variance 1. The errors of one unit
    or PSU, and those of two imputed columns, have a part in common, which is estimated from the
    respondents' residuals. For that part the coefficients are added up before they are squared. A
    column that was imputed from several x counts as one column for each x, since a respondent's
    errors about the several ratios are alike.
    """
    tables = _independent_errors(influence, levels)
    return sum((each.squares(np.ones(each.height)) for each in tables), np.zeros(influence.width))


def imputation_covariance(influence: InfluenceValues, levels: list[ResponseLevel]) -> Floats:
    """Give the covariances from imputation that a method misses, as estimates × estimates."""
    tables = _independent_errors(influence, levels)
    return sum((each.products() for each in tables), np.zeros((influence.width, influence.width)))


def _independent_errors(
    influence: InfluenceValues, levels: list[ResponseLevel]
) -> Iterator[InfluenceTable]:
    """Yield the estimates' coefficients on independent errors, as tables of errors × estimates.

    `levels` runs from the coarsest level of the sample to single rows.
    """
    if not any(level.missed.any() for level in levels):
        return
    columns = [_ImputationErrors(imputed, *slopes) for imputed, slopes in influence.moved().items()]
    explained = np.zeros((len(columns), len(columns)))
    for level, finer in zip(levels if columns else [], [*levels[1:], None], strict=False):
        values, vectors = np.linalg.eigh(_correlations(columns, level, finer) - explained)
        loadings = vectors[:, values > SLIGHT] * np.sqrt(values[values > SLIGHT])
        explained += loadings @ loadings.T
        groups = np.arange(len(level.missed)) if level.codes is None else level.codes
        coefficients = [each.coefficients(level.missed, groups) for each in columns]
        for loading in loadings.T:
            own = sum(
                part * imputed for part, (imputed, _) in zip(loading, coefficients, strict=True)
            )
            x = [part * classes for part, (_, classes) in zip(loading, coefficients, strict=True)]
            table = InfluenceTable(DomainValues.from_table(own), int(groups.max()) + 1)
            yield table.less(sparse.hstack(x), stacked([each.by_class for each in columns]))


@dataclass(frozen=True, eq=False)
class _ImputationErrors:
    """One imputed column, with the estimates' derivatives in its imputed values and its ratios."""

    imputed: ImputedColumn
    by_row: sparse.csc_array
    by_class: sparse.csc_array

    @cached_property
    def _respondents(self) -> tuple[Floats, Floats, Floats]:
        """The weights w, and the respondents' a e and a x, on all the sampling design's rows."""
        step, applied = self.imputed.step, self.imputed.applied
        e, x = step.residuals(applied.parameters), step.measured(np.ones(len(step.x)))
        return applied.before, applied.on_all_rows(e), applied.on_all_rows(x)

    def _of_classes(self, values: Floats) -> Floats:
        """Add up the rows' values in each imputation class."""
        return group_sums(values, self.imputed.applied.cell, self.imputed.step.cells)

    @cached_property
    def _sigma(self) -> Floats:
        """The σ̂ of each imputation class."""
        w, e, x = self._respondents
        return np.sqrt(np.abs(divide(self._of_classes(w * e**2), self._of_classes(w * x**2), 0)))

    def standardised(self) -> Floats:
        """Give √w e / σ̂ and √w x. In each class, the two have the same sum of squares."""
        (w, e, x), sigma = self._respondents, self._sigma[self.imputed.applied.cell]
        return np.sqrt(np.abs(w)) * np.array([divide(e, sigma, 0), np.where(sigma > 0, x, 0)])

    def coefficients(
        self, missed: Floats, groups: Codes
    ) -> tuple[sparse.csc_array, sparse.csr_array]:
        """Give the coefficients on the errors of the imputed rows, and on those of the respondents.

        The first table is groups × estimates, and the second is groups × classes.
        """
        imputed, (w, e, x), count = self.imputed, self._respondents, int(groups.max()) + 1
        of_imputed = np.sqrt(imputed.chain.of_kept(missed)) * self._sigma[imputed.classes]
        own = adder(imputed.chain.of_kept(groups), count, of_imputed * imputed.slope) @ self.by_row
        # A class's residuals give the total variance of its respondents' errors. Each respondent's
        # error is taken to be in proportion to its x.
        seen, sizes = (self._of_classes(missed * (w * each) ** 2) for each in (e, x))
        scale = divide(np.sqrt(divide(seen, sizes, 0)), self._of_classes(w * x), 0)
        classes = imputed.applied.cell
        of_respondents = np.sqrt(missed) * w * x * scale[classes]
        return own, cross_sums(of_respondents, (groups, count), (classes, len(scale)))


def _correlations(
    columns: list[_ImputationErrors], level: ResponseLevel, finer: ResponseLevel | None
) -> Floats:
    """Correlate the columns' errors in rows that share a group of this level, but no finer one."""

    def within(values: Floats, groups: Codes | None) -> Floats:
        sums = values if groups is None else group_sums(values, groups, int(groups.max()) + 1)
        return sums.T @ sums

    products = []
    for values in np.array([each.standardised() for each in columns]).transpose(1, 2, 0):
        whole = within(values, level.codes)
        pairs = whole if finer is None else whole - within(values, finer.codes)
        # A difference that is only rounding means that the level has no such pairs of rows.
        products.append(np.where(np.abs(pairs) > SLIGHT * np.abs(whole), pairs, 0))
    return np.clip(divide(products[0], products[1], 0), -1, 1)
