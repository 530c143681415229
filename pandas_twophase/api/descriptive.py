"""The methods that estimate one descriptive statistic, such as a total or a mean."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ..aliases import (
    By,
    ColumnName,
    Columns,
    ContrastKind,
    Deff,
    DegreesOfFreedom,
    Margins,
    Methods,
    ProportionInterval,
    QuantileInterval,
    Standard,
    Versus,
    Where,
)
from ..core.analyses import Analysable
from ..core.requests import Request
from ..errors import explains_unknown_arguments
from ..variance.estimator import LEVEL, InferenceOptions


class DescriptiveMethods(Analysable):
    """The methods for totals, ratios, shares, quantiles and moments."""

    __slots__ = ()

    @explains_unknown_arguments
    def total(
        self,
        y: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate totals: Σ w y, (4) of Wang, Dorfman and Ernst. R's equivalent is ``svytotal``.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that estimate, with a warning.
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
        deff : bool or "replace", default False
            Add the design effect against simple random sampling, without or with replacement.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them.

        See Also
        --------
        mean : Estimate means.
        count : Estimate the number of rows.
        agg : Several statistics in one table.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> result = tp.example_design().total("wages", method=["hybrid", "bhs"])
        >>> bool(result.se[1] > 2 * result.se[0])
        True
        """
        request = Request.of("total", y, versus=versus, contrast=contrast)
        options = InferenceOptions(level=level, df=df, deff=deff, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def sum(
        self,
        y: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate totals. This is `total`, under pandas' name.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that estimate, with a warning.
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
        deff : bool or "replace", default False
            Add the design effect against simple random sampling, without or with replacement.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them.

        See Also
        --------
        total : The same method.
        mean : Estimate means.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().sum("wages")["statistic"].item()
        'total'
        """
        request = Request.of("total", y, versus=versus, contrast=contrast)
        options = InferenceOptions(level=level, df=df, deff=deff, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def count(
        self,
        by: By = None,
        *,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate the number of rows in the population, Σ w.

        Parameters
        ----------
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
        deff : bool or "replace", default False
            Add the design effect against simple random sampling, without or with replacement.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them.

        See Also
        --------
        proportion : The share of each level.
        crosstab : Counts in a two-way table.

        References
        ----------
        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> int(tp.example_design().count(by="industry")["n"].sum())
        120
        """
        request = Request.of("count", None, versus=versus, contrast=contrast)
        options = InferenceOptions(level=level, df=df, deff=deff, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def mean(
        self,
        y: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
        weighted_by: ColumnName | None = None,
        standardize: Standard = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate means: Σ w y / Σ w, linearised as a ratio. R's equivalent is ``svymean``.

        A row with a missing outcome falls outside the domain.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that estimate, and of its `n`.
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
        deff : bool or "replace", default False
            Add the design effect against simple random sampling, without or with replacement.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        weighted_by : column name, optional
            Each row counts in proportion to this, such as its workers. The design is unchanged.
        standardize : mapping, optional
            ``{column: shares}``. Gives Σ share × the mean in that level, within each domain, as R's
            ``svystandardize`` does. A domain that lacks a level is NaN.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them.

        See Also
        --------
        ratio : A ratio of two totals.
        proportion : The share of each level.
        median : The middle value.

        References
        ----------
        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().mean("wages", by="region", versus="East")["region"].tolist()
        ['North', 'South', 'West']
        """
        request = Request.of(
            "mean",
            y,
            weighted_by=weighted_by,
            standardize=standardize,
            versus=versus,
            contrast=contrast,
        )
        options = InferenceOptions(level=level, df=df, deff=deff, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def ratio(
        self,
        y: Columns,
        x: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
        standardize: Standard = None,
    ) -> pd.DataFrame:
        """Estimate ratios of totals: Σ w y / Σ w x. R's equivalent is ``svyratio``.

        Each of `y` is divided by each of `x`, over the rows that have both. The equations are (22)
        and (23) of Wang, Dorfman and Ernst.

        Parameters
        ----------
        y : column name or list
            The numerators.
        x : column name or list
            The denominators.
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
        deff : bool or "replace", default False
            Add the design effect against simple random sampling, without or with replacement.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.
        standardize : mapping, optional
            ``{column: shares}``. Gives Σ share × the ratio in that level, within each domain, as a
            pay index with fixed weights does. A domain that lacks a level is NaN.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. The variable is named as in "y/x".

        See Also
        --------
        mean : A ratio to the count of rows.
        derive : Any smooth function of estimates.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().ratio("wages", "employment")["variable"].item()
        'wages/employment'
        """
        request = Request.of(
            "ratio", y, x=x, standardize=standardize, versus=versus, contrast=contrast
        )
        options = InferenceOptions(level=level, df=df, deff=deff, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def proportion(
        self,
        column: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
        weighted_by: ColumnName | None = None,
        standardize: Standard = None,
        interval: ProportionInterval = "logit",
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate the share of each level of a column. R's equivalent is ``svyciprop``.

        A share is the mean of its level's indicator.

        Parameters
        ----------
        column : column name or list
            The classifications. Rows with no value are left out, and are not counted in `n`.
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
        deff : bool or "replace", default False
            Add the design effect against simple random sampling, without or with replacement.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        weighted_by : column name, optional
            Each row counts in proportion to this, such as its workers. The design is unchanged.
        standardize : mapping, optional
            ``{column: shares}``. Gives Σ share × the mean in that level, within each domain, as R's
            ``svystandardize`` does. A domain that lacks a level is NaN.
        interval : {"logit", "beta"}
            An interval on the logit scale, or Korn and Graubard's (1998). Both lie inside [0, 1].
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. Each level has its own row, named in `level`, and `cases` counts its rows.

        See Also
        --------
        count : The number in each level.
        crosstab : Shares in a two-way table.

        References
        ----------
        Korn, E. L. and Graubard, B. I. (1998). Confidence intervals for proportions with small
        expected number of positive counts estimated from survey data. Survey Methodology, 24.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> shares = tp.example_design().proportion("size_class", method="fay")
        >>> shares["level"].tolist(), round(float(shares["estimate"].sum()), 9)
        (['small', 'medium', 'large'], 1.0)
        """
        request = Request.of(
            "proportion",
            column,
            weighted_by=weighted_by,
            standardize=standardize,
            interval=interval,
            versus=versus,
            contrast=contrast,
        )
        options = InferenceOptions(level=level, df=df, deff=deff, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def quantile(
        self,
        y: Columns,
        q: float | Sequence[float] = 0.5,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        interval: QuantileInterval | None = None,
        weighted_by: ColumnName | None = None,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate quantiles. R's equivalent is ``svyquantile`` with ``qrule="math"``.

        A quantile is the smallest value at which the weighted distribution function reaches `q`.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that estimate, and of its `n`.
        q : float or list, default 0.5
            Shares between 0 and 1.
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
        interval : {"woodruff", "direct", "woodruff_r"}, optional
            Woodruff's (1952) interval, centred on q; the quantile recomputed in each replicate
            (Judkins 1990, section 4); or Woodruff's as R centres it. The default is "direct" under
            BHS and Fay, widened on a heap or in a thin tail, and otherwise "woodruff".
        weighted_by : column name, optional
            Each row counts in proportion to this, such as its workers. The design is unchanged.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. Each quantile has its own row, named in `q`.

        See Also
        --------
        median : The quantile at one half.
        estimate : Any statistic, under replicates.

        References
        ----------
        Woodruff, R. S. (1952). Confidence intervals for medians and other position measures.
        Journal of the American Statistical Association, 47.

        Judkins, D. R. (1990). Fay's method for variance estimation. Journal of Official Statistics,
        6.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().quantile("wages", [0.25, 0.75], method="fay")["q"].tolist()
        [0.25, 0.75]
        """
        request = Request.of(
            "quantile",
            y,
            q=q,
            interval=interval,
            weighted_by=weighted_by,
            versus=versus,
            contrast=contrast,
        )
        options = InferenceOptions(level=level, df=df, method=method)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def median(
        self,
        y: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        interval: QuantileInterval | None = None,
        weighted_by: ColumnName | None = None,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate medians. This is `quantile` with ``q=0.5``.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that estimate, and of its `n`.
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
        interval : {"woodruff", "direct", "woodruff_r"}, optional
            Woodruff's (1952) interval, centred on q; the quantile recomputed in each replicate
            (Judkins 1990, section 4); or Woodruff's as R centres it. The default is "direct" under
            BHS and Fay, widened on a heap or in a thin tail, and otherwise "woodruff".
        weighted_by : column name, optional
            Each row counts in proportion to this, such as its workers. The design is unchanged.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. `q` is 0.5.

        See Also
        --------
        quantile : Any quantile.
        mean : Estimate means.

        References
        ----------
        Woodruff, R. S. (1952). Confidence intervals for medians and other position measures.
        Journal of the American Statistical Association, 47.

        Judkins, D. R. (1990). Fay's method for variance estimation. Journal of Official Statistics,
        6.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().median("wages", method="fay")["q"].item()
        0.5
        """
        request = Request.of(
            "median",
            y,
            interval=interval,
            weighted_by=weighted_by,
            versus=versus,
            contrast=contrast,
        )
        options = InferenceOptions(level=level, df=df, method=method)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def var(
        self,
        y: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        weighted_by: ColumnName | None = None,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate variances in the population: n / (n − 1) × Σ w (y − ȳ)² / Σ w.

        R's equivalent is ``svyvar``. The interval is built on the log scale.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that estimate, and of its `n`.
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
        weighted_by : column name, optional
            Each row counts in proportion to this, such as its workers. The design is unchanged.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them.

        See Also
        --------
        std : Its square root.
        covariance : The sampling covariances of estimates.

        References
        ----------
        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().var("wages", method="fay")["statistic"].item()
        'var'
        """
        request = Request.of("var", y, weighted_by=weighted_by, versus=versus, contrast=contrast)
        options = InferenceOptions(level=level, df=df, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def std(
        self,
        y: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        weighted_by: ColumnName | None = None,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate standard deviations in the population: the square root of `var`.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that estimate, and of its `n`.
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
        weighted_by : column name, optional
            Each row counts in proportion to this, such as its workers. The design is unchanged.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted and a
            `p_value`. A mapping such as ``{"year": 2024}`` compares within each combination of the
            other `by` columns.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them.

        See Also
        --------
        var : Its square.
        mean : Estimate means.

        References
        ----------
        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> bool(tp.example_design().std("wages", method="fay")["ci_low"].item() > 0)
        True
        """
        request = Request.of("std", y, weighted_by=weighted_by, versus=versus, contrast=contrast)
        options = InferenceOptions(level=level, df=df, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def corr(
        self,
        y: Columns,
        x: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate Pearson's correlations in the population, with weighted means and products.

        Each of `y` is paired with each of `x`, over the rows that have both. The interval is built
        on Fisher's scale.

        Parameters
        ----------
        y : column name or list
            One side of each pair.
        x : column name or list
            One side of each pair.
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
        contrast : {"difference", "ratio"}, default "difference"
            How `versus` compares. A ratio to the baseline has its interval on the log scale.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them.

        See Also
        --------
        regress : Fit a linear model.
        covariance : The sampling covariances of estimates.

        References
        ----------
        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> result = tp.example_design().corr("wages", "employment", method="fay")
        >>> bool(0 < result["ci_low"].item() < result["ci_high"].item() < 1)
        True
        """
        request = Request.of("corr", y, x=x, versus=versus, contrast=contrast)
        options = InferenceOptions(level=level, df=df, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)
