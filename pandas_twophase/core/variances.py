"""Step 3: the variance and the degrees of freedom of any statistic, under one variance method.

Most statistics go straight to the method. This file has the rules for those that need more:
quantiles, models, predictive margins, and poverty below a line that was itself estimated.

`covariance_table` gives the covariance matrix of all the estimates of one call.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Codes, divide
from ..checks.estimates import check_variance
from ..errors import SurveyError, warn
from ..models.prediction import BetweenMargins, Prediction
from ..models.regression import Regression
from ..resources import reserve
from ..results import RepeatedLabels, ResultRows, result_table, row_order
from ..statistics.combinations import Combination, Derived, picking
from ..statistics.contrasts import Contrast, Difference, Exponentiated, Rescaled
from ..statistics.poverty import Poverty
from ..statistics.quantiles import Quantile
from ..statistics.statistic import Statistic
from ..variance.estimate import CovarianceTable, Estimate
from ..variance.estimator import VarianceEstimator
from .analyses import DomainReader
from .quantile_intervals import combinable_quantile, quantile_estimate
from .tests import is_semidefinite, warn_of_indefinite


def with_variance(statistic: Statistic, estimator: VarianceEstimator) -> Estimate:
    """Give a statistic's estimates their variances and degrees of freedom."""
    base = statistic.base if isinstance(statistic, Difference) else statistic
    if isinstance(statistic, Quantile):
        return quantile_estimate(statistic, estimator)
    if isinstance(statistic, Regression):
        return less_terms(estimator.estimate(statistic), statistic)
    if isinstance(base, Prediction):
        return _of_margins(statistic, base, estimator)
    found = estimator.estimate(combinable(statistic, estimator))
    if isinstance(base, Poverty) and base.wholes:
        # The line adds to a domain's variance. It lends it neither rows nor degrees of freedom.
        own = estimator.quietly(statistic)
        return replace(found, df=own.df, n=own.n, contrasts=own.contrasts)
    if isinstance(statistic, Derived):
        return replace(found, n=statistic.components[0].domains.sizes[None])
    return found


def combinable(
    statistic: Statistic, estimator: VarianceEstimator, linear: bool = False
) -> Statistic:
    """Give a statistic in a form whose errors can be added to those of others.

    With `linear`, that form has influence values even under a replicate method.
    """
    if isinstance(statistic, Quantile):
        return combinable_quantile(statistic, estimator, linear)
    if isinstance(statistic, Poverty) and statistic.wholes:
        return statistic.with_line
    if isinstance(statistic, Contrast):
        return statistic.on(combinable(statistic.base, estimator, linear))
    if isinstance(statistic, Exponentiated):
        logarithm = combinable(statistic.logarithm, estimator, linear)
        return Rescaled(logarithm, statistic.estimate, statistic.estimate)
    if isinstance(statistic, Derived):
        parts = [combinable(each, estimator, linear) for each in statistic.named.values()]
        return statistic.linearised(parts, [estimator.quietly(each).se[0] for each in parts])
    return statistic


def less_terms(estimate: Estimate, model: Regression) -> Estimate:
    """Take a model's terms beyond the first off the count of contrasts between PSUs, as R does."""
    contrasts, spent = estimate.contrasts, model.terms_spent
    if ((contrasts > 0) & (contrasts <= spent)).any():
        warn(
            "The model has more terms than the design gives degrees of freedom, so its "
            "intervals and p-values are NaN. Use fewer terms or a wider domain, or set df= to "
            "a number."
        )
    return replace(estimate, df=np.clip(contrasts - spent, 0, estimate.df))


def _of_margins(
    statistic: Statistic, margins: Prediction, estimator: VarianceEstimator
) -> Estimate:
    """Estimate predictive margins, or comparisons of them.

    The coefficients and the means use the same rows, which `n` counts once. Where the degrees of
    freedom come from the PSUs, a margin has those of the outcome's mean in its domain. Pooling them
    over the coefficients would make them depend on the factors' baselines.
    """
    first = second = margins.model_domain
    if isinstance(statistic, Difference):
        first, second = first[statistic.compared], second[statistic.baselines]
        statistic = BetweenMargins(statistic)
    found = estimator.estimate(statistic)
    sizes = margins.outcome_mean.components[0].domains.sizes
    rows = sizes[first] + np.where(first != second, sizes[second], 0)
    found = replace(found, n=np.broadcast_to(rows, found.variance.shape))
    if not estimator.counts_effective_psus:
        return found
    df = _df_of_means(margins.outcome_mean, first, second, estimator)
    return replace(found, df=np.broadcast_to(df, found.variance.shape))


def _df_of_means(
    mean: Statistic, first: Codes, second: Codes, estimator: VarianceEstimator
) -> np.ndarray:
    """Give the degrees of freedom of a domain's mean, or of its difference from a second one's."""
    df = estimator.quietly(mean).df[0, first]
    if (apart := first != second).any():
        count = mean.domains.count
        contrasts = picking(first[apart], count) - picking(second[apart], count)
        sources = [(mean, 0, contrasts)]
        differences = Combination("mean", "outcome", sources, mean.estimate[0] @ contrasts)
        df[apart] = estimator.quietly(differences).df[0]
    return df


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
