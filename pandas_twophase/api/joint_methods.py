"""The methods for several statistics together, for two-way tables, and for the user's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ..aliases import (
    By,
    ByKey,
    ContrastKind,
    DegreesOfFreedom,
    Margins,
    MethodName,
    Methods,
    Named,
    Normalize,
    Versus,
    Where,
)
from ..core.analyses import Analysable, Derivation, Estimation
from ..core.crosstabs import Crosstab, IndependenceTest
from ..core.requests import Request, named_by_column, read_requests
from ..errors import explains_unknown_arguments
from ..statistics.custom import Custom, Function
from ..variance.estimator import LEVEL, InferenceOptions


class JointMethods(Analysable):
    """The methods for several statistics at once, and for two-way tables."""

    __slots__ = ()

    @explains_unknown_arguments
    def agg(
        self,
        statistics: Mapping[Any, Any] | None = None,
        /,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        versus: Versus = None,
        margins: Margins = False,
        **named: Named | ContrastKind,
    ) -> pd.DataFrame:
        """Estimate several statistics in one table. The groups and replicates are read once.

        Parameters
        ----------
        statistics : mapping, optional
            From columns to a statistic or a list of them, as in pandas. Each is named as in
            ``wages_mean``.
        by : column name, Series, function, or a list or dict of those, optional
            One result for each group. A function is given the data, and ``pd.col`` and the bins of
            ``pd.cut`` serve too. Rows with a missing label form a group of their own.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        method : str or list, optional
            Variance methods from `Design.methods`. The default is the first of those.
        level : float, default 0.95
            The confidence level.
        df : {"effective", "design", "domain"} or float, optional
            The rule for the degrees of freedom, or their number. ``np.inf`` gives normal intervals.
        formula : str, optional
            The working model of the hybrid methods, as the right-hand side of a patsy formula.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        **named : tuple
            Each is ``(column, statistic)`` or ``(column, statistic, {arguments})``. The statistic
            is the name of a method: "total" or "sum", "mean", "ratio", "proportion", "quantile",
            "median", "var", "std", "corr", "gini", "poverty", "income_share", "survival" or
            "count". As in pandas, "count" leaves out the rows where its column is missing, and
            "size" does not. The arguments are that method's own, with `where` and `versus`. Among
            them, ``contrast="ratio"`` makes `versus` give ratios, as it does in `mean`.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. These are the rows that each statistic's own method would give, with their
            `name`.

        See Also
        --------
        derive : A function of several estimates.
        covariance : Their covariance matrix.

        References
        ----------
        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().agg(
        ...     by="region", bill=("wages", "total"), rate=("wages", "ratio", {"x": "employment"})
        ... )["name"].tolist()[:4]
        ['bill', 'rate', 'bill', 'rate']
        """
        requests = read_requests("agg", {**named_by_column(statistics), **named}, versus)
        options = InferenceOptions(level=level, df=df, method=method, formula=formula)
        analysis = Estimation(requests, self._domains(by, where, margins), options)
        return self._analyser().estimates(analysis).to_frame()

    @explains_unknown_arguments
    def derive(
        self,
        f: Callable[..., float],
        /,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        margins: Margins = False,
        **named: Named,
    ) -> pd.DataFrame:
        """Estimate a smooth function of named estimates. R's equivalent is ``svycontrast``.

        A linearised method gives the variance of Σ ∂f / ∂θ × the influence values of θ, which is
        the delta method (Wolter 2007, chapter 6). A replicate method applies `f` in every
        replicate. The estimates may come from domains that overlap. Each must be one number in each
        group, so none takes `versus`.

        Parameters
        ----------
        f : callable
            Called as ``f(**values)`` with one number for each name, in each group. It returns one.
        by : column name, Series, function, or a list or dict of those, optional
            One result for each group. A function is given the data, and ``pd.col`` and the bins of
            ``pd.cut`` serve too. Rows with a missing label form a group of their own.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        method : str or list, optional
            Variance methods from `Design.methods`. The default is the first of those.
        level : float, default 0.95
            The confidence level.
        df : {"effective", "design", "domain"} or float, optional
            The rule for the degrees of freedom, or their number. ``np.inf`` gives normal intervals.
        formula : str, optional
            The working model of the hybrid methods, as the right-hand side of a patsy formula.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        **named : tuple
            Each is ``(column, statistic)`` or ``(column, statistic, {arguments})``. The statistic
            is the name of a method: "total" or "sum", "mean", "ratio", "proportion", "quantile",
            "median", "var", "std", "corr", "gini", "poverty", "income_share", "survival" or
            "count". As in pandas, "count" leaves out the rows where its column is missing, and
            "size" does not. The arguments are that method's own, with `where` and `versus`.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. `p_value` tests a true value of zero.

        See Also
        --------
        agg : The estimates themselves.
        estimate : Any statistic, under replicates.

        References
        ----------
        Wolter, K. M. (2007). Introduction to Variance Estimation, 2nd ed. Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> gap = tp.example_design().derive(
        ...     lambda retail, everyone: retail / everyone - 1,
        ...     retail=("wages", "ratio", {"x": "employment", "where": "industry == 'Retail'"}),
        ...     everyone=("wages", "ratio", {"x": "employment"}),
        ... )
        >>> bool(gap["ci_high"].item() < 0)
        True
        """
        requests = read_requests("derive", named)
        options = InferenceOptions(level=level, df=df, method=method, formula=formula)
        analysis = Derivation(requests, self._domains(by, where, margins), options, f)
        return self._analyser().estimates(analysis).to_frame()

    @explains_unknown_arguments
    def covariance(
        self,
        /,
        *,
        by: By = None,
        where: Where = None,
        method: MethodName | None = None,
        formula: str | None = None,
        versus: Versus = None,
        margins: Margins = False,
        **named: Named | ContrastKind,
    ) -> pd.DataFrame:
        """Give the covariance matrix of the rows of `agg`, in the same order. R's is ``vcov``.

        Under replicates it is Σ scale × (θ_r − θ)(θ_r − θ)′. Taylor's method gives the products of
        the PSUs' total influence values, and other linearised methods [V(a + b) − V(a − b)] / 4 for
        each two estimates. That need not be positive semi-definite where a variance can be negative
        or is cut off at zero, and a warning then says so.

        Parameters
        ----------
        by : column name, Series, function, or a list or dict of those, optional
            One result for each group. A function is given the data, and ``pd.col`` and the bins of
            ``pd.cut`` serve too. Rows with a missing label form a group of their own.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        method : str, optional
            One variance method.
        formula : str, optional
            The working model of the hybrid methods, as the right-hand side of a patsy formula.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        **named : tuple
            Each is ``(column, statistic)`` or ``(column, statistic, {arguments})``. The statistic
            is the name of a method: "total" or "sum", "mean", "ratio", "proportion", "quantile",
            "median", "var", "std", "corr", "gini", "poverty", "income_share", "survival" or
            "count". As in pandas, "count" leaves out the rows where its column is missing, and
            "size" does not. The arguments are that method's own, with `where` and `versus`. Among
            them, ``contrast="ratio"`` makes `versus` give ratios, as it does in `mean`.

        Returns
        -------
        DataFrame
            Square, with the groups and the name of each estimate on both axes.

        See Also
        --------
        agg : The estimates themselves.
        derive : The error of a function of them.

        References
        ----------
        Wolter, K. M. (2007). Introduction to Variance Estimation, 2nd ed. Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().covariance(by="region", method="fay", bill=("wages", "total")).shape
        (4, 4)
        """
        requests = read_requests("covariance", named, versus)
        options = InferenceOptions(method=method, formula=formula)
        analysis = Estimation(requests, self._domains(by, where, margins), options)
        return self._analyser().covariance(analysis).to_frame()

    @explains_unknown_arguments
    def crosstab(
        self,
        row: ByKey,
        column: ByKey,
        normalize: Normalize = False,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        margins: Margins = False,
    ) -> pd.DataFrame:
        """Estimate the cells of a two-way table. R's equivalent is ``svytable``.

        With `margins`, the result has those of the table itself too.

        Parameters
        ----------
        row : column name, Series or function
            A classification. Rows of the data that lack it are left out, as in ``pd.crosstab``.
        column : column name, Series or function
            A classification. Rows of the data that lack it are left out, as in ``pd.crosstab``.
        normalize : {False, "index", "columns", "all"}
            Weighted counts, or each cell's share of its row, its column or the whole table.
        by : column name, Series, function, or a list or dict of those, optional
            One result for each group. A function is given the data, and ``pd.col`` and the bins of
            ``pd.cut`` serve too. Rows with a missing label form a group of their own.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        method : str or list, optional
            Variance methods from `Design.methods`. The default is the first of those.
        level : float, default 0.95
            The confidence level.
        df : {"effective", "design", "domain"} or float, optional
            The rule for the degrees of freedom, or their number. ``np.inf`` gives normal intervals.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. Each cell has its own row, empty ones included. For shares, `n` counts the
            rows of the denominator.

        See Also
        --------
        chisq : Test for independence.
        SurveyAccessor.table : Lay the cells out.

        References
        ----------
        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> shares = tp.example_design().crosstab("region", "union", "index", method="fay")
        >>> shares.survey.table("region", "union").shape
        (4, 2)
        """
        options = InferenceOptions(level=level, df=df, method=method)
        analysis = Crosstab([], self._domains(by, where, margins), options, row, column, normalize)
        return self._analyser().estimates(analysis).to_frame()

    @explains_unknown_arguments
    def chisq(
        self,
        row: ByKey,
        column: ByKey,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        df: DegreesOfFreedom = None,
        margins: Margins = False,
    ) -> pd.DataFrame:
        """Test whether two classifications are independent. R's equivalent is ``svychisq``.

        This is Pearson's X² with Rao and Scott's (1984) second-order correction: F = X² / tr Δ,
        where Δ holds the design effects of the table's interaction contrasts.

        Parameters
        ----------
        row : column name, Series or function
            A classification. Rows of the data that lack it are left out, as in ``pd.crosstab``.
        column : column name, Series or function
            A classification. Rows of the data that lack it are left out, as in ``pd.crosstab``.
        by : column name, Series, function, or a list or dict of those, optional
            One result for each group. A function is given the data, and ``pd.col`` and the bins of
            ``pd.cut`` serve too. Rows with a missing label form a group of their own.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        method : str or list, optional
            Variance methods from `Design.methods`. The default is the first of those.
        df : {"effective", "design", "domain"} or float, optional
            The rule for the degrees of freedom, or their number. ``np.inf`` gives normal intervals.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.

        Returns
        -------
        DataFrame
            One row for each group and method: `f`, `df_num`, `df_den`, `p_value`, `n` and `method`.

        See Also
        --------
        crosstab : The table itself.
        wald : Test the terms of a model.

        References
        ----------
        Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables
        with cell proportions estimated from survey data. Annals of Statistics, 12.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> list(tp.example_design().chisq("region", "union", method="restratified").columns[:4])
        ['f', 'df_num', 'df_den', 'p_value']
        """
        options = InferenceOptions(df=df, method=method)
        test = IndependenceTest(self._domains(by, where, margins), options, row, column)
        return self._analyser().tests(test).to_frame()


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
