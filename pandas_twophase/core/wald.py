"""Wald's test of each term of a model, with all of the term's coefficients together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..checks.estimates import check_variance
from ..errors import SurveyError, warn
from ..inputs.domains import Domains, Key
from ..inputs.table import Table
from ..models.regression import Regression
from ..resources import tracked
from ..statistics.combinations import Combination
from ..variance.estimate import Estimate
from ..variance.estimator import VarianceEstimator
from .analyses import DomainReader, Test, Testing
from .tests import TestResult, joint_test
from .variances import less_terms


@dataclass(frozen=True, eq=False)
class WaldTest(Testing):
    fit: Callable[[Table, Floats, Domains], Regression]
    adjust: bool

    has_terms = True

    def read(self, reader: DomainReader) -> Test:
        state = reader.state

        @cache  # so that several methods share one fit
        def model_in(keys: tuple[Key, ...]) -> Regression:
            return self.fit(state.table, state.weights, reader.domains(keys))

        def test(estimator: VarianceEstimator, keys: tuple[Key, ...]) -> list[TestResult]:
            model = model_in(keys)
            terms = _terms_of(model)
            estimator.method.keep(model)  # so that the model is refitted only once
            estimate = estimator.estimate(model)
            check_variance(state, estimator, estimate)
            if not self.adjust:
                estimate = less_terms(estimate, model)
            return [
                _test_of_term(
                    estimator, model, estimate, terms=own, domain=d, name=name, adjust=self.adjust
                ).at(model.domains, d, term=name)
                for d in tracked(range(model.domains.count), "Tests")
                for name, own in terms.items()
            ]

        return test


def _terms_of(model: Regression) -> dict[str, list[int]]:
    """Give the coefficients of each term but the intercept."""
    slices = model.data.terms.info.term_name_slices if model.data.names else {}
    terms = {name: model.of_columns(each) for name, each in slices.items() if name != "Intercept"}
    if slices and not terms:
        raise SurveyError(
            "The formula has no term to test. Add one, or use regress() for the intercept."
        )
    if empty := [name for name, columns in terms.items() if not columns]:
        raise SurveyError(
            f"The term {empty[0]} has only one level in these rows, so there is nothing to test. "
            "Drop it from the formula, or choose a wider domain."
        )
    return terms


def _test_of_term(
    estimator: VarianceEstimator,
    model: Regression,
    estimate: Estimate,
    *,
    terms: list[int],
    domain: int,
    name: str,
    adjust: bool,
) -> TestResult:
    """Test a term's coefficients together, as R's ``regTermTest`` does."""
    df = estimate.df[terms, domain]
    tested = Combination.of_entries([(model, term, domain) for term in terms])
    names: list[Any] = [model.components[term].extra for term in terms]
    se, what = estimate.se[terms, domain], f"{name!r} in {model.domains.name([domain])}"
    if np.isnan(tested.estimate).any() or not df.min() > 0:
        return TestResult(df_num=len(terms))
    if np.isnan(se).any():
        contrasts = model.testable(terms, domain, estimator.support.clustering)
        if 0 < contrasts.shape[1] < len(terms):
            warn(
                f"The test of {what} leaves out what lies in {estimator.one_psu}, such as a "
                "rare level, and compares the rest. Merge that level with another."
            )
            values = tested.estimate[0] @ contrasts
            sources = [(s, c, sparse.csc_array(each @ contrasts)) for s, c, each in tested.sources]
            tested = Combination(tested.name, name, sources, values)
            names = [names, contrasts.tolist()]
            se = np.sqrt(np.diagonal(estimator.covariance(tested)))
    if np.isnan(se).any():
        return TestResult(df_num=len(terms))
    return joint_test(estimator, tested, names=names, se=se, df=df.mean(), what=what, adjust=adjust)
