"""The methods that estimate for small areas."""

from __future__ import annotations

import pandas as pd

from ..aliases import ColumnName, Columns, Where
from ..core.path import OneSample
from ..errors import explains_unknown_arguments
from ..small_areas.fitted_areas import warn_of_undeclared_share
from ..small_areas.from_sample import benchmark_weights, direct_estimates, fit_to_sample, read_areas
from ..variance.estimator import LEVEL, InferenceOptions


class SmallAreaMethods(OneSample):
    """The part of `Design` that fits Fay and Herriot's model to direct estimates."""

    @explains_unknown_arguments
    def small_areas(
        self,
        y: ColumnName,
        by: Columns,
        formula: str,
        areas: pd.DataFrame,
        x: ColumnName | None = None,
        units: ColumnName | None = None,
        benchmark: bool | ColumnName = False,
        *,
        where: Where = None,
        share: bool | None = None,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Estimate a mean or a ratio in areas with little or no sample, by Fay and Herriot's model.

        Each area's direct estimate is pulled toward what its predictors suggest, the more so the
        less data it has. The intervals cover on average over the areas. An area that is truly
        unusual is pulled toward the model too, and is covered less often.

        Parameters
        ----------
        y : column name
            The outcome. A row where it is missing is left out, as in `mean`.
        by : column name or list
            The columns that name the areas, both in the sample and in `areas`.
        formula : str
            The right-hand side of a patsy formula, in the columns of `areas`.
        areas : DataFrame
            One row for each area, sampled or not, with predictors that are known without sampling
            error, as from a census or a register.
        x : column name, optional
            A denominator. The estimates are then ratios of the total of `y` to that of `x`.
        units : column name, optional
            The column of `areas` that counts each area's units in the population. Give it if you
            can: without it, the errors of the smallest areas are too small.
        benchmark : bool or column name, default False
            If True, the estimates are moved so that their mean, weighted by `units`, is the direct
            estimate for all the areas. A column of `areas` gives other weights. For a ratio, name
            the one with the population's totals of `x`.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        share : bool, optional
            Whether to use the logistic model, which keeps estimates and intervals between 0 and 1.
            The default is True for the mean of a binary variable. Pass True for a ratio of a part
            to its whole.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        DataFrame
            One row for each row of `areas`, in that order, with the columns of `mean`. `variance`
            is the mean squared error. Then come `direct`; `direct_se`, which is its smoothed
            standard error; and `shrinkage`, the model's weight in the estimate, from 0 to 1.

        See Also
        --------
        small_area_model : The coefficients, and tests of the model.
        SurveyAccessor.fay_herriot : The same model for a table of published estimates.
        plot.shrinkage : The direct against the modelled estimates.

        References
        ----------
        Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places. Journal of the
        American Statistical Association, 74.

        Li, H. and Lahiri, P. (2010). An adjusted maximum likelihood method for solving small area
        estimation problems. Journal of Multivariate Analysis, 101.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> frame = tp.example_frame()
        >>> areas = frame.groupby("area", as_index=False).agg(
        ...     size=("employment", "mean"), units=("employment", "size")
        ... )
        >>> design = frame.sample(400, random_state=1).survey()
        >>> local = design.small_areas("wages", "area", "size", areas, units="units")
        >>> len(local), bool((local["se"] < local["direct_se"]).all())
        (40, True)
        """
        level = InferenceOptions(level=level).over(self._state.defaults).level
        reader = self._analyser().reader(self._domains(by, where, False))
        table = read_areas(reader, areas)
        weights = benchmark_weights(table, benchmark, units)
        direct = direct_estimates(reader, table, y, x)
        fitted = fit_to_sample(direct, table, formula, units=units, share=share)
        result = fitted.estimates(level, None if weights is None else (weights, direct.overall))
        if share is None:
            warn_of_undeclared_share(result)
        return result

    @explains_unknown_arguments
    def small_area_model(
        self,
        y: ColumnName,
        by: Columns,
        formula: str,
        areas: pd.DataFrame,
        x: ColumnName | None = None,
        units: ColumnName | None = None,
        *,
        where: Where = None,
        share: bool | None = None,
    ) -> pd.DataFrame:
        """Show the model behind `small_areas`, and test it against the direct estimates.

        Parameters
        ----------
        y : column name
            The outcome. A row where it is missing is left out, as in `mean`.
        by : column name or list
            The columns that name the areas, both in the sample and in `areas`.
        formula : str
            The right-hand side of a patsy formula, in the columns of `areas`.
        areas : DataFrame
            One row for each area, sampled or not, with predictors that are known without sampling
            error, as from a census or a register.
        x : column name, optional
            A denominator. The estimates are then ratios of the total of `y` to that of `x`.
        units : column name, optional
            The column of `areas` that counts each area's units in the population. Give it if you
            can: without it, the errors of the smallest areas are too small.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        share : bool, optional
            Whether to use the logistic model, which keeps estimates and intervals between 0 and 1.
            The default is True for the mean of a binary variable. Pass True for a ratio of a part
            to its whole.

        Returns
        -------
        DataFrame
            The columns are `part`, `term`, `estimate`, `se` and `p_value`. There is a row for each
            coefficient, one for the variance between areas, and three tests: of the mean of direct
            less modelled estimates, of curvature that the formula misses, and of the area that is
            furthest from the formula. A test that the formula leaves no room for is NaN. For a
            share, the coefficients are log odds, and the variance is a multiple of p (1 − p).

        See Also
        --------
        small_areas : The estimates themselves.

        References
        ----------
        Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places. Journal of the
        American Statistical Association, 74.

        Li, H. and Lahiri, P. (2010). An adjusted maximum likelihood method for solving small area
        estimation problems. Journal of Multivariate Analysis, 101.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> frame = tp.example_frame()
        >>> areas = frame.groupby("area", as_index=False).agg(
        ...     size=("employment", "mean"), units=("employment", "size")
        ... )
        >>> design = frame.sample(400, random_state=1).survey()
        >>> model = design.small_area_model("wages", "area", "size", areas, units="units")
        >>> model["term"].tolist()[:5]
        ['Intercept', 'size', 'between areas', 'direct less modelled', 'curvature']
        """
        reader = self._analyser().reader(self._domains(by, where, False))
        table = read_areas(reader, areas)
        direct = direct_estimates(reader, table, y, x)
        return fit_to_sample(direct, table, formula, units=units, share=share).diagnostics()
