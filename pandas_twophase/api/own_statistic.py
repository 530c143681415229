"""The method that estimates a statistic of the user's own."""

from __future__ import annotations

import pandas as pd

from ..aliases import By, ContrastKind, DegreesOfFreedom, Margins, Methods, Versus, Where
from ..core.analyses import Analysable
from ..core.requests import Request
from ..errors import explains_unknown_arguments
from ..statistics.custom import Custom, Function
from ..variance.estimator import LEVEL, InferenceOptions


class OwnStatisticMethod(Analysable):
    """The method `estimate`, which takes a statistic as a function."""

    @explains_unknown_arguments
    def estimate(
        self,
        f: Function,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
        influence: Function | None = None,
    ) -> pd.DataFrame:
        """Estimate a statistic of your own. R's equivalent is ``withReplicates``.

        A replicate method calls `f` again with each replicate's weights. With `influence`, the
        statistic also works under every linearised method, the hybrids included.

        Parameters
        ----------
        f : callable
            ``f(data, weights)`` gets a domain's rows as a DataFrame and their weights as an
            array. It returns a number, or a Series, dict or array of numbers.
        by : column name, Series, function, or a list or dict of those, optional
            One result for each group. A function is given the data, and ``pd.col`` and the bins of
            ``pd.cut`` serve too. Rows with a missing label form a group of their own.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        method : str or list, optional
            From `Design.methods`. Without `influence`, only replicate methods serve.
        level : float, default 0.95
            The confidence level.
        df : {"effective", "design", "domain"} or float, optional
            The rule for the degrees of freedom, or their number. ``np.inf`` gives normal intervals.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.
        influence : callable, optional
            ``influence(data, weights)`` gives each row's influence value u, the derivative of `f`
            in that row's weight. The statistic then has the variance of the total Σ w u. For a
            mean, u = (y − ȳ) / Σ w. If `f` returns several numbers, give a column for each.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them.

        See Also
        --------
        derive : A smooth function of estimates, under any method.
        replicate : Set up replicates.

        References
        ----------
        Deville, J.-C. (1999). Variance estimation for complex statistics and estimators:
        linearization and residual techniques. Survey Methodology, 25.

        Wolter, K. M. (2007). Introduction to Variance Estimation, 2nd ed. Springer.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas_twophase as tp
        >>> def geometric_mean(data, weights):
        ...     return np.exp(np.average(np.log(data["wages"]), weights=weights))
        >>> tp.example_design().estimate(geometric_mean, method="fay")["variable"].item()
        'geometric_mean'
        >>> def its_influence(data, weights):
        ...     g = geometric_mean(data, weights)
        ...     return g * np.log(data["wages"] / g) / weights.sum()
        >>> tp.example_design().estimate(geometric_mean, influence=its_influence)["method"].item()
        'hybrid'
        """
        request = Request(
            lambda table, weights, domains: Custom(weights, domains, table, f, influence),
            versus=versus,
            contrast=contrast,
        )
        options = InferenceOptions(level=level, df=df, method=method)
        return self._table(request, self._domains(by, where, margins), options)
