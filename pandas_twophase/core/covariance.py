"""The covariance matrix of all the estimates of one call."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import divide
from ..checks.estimates import check_variance
from ..errors import SurveyError
from ..resources import reserve
from ..results import RepeatedLabels, ResultRows, result_table, row_order
from ..statistics.combinations import Combination
from ..statistics.statistic import Statistic
from ..variance.estimate import CovarianceTable
from ..variance.estimator import VarianceEstimator
from .analyses import DomainReader
from .tests import is_semidefinite, warn_of_indefinite
from .variances import combinable


def check_one_method(methods: list[str]) -> None:
    if len(methods) > 1:
        raise SurveyError(
            "covariance() gives one matrix, so it takes one method. Call it for each."
        )


@np.errstate(all="ignore")
def covariance_table(
    reader: DomainReader, statistics: list[Statistic], estimator: VarianceEstimator
) -> CovarianceTable:
    size = sum(statistic.estimate.size for statistic in statistics)
    reserve("The covariances", size, 4 * size, "Ask for fewer estimates at once.")
    estimator.method.prepare(statistics)
    entries, labels, variances = [], [], []
    for statistic in statistics:
        linear = combinable(statistic, estimator)
        estimate = estimator.estimate(linear)
        check_variance(reader.state, estimator, estimate)
        domain, component = np.indices(statistic.estimate.T.shape).reshape(2, -1)
        entries += [(linear, int(c), int(d)) for d, c in zip(domain, component, strict=True)]
        variances.append(estimate.variance[component, domain])
        ranks = {name: rank[domain] for name, rank in statistic.labels.groups.items()}
        labels.append(ResultRows(ranks, {"name": RepeatedLabels(_names(statistic), component)}))

    order = row_order(reader.keys, [each.ranks for each in labels], list(map(len, labels)))[0]
    own, entries = np.concatenate(variances)[order], [entries[each] for each in order]
    known = np.flatnonzero(~np.isnan(own))
    matrix = np.full((size, size), np.nan)
    if len(known):
        found = estimator.covariance(Combination.of_entries([entries[each] for each in known]))
        # A method may treat estimates together otherwise than apart, as where only some of their
        # domains are in the frame. Their correlations then go with their own variances.
        scale = np.sqrt(np.abs(divide(own[known], np.diagonal(found), 1)))
        matrix[np.ix_(known, known)] = found * np.outer(scale, scale)
        if not is_semidefinite(found):
            warn_of_indefinite(
                estimator,
                "these estimates",
                "so a combination of them may get a wrong variance, which derive() avoids",
            )
    table = result_table(reader.keys, labels, reader.margins)
    index = pd.MultiIndex.from_frame(table) if reader.keys else pd.Index(table["name"])
    return CovarianceTable(index, np.array([s.estimate[c, d] for s, c, d in entries]), matrix)


def _names(statistic: Statistic) -> list[str]:
    """Name each component by its statistic's name, and if there are several by its labels too."""
    name = statistic.trailing["name"]
    if len(statistic.components) == 1:
        return [name]
    parts = [[each.variable, *each.extra.values()] for each in statistic.components]
    return [f"{name}[{', '.join(map(str, each))}]" for each in parts]
