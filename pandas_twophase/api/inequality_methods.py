"""The methods that measure inequality and poverty."""

from __future__ import annotations

import pandas as pd

from ..aliases import (
    By,
    ColumnName,
    Columns,
    ContrastKind,
    DegreesOfFreedom,
    Margins,
    Methods,
    Versus,
    Where,
)
from ..core.analyses import Analysable
from ..core.requests import Request
from ..errors import explains_unknown_arguments
from ..statistics.poverty import SHARE
from ..variance.estimator import LEVEL, InferenceOptions


class InequalityMethods(Analysable):
    """The methods for Gini's coefficient, poverty and income shares."""

    @explains_unknown_arguments
    def gini(
        self,
        y: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        weighted_by: ColumnName | None = None,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate Gini's coefficient: ``Σ Σ w_i w_j |y_i − y_j| / (2 Σ w × Σ w y)``.

        It equals that of R's ``laeken``, as a fraction. Negative values are allowed, and can take
        it above 1. A domain whose total is not positive is NaN. The interval is built on the log
        scale, and is too short where the sample misses a long upper tail.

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
        income_share : The part of the total that a quantile group holds.
        poverty : The share below a line.

        References
        ----------
        Kovačević, M. S. and Binder, D. A. (1997). Variance estimation for measures of income
        inequality and polarization: the estimating equations approach. Journal of Official
        Statistics, 13.

        Examples
        --------
        >>> import pandas as pd
        >>> pd.DataFrame({"income": [0, 0, 0, 8]}).survey().gini("income")["estimate"].item()
        0.75
        """
        request = Request.of("gini", y, weighted_by=weighted_by, versus=versus, contrast=contrast)
        options = InferenceOptions(level=level, df=df, method=method)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def poverty(
        self,
        y: Columns,
        line: float | None = None,
        share: float = SHARE,
        power: int = 0,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        weighted_by: ColumnName | None = None,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
        line_by: By = None,
    ) -> pd.DataFrame:
        """Estimate the poverty rate or gap: the mean of 1(y < line) × (1 − y / line)^power.

        Without `line`, the poverty line is `share` × the median of the whole sample, whatever `by`,
        `where` and `query` say. The median's error is then counted, in its linearised form under
        every method.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that estimate, and of its `n`.
        line : float, optional
            A fixed line. A row exactly on it is not poor.
        share : float, default 0.6
            The relative line, as a multiple of the median.
        power : int, default 0
            0 gives the rate, 1 the gap and 2 the squared gap.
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
        line_by : column name, Series, function, or a list or dict of those, optional
            Give each of these groups, such as years, a relative line from its own median. `line`
            is then NaN in a row of the result that spans several. ``[]`` says that one line for
            the whole sample is meant.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. `line` and `power` are those used, and `cases` counts the poor rows.
            `interval_scale` is the logit for the rate, and otherwise the log.

        See Also
        --------
        gini : Inequality in one number.
        median : The median itself.

        References
        ----------
        Foster, J., Greer, J. and Thorbecke, E. (1984). A class of decomposable poverty measures.
        Econometrica, 52.

        Osier, G. (2009). Variance estimation for complex indicators of poverty and inequality
        using linearization techniques. Survey Research Methods, 3.

        Examples
        --------
        >>> import pandas as pd
        >>> design = pd.DataFrame({"income": [2, 9, 10, 14, 30]}).survey()
        >>> design.poverty("income")[["estimate", "line"]]
           estimate  line
        0       0.2   6.0
        """
        request = Request.of(
            "poverty",
            y,
            line=line,
            share=share,
            power=power,
            line_by=line_by,
            weighted_by=weighted_by,
            versus=versus,
            contrast=contrast,
        )
        options = InferenceOptions(level=level, df=df, method=method)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def income_share(
        self,
        y: Columns,
        lower: float = 0,
        upper: float = 1,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        weighted_by: ColumnName | None = None,
        versus: Versus = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate the share of a total that lies between two of the domain's own quantiles.

        This is L(upper) − L(lower) on Lorenz's curve. Rows at a quantile are split, so that the
        group has exactly upper − lower of the weight. Negative values are allowed, and a domain
        whose total is not positive is NaN.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that estimate, and of its `n`.
        lower : float, default 0
            The group's lower end, as a share of the population from the poorest up.
        upper : float, default 1
            The group's upper end, as a share of the population from the poorest up.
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
            has them. `lower` and `upper` name the group.

        See Also
        --------
        gini : Inequality in one number.
        derive : A ratio of two shares, such as S80/S20.

        References
        ----------
        Kovačević, M. S. and Binder, D. A. (1997). Variance estimation for measures of income
        inequality and polarization: the estimating equations approach. Journal of Official
        Statistics, 13.

        Examples
        --------
        >>> import pandas as pd
        >>> design = pd.DataFrame({"income": [1, 1, 2, 4]}).survey()
        >>> design.income_share("income", lower=0.75)["estimate"].item()
        0.5
        """
        request = Request.of(
            "income_share",
            y,
            lower=lower,
            upper=upper,
            weighted_by=weighted_by,
            versus=versus,
            contrast=contrast,
        )
        options = InferenceOptions(level=level, df=df, method=method)
        return self._table(request, self._domains(by, where, margins), options)
