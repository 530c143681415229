"""The estimates that a design gives. Each reads its columns and hands over to `State`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, get_args

import pandas as pd

from ..aliases import (
    By,
    ColumnName,
    Columns,
    Deff,
    Family,
    Methods,
    QuantileInterval,
    Versus,
    Where,
)
from ..errors import SurveyError, choice
from ..estimators.base import Statistic
from ..estimators.contrasts import compared_with
from ..estimators.custom import Custom, Function
from ..estimators.outcomes import read_outcomes
from ..estimators.proportions import Proportion
from ..estimators.quantiles import Quantile, read_shares
from ..estimators.ratios import mean_of, total_or_ratio
from ..estimators.regression import Regression
from ..inference.figures import Reporting
from ..plans.base import Call
from ..reporting.results import result_table
from .state import State


class Estimates:
    """The part of `Design` that returns tables."""

    _state: State

    def _total_or_ratio(self, y: Any, x: Any, by: Any, where: Any) -> Statistic:
        state = self._state
        domains = state.domains(by, where)
        return total_or_ratio(state.table, state.weights, domains, y, x)

    def _report(
        self,
        statistic: Statistic,
        *,
        method: Any,
        asked: Reporting,
        formula: Any = None,
        versus: Any = None,
    ) -> pd.DataFrame:
        statistic = compared_with(statistic, versus)
        return result_table(
            statistic.domains,
            statistic=statistic.name,
            variables=[each.variable for each in statistic.components],
            extra=[each.extra for each in statistic.components],
            figures=self._state.figures(statistic, method, formula, asked),
        )

    def _whole_sample(self, formula: Any) -> Call:
        if self._state.conditions:
            raise SurveyError(
                "The working model is fitted to each industry's whole sample. Call this before "
                "query()."
            )
        return self._state.call(formula)

    def total(
        self,
        y: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
    ) -> pd.DataFrame:
        """Estimate totals: Σ w y, (4) of Wang, Dorfman and Ernst. R's equivalent is ``svytotal``.

        Parameters
        ----------
        y : column name or list
            The outcomes. A row where one is missing is left out of that total, with a warning.
        by : column name or list, optional
            One estimate for each group. Rows with a missing label form a group of their own.
        where : str or mask, optional
            A domain, as a query string or True/False for each row.
        method : str or list, optional
            Variance methods from `methods`. The default is the first of those.
        level : float, default 0.95
            The confidence level.
        df : float, optional
            Degrees of freedom in place of the method's own. ``np.inf`` gives normal intervals.
        formula : str, optional
            The working model of the hybrid methods, as the right-hand side of a patsy formula.
        deff : bool or "replace", default False
            Add the design effect against simple random sampling, without or with replacement.
        versus : a level of `by`, optional
            Report each other level's difference from this one, with the covariance counted.

        Returns
        -------
        DataFrame
            The `by` columns, then variable, statistic, method, estimate, se, variance, cv,
            ci_low, ci_high, df, n, var_phase1 and var_phase2.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> result = tp.example_design().total("wages", method=["hybrid", "bhs"])
        >>> bool(result.se[1] > 2 * result.se[0])
        True
        """
        statistic = self._total_or_ratio(y, None, by, where)
        return self._report(
            statistic,
            method=method,
            formula=formula,
            versus=versus,
            asked=Reporting(level=level, df=df, deff=deff),
        )

    def mean(
        self,
        y: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
        weighted_by: ColumnName | None = None,
    ) -> pd.DataFrame:
        """Estimate means, as ratios to one. R's equivalent is ``svymean``.

        The arguments and the result are those of `total`. A row with a missing outcome falls
        outside the domain.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().mean("wages", by="region", versus="East")["region"].tolist()
        ['North', 'South', 'West']
        """
        state = self._state
        domains = state.domains(by, where)
        statistic = mean_of(state.weights, domains, read_outcomes(state.table, y, weighted_by))
        return self._report(
            statistic,
            method=method,
            formula=formula,
            versus=versus,
            asked=Reporting(level=level, df=df, deff=deff),
        )

    def ratio(
        self,
        y: Columns,
        x: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
    ) -> pd.DataFrame:
        """Estimate ratios of totals: (22), (23) of Wang, Dorfman and Ernst. R: ``svyratio``.

        Each of `y` is divided by each of `x`, over the rows that have both. The other arguments
        and the result are those of `total`.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().ratio("wages", "employment")["variable"].item()
        'wages/employment'
        """
        if x is None:
            raise SurveyError("ratio() needs a denominator. Name one, or use mean().")
        statistic = self._total_or_ratio(y, x, by, where)
        return self._report(
            statistic,
            method=method,
            formula=formula,
            versus=versus,
            asked=Reporting(level=level, df=df, deff=deff),
        )

    def proportion(
        self,
        column: Columns,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
        formula: str | None = None,
        deff: Deff = False,
        versus: Versus = None,
        weighted_by: ColumnName | None = None,
    ) -> pd.DataFrame:
        """Estimate the share of each level of a column. R's equivalent is ``svyciprop``.

        Intervals are built on the logit scale, so they lie inside [0, 1]. The other arguments
        are those of `total`, and the result adds the column `level`.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> shares = tp.example_design().proportion("size_class", method="fay")
        >>> shares["level"].tolist(), round(float(shares["estimate"].sum()), 9)
        (['small', 'medium', 'large'], 1.0)
        """
        state = self._state
        statistic = Proportion(
            state.weights, state.domains(by, where), state.table, column, weighted_by
        )
        return self._report(
            statistic,
            method=method,
            formula=formula,
            versus=versus,
            asked=Reporting(level=level, df=df, deff=deff),
        )

    def quantile(
        self,
        y: Columns,
        q: float | Sequence[float] = 0.5,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
        interval: QuantileInterval | None = None,
        weighted_by: ColumnName | None = None,
    ) -> pd.DataFrame:
        """Estimate quantiles. R's equivalent is ``svyquantile`` with ``qrule="math"``.

        A quantile is the smallest value at which the weighted distribution function reaches `q`.
        BHS and Fay recompute it in each replicate (Judkins 1990, section 4); other methods give
        Woodruff's interval. The other arguments are those of `total`, and the result adds `q`.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().quantile("wages", [0.25, 0.75], method="fay")["q"].tolist()
        [0.25, 0.75]
        """
        state, shares = self._state, read_shares(q)
        if interval is not None:
            choice("interval", interval, get_args(QuantileInterval))
        outcomes = read_outcomes(state.table, y, weighted_by)
        statistic = Quantile(
            state.weights, state.domains(by, where), outcomes, shares=shares, interval=interval
        )
        return self._report(statistic, method=method, asked=Reporting(level=level, df=df))

    def regress(
        self,
        formula: str,
        family: Family = "gaussian",
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
    ) -> pd.DataFrame:
        """Fit a weighted regression, linearised as by Binder (1983). R's equivalent is ``svyglm``.

        Parameters
        ----------
        formula : str
            A patsy formula with an outcome. Rows that lack any of its columns are left out.
        family : {"gaussian", "binomial"}
            Linear or logistic.
        by, where, method, level, df
            As in `total`. Each domain has its own model.

        Returns
        -------
        DataFrame
            The columns of `total`, with `term` and `p_value`.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> fit = tp.example_design().regress("wages ~ employment", method="jackknife")
        >>> fit["term"].tolist()
        ['Intercept', 'employment']
        """
        state = self._state
        choice("family", family, get_args(Family))
        statistic = Regression(
            state.weights, state.domains(by, where), state.table, formula, family
        )
        return self._report(statistic, method=method, asked=Reporting(level=level, df=df))

    def estimate(
        self,
        f: Function,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
    ) -> pd.DataFrame:
        """Estimate any statistic under replicates. R's equivalent is ``withReplicates``.

        Parameters
        ----------
        f : callable
            ``f(data, weights)`` gets a domain's rows as a DataFrame and their weights as an
            array. It returns a number, or a Series, dict or array of numbers.
        by, where, method, level, df
            As in `total`. The method must be a replicate one.

        Returns
        -------
        DataFrame
            The columns of `total`.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas_twophase as tp
        >>> def geometric_mean(data, weights):
        ...     return np.exp(np.average(np.log(data["wages"]), weights=weights))
        >>> tp.example_design().estimate(geometric_mean, method="fay")["variable"].item()
        'geometric_mean'
        """
        state = self._state
        statistic = Custom(state.weights, state.domains(by, where), state.table, f)
        return self._report(statistic, method=method, asked=Reporting(level=level, df=df))

    def kott_terms(
        self, y: Columns, x: Columns | None = None, *, by: By = None, where: Where = None
    ) -> pd.DataFrame:
        """Show A, B and C of Kott's (1990) equation (8), for a two-phase design.

        Parameters
        ----------
        y, x : column name or list
            The totals of `y`, or with `x` the ratios to it.
        by, where
            As in `total`.

        Returns
        -------
        DataFrame
            The columns of `total` under "kott", with `A`, `B` and `C`, which add up to `variance`.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> sample = tp.populations.labour_force_sample(tp.populations.labour_force(), 20, seed=1)
        >>> design = sample.survey.two_phase(
        ...     strata="stratum", psu="psu", weight="weight", restrata="age", sampled="sampled"
        ... )
        >>> design.kott_terms("employed")["C"].item()  # there is no fpc
        0.0
        """
        statistic = self._total_or_ratio(y, x, by, where)
        return self._report(statistic, method="kott", asked=Reporting(parts=("A", "B", "C")))

    def diagnose(self, y: Columns, formula: str | None = None) -> pd.DataFrame:
        """Check the working model, (11) of Wang, Dorfman and Ernst, in each industry.

        Parameters
        ----------
        y : column name or list
            The outcomes. The model is fitted to each industry's whole sample.
        formula : str, optional
            As in `total`.

        Returns
        -------
        DataFrame
            For each industry: `n`, `rank`, `sigma2`, `r_squared`; `spread_correlation`, of absolute
            residuals with the rank of size, and its `spread_p`; `psu_correlation`, of residuals
            with the others of their PSU, and its `psu_p`; and ``coef[term]`` for each term.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> bool((tp.example_design().diagnose("wages")["r_squared"] > 0.5).all())
        True
        """
        return self._state.plan.diagnose(self._whole_sample(formula), y)

    def residuals(self, y: Columns, formula: str | None = None) -> pd.DataFrame:
        """Give the working model's fit for each sampled unit. The arguments are `diagnose`'s.

        Returns
        -------
        DataFrame
            With the sample's index: `variable`, `industry`, `size`, `value`, `fitted`, `residual`.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> bool(abs(tp.example_design().residuals("wages")["residual"].sum()) < 1e-6)
        True
        """
        return self._state.plan.residuals(self._whole_sample(formula), y)
