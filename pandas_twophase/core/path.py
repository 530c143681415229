"""The way of an estimate, from the user's columns to its row of a result. Start reading here."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import divide
from ..checks.estimates import check_reported, check_variance
from ..designs.state import DesignState
from ..resources import reserve, tracked, waiting
from ..results import NUMBERS
from ..statistics.contrasts import Exponentiated
from ..statistics.statistic import Statistic
from ..variance.estimate import CovarianceTable, Estimate, EstimateTable
from ..variance.estimator import VarianceEstimator
from .analyses import Analysable, Analyser, DomainChoice, DomainReader, Estimation, Testing
from .intervals import with_interval
from .tests import TestTable
from .variances import check_one_method, covariance_table, with_variance


@waiting("Estimating")
def estimate(reader: DomainReader, analysis: Estimation) -> EstimateTable:
    """Take every statistic of a call through the five steps."""
    # Steps 1 and 2: read the columns, and estimate each statistic in each domain.
    keys, statistics = analysis.statistics(reader)
    estimators = reader.estimators(analysis.options)
    rows = sum(each.estimate.size for each in statistics) * len(estimators)
    reserve("The result", rows, 2 * len(NUMBERS), "Ask for fewer groups or variables at once.")

    estimates: list[list[Estimate]] = [[] for _ in statistics]
    for estimator in tracked(estimators, "Methods"):
        estimator.method.prepare(statistics)
        for statistic, found in tracked(list(zip(statistics, estimates, strict=True)), "Estimates"):
            with np.errstate(all="ignore"):  # undefined values become NaN, and warnings say why
                # Step 3: the variance and its degrees of freedom.
                result = with_variance(statistic.assessed, estimator)
                # Step 4: the confidence interval, and for a comparison its test.
                result = with_interval(result, statistic.assessed, estimator)
                found.append(as_reported(result, statistic, estimator))
                # The checks only warn. They change no number.
                check_variance(reader.state, estimator, result)
                check_reported(reader.state, estimator, statistic.assessed)

    # Step 5: the table. Its `to_frame` makes the DataFrame, once any pooling has been done.
    return EstimateTable(keys, estimates, reader.margins, reader.state.codebook)


def as_reported(result: Estimate, statistic: Statistic, estimator: VarianceEstimator) -> Estimate:
    """Give an estimate its statistic's labels and scale, and the result's further columns."""
    columns = {}
    if estimator.options.deff:
        simple = [
            estimator.influence(statistic.assessed, k).simple_random_variance(
                estimator.options.deff == "replace"
            )
            for k in range(len(statistic.components))
        ]
        columns["deff"] = divide(result.variance, np.array(simple))
    if isinstance(statistic, Exponentiated):
        low, high = result.bounds
        result = replace(result.stretched(statistic.estimate), limits=(np.exp(low), np.exp(high)))
    columns |= result.columns | statistic.further
    if estimator.options.counts_missing:
        columns["missing"] = statistic.domains.sizes - result.n
    if statistic.imputed is not None:
        columns["imputed"] = statistic.imputed
    if statistic.cases is not None:
        columns["cases"] = statistic.cases.astype(np.intp)
    if (units := estimator.support.units(statistic.assessed)) is not None:
        columns["units"] = units
    return replace(
        result,
        statistic=statistic,
        labels=statistic.labels,
        value=statistic.estimate,
        scale=statistic.scale,
        interval=statistic.interval,
        columns=columns,
    )


class SampleAnalyser(Analyser):
    """Carries out analyses on one sample that is in memory."""

    def __init__(self, state: DesignState) -> None:
        self.state = state
        self._readers: dict[DomainChoice, DomainReader] = {}

    def reader(self, domains: DomainChoice) -> DomainReader:
        if domains not in self._readers:
            self._readers[domains] = DomainReader(self.state, domains)
        return self._readers[domains]

    def estimates(self, analysis: Estimation) -> EstimateTable:
        return estimate(self.reader(analysis.domains), analysis)

    @waiting("Testing")
    def tests(self, analysis: Testing) -> TestTable:
        reader = self.reader(analysis.domains)
        test, subsets, results = analysis.read(reader), reader.subsets(), []
        for estimator in self.state.estimators(analysis.options):
            for keys in subsets:
                with np.errstate(all="ignore"):
                    results += [replace(r, method=estimator.name) for r in test(estimator, keys)]
        return TestTable(
            reader.keys, results, reader.margins, analysis.has_terms, codebook=self.state.codebook
        )

    @waiting("Estimating")
    def covariance(self, analysis: Estimation) -> CovarianceTable:
        reader = self.reader(analysis.domains)
        check_one_method(self.state.method_names(analysis.options.method))
        (estimator,) = reader.estimators(analysis.options)
        return covariance_table(reader, analysis.statistics(reader)[1], estimator)


class OneSample(Analysable):
    """A single sample that is in memory."""

    _state: DesignState

    def _analyser(self) -> Analyser:
        return SampleAnalyser(self._state)
