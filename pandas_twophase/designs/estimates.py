"""The estimates that a design gives. Each reads its columns and hands over to `State`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..columns.table import as_list
from ..errors import SurveyError, between, choice
from ..estimators import ratios
from ..estimators.base import Statistic
from ..estimators.custom import Custom, Function
from ..estimators.outcomes import read_outcomes
from ..estimators.quantiles import Quantile
from ..estimators.regression import Regression
from ..inference import Reporting
from ..results import result_table
from .diagnosis import diagnose, fitted_values
from .state import State

Methods = str | Sequence[str] | None


class Estimates:
    """The part of `Design` that returns tables."""

    _state: State

    def _total_or_ratio(self, y: Any, x: Any, by: Any, where: Any, versus: Any = None) -> Statistic:
        state = self._state
        domains = state.domains(by, where, versus)
        return ratios.total_or_ratio(state.table, state.weights, domains, y, x)

    def _report(
        self, statistic: Statistic, method: Methods, formula: Any, *asked: Any
    ) -> pd.DataFrame:
        return result_table(
            statistic, self._state.figures(statistic, method, formula, Reporting(*asked))
        )

    def total(
        self,
        y: Any,
        *,
        by: Any = None,
        where: Any = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
        formula: str | None = None,
        deff: bool | str = False,
        versus: Any = None,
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
        statistic = self._total_or_ratio(y, None, by, where, versus)
        return self._report(statistic, method, formula, level, df, deff)

    def mean(
        self,
        y: Any,
        *,
        by: Any = None,
        where: Any = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
        formula: str | None = None,
        deff: bool | str = False,
        versus: Any = None,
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
        domains = state.domains(by, where, versus)
        statistic = ratios.mean(state.weights, domains, read_outcomes(state.table, y))
        return self._report(statistic, method, formula, level, df, deff)

    def ratio(
        self,
        y: Any,
        x: Any,
        *,
        by: Any = None,
        where: Any = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
        formula: str | None = None,
        deff: bool | str = False,
        versus: Any = None,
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
        statistic = self._total_or_ratio(y, x, by, where, versus)
        return self._report(statistic, method, formula, level, df, deff)

    def proportion(
        self,
        column: Any,
        *,
        by: Any = None,
        where: Any = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
        formula: str | None = None,
        deff: bool | str = False,
        versus: Any = None,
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
        statistic = ratios.Proportion(
            state.weights, state.domains(by, where, versus), state.table, column
        )
        return self._report(statistic, method, formula, level, df, deff)

    def quantile(
        self,
        y: Any,
        q: float | Sequence[float] = 0.5,
        *,
        by: Any = None,
        where: Any = None,
        method: Methods = None,
        level: float = 0.95,
        df: float | None = None,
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
        state, shares = self._state, [between("q", each, 0, 1) for each in as_list(q) or [q]]
        outcomes = read_outcomes(state.table, y)
        statistic = Quantile(state.weights, state.domains(by, where), outcomes, shares)
        return self._report(statistic, method, None, level, df)

    def regress(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        by: Any = None,
        where: Any = None,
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
        state, family = self._state, choice("family", family, ("gaussian", "binomial"))
        statistic = Regression(
            state.weights, state.domains(by, where), state.table, formula, family
        )
        return self._report(statistic, method, None, level, df)

    def estimate(
        self,
        f: Function,
        *,
        by: Any = None,
        where: Any = None,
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
        return self._report(statistic, method, None, level, df)

    def kott_terms(
        self, y: Any, x: Any = None, *, by: Any = None, where: Any = None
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
        return self._report(statistic, "kott", None, 0.95, None, False, ("A", "B", "C"))

    def diagnose(self, y: Any, formula: str | None = None) -> pd.DataFrame:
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
        return diagnose(self._state, y, formula)

    def residuals(self, y: Any, formula: str | None = None) -> pd.DataFrame:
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
        return fitted_values(self._state, y, formula)
