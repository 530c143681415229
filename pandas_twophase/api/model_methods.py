"""The methods that fit a model or a survival curve, and those that test groups."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from ..aliases import (
    By,
    ByKey,
    ColumnName,
    Columns,
    ContrastKind,
    DegreesOfFreedom,
    Family,
    Margins,
    Methods,
    Versus,
    Where,
)
from ..arrays import Floats
from ..core.analyses import Analysable
from ..core.ranks import RankTest
from ..core.requests import Request
from ..core.wald import WaldTest
from ..errors import SurveyError, explains_unknown_arguments, true_or_false
from ..inputs.domains import Domains
from ..inputs.table import Table, as_list
from ..models.equation import Predicting
from ..models.prediction import Prediction, Slope
from ..models.regression import Regression, family_named, fit_model
from ..statistics.contrasts import Exponentiated
from ..statistics.statistic import Statistic
from ..variance.estimator import LEVEL, InferenceOptions


class ModelMethods(Analysable):
    """The methods for regression models, rank tests and survival curves."""

    @explains_unknown_arguments
    def regress(
        self,
        formula: str,
        family: Family = "gaussian",
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        offset: ColumnName | None = None,
        exponentiate: bool = False,
        margins: Margins = False,
        event: ColumnName | None = None,
    ) -> pd.DataFrame:
        """Fit a weighted model, as R's ``svyglm``, ``svyolr`` and ``svycoxph`` do.

        The coefficients solve Σ w x (y − μ) = 0, or for the gamma family Σ w x (y / μ − 1) = 0.
        The ordinal model is logit P(y ≤ k) = cut_k − x′β. The multinomial one compares each level
        with the first. Cox's has Efron's rule for ties. All are linearised as by Binder (1983,
        1992).

        Parameters
        ----------
        formula : str
            A patsy formula with an outcome. Rows in which a term has no value are left out. Each
            domain has its own fit, with the same knots and reference levels.
        family : str, default "gaussian"
            "gaussian" is linear, "binomial" logistic, and "poisson" and "gamma" have a log link.
            "ordinal" is for ordered levels or whole numbers, "multinomial" for any levels, and
            "cox" for a time with `event`.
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
        offset : column name or expression, optional
            Added to the linear predictor as it is, such as ``"np.log(exposure)"``.
        exponentiate : bool, default False
            Report ratios of odds, rates or hazards, with exponentiated limits.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        event : column name or expression
            For a time: true where it ended in the event and false where it was censored, such as
            ``"died"`` or ``"status == 2"``.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. Each coefficient has its own row, with `term` and `p_value`. For an outcome
            with two levels, `level` is the one whose probability is modelled. An ordinal model's
            cuts follow its slopes. A multinomial model's rows run by `level`, and then by `term`.

        See Also
        --------
        wald : Test each term.
        predict : Predictive margins.
        slope : The average change in the prediction.

        References
        ----------
        Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex
        surveys. International Statistical Review, 51.

        Binder, D. A. (1992). Fitting Cox's proportional hazards models from survey data.
        Biometrika, 79.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> fit = tp.example_design().regress("wages ~ employment", method="jackknife")
        >>> fit["term"].tolist()
        ['Intercept', 'employment']
        """

        def build(table: Table, weights: Floats, domains: Domains) -> Statistic:
            model = fit_model(
                table, weights, domains, formula=formula, family=family, offset=offset, event=event
            )
            if not exponentiate:
                return model
            ratios = Exponentiated(model, "regress_exp")
            ratios.trailing["family"] = model.family.name  # which says what they are ratios of
            return ratios

        options = InferenceOptions(level=level, df=df, method=method)
        return self._table(Request(build), self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def wald(
        self,
        formula: str,
        family: Family = "gaussian",
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        df: DegreesOfFreedom = None,
        offset: ColumnName | None = None,
        margins: Margins = False,
        adjust: bool = True,
        event: ColumnName | None = None,
    ) -> pd.DataFrame:
        """Test each term of a model, with all its columns together. R's is ``regTermTest``.

        For a term's k coefficients b, with covariance V, the statistic is F = b′ V⁻¹ b / k.

        Parameters
        ----------
        formula : str
            A patsy formula with an outcome. Rows in which a term has no value are left out. Each
            domain has its own fit, with the same knots and reference levels.
        family : str, default "gaussian"
            "gaussian" is linear, "binomial" logistic, and "poisson" and "gamma" have a log link.
            "ordinal" is for ordered levels or whole numbers, "multinomial" for any levels, and
            "cox" for a time with `event`.
        by : column name, Series, function, or a list or dict of those, optional
            One result for each group. A function is given the data, and ``pd.col`` and the bins of
            ``pd.cut`` serve too. Rows with a missing label form a group of their own.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        method : str or list, optional
            Variance methods from `Design.methods`. The default is the first of those.
        df : {"effective", "design", "domain"} or float, optional
            The rule for the degrees of freedom, or their number. ``np.inf`` gives normal intervals.
        offset : column name or expression, optional
            Added to the linear predictor as it is, such as ``"np.log(exposure)"``.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        adjust : bool, default True
            Give F × (d − k + 1) / d, on k and d − k + 1 degrees of freedom, where d is the
            design's (Korn and Graubard 1990), as Stata does. False gives R's test, which rejects
            too often where k is not small beside d.
        event : column name or expression
            For a time: true where it ended in the event and false where it was censored, such as
            ``"died"`` or ``"status == 2"``.

        Returns
        -------
        DataFrame
            One row for each term but the intercept: `term`, `f`, `df_num`, `df_den`, `p_value` and
            `method`.

        See Also
        --------
        regress : The coefficients.
        chisq : Test a two-way table.

        References
        ----------
        Korn, E. L. and Graubard, B. I. (1990). Simultaneous testing of regression coefficients with
        complex survey data: use of Bonferroni t statistics. The American Statistician, 44.

        Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex
        surveys. International Statistical Review, 51.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tests = tp.example_design().wald("wages ~ employment + industry", method="fay")
        >>> tests["df_num"].tolist()
        [5.0, 1.0]
        """
        fit = partial(fit_model, formula=formula, family=family, offset=offset, event=event)
        domains, options = self._domains(by, where, margins), InferenceOptions(df=df, method=method)
        test = WaldTest(domains, options, fit, true_or_false("adjust", adjust))
        return self._analyser().tests(test).to_frame()

    @explains_unknown_arguments
    def predict(
        self,
        formula: str,
        family: Family = "gaussian",
        *,
        at: Mapping[Any, Any] | None = None,
        versus: Versus = None,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        offset: ColumnName | None = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate predictive margins. R's equivalent is ``svypredmeans``.

        A margin is the weighted mean of the model's predictions, with everyone set to the same
        values of some covariates. Its error is that of the coefficients carried through, together
        with that of sampling the other covariates (Graubard and Korn 1999).

        Parameters
        ----------
        formula : str
            A patsy formula with an outcome. Rows in which a term has no value are left out. Each
            domain has its own fit, with the same knots and reference levels.
        family : str, default "gaussian"
            "gaussian" is linear, "binomial" logistic, and "poisson" and "gamma" have a log link.
            "ordinal" is for ordered levels or whole numbers, "multinomial" for any levels, and
            "cox" for a time with `event`.
        at : mapping, optional
            From covariates to the values to try, such as ``{"race": [1, 2, 3]}``. Every combination
            is tried. The default leaves everyone as they are.
        versus : a value of `at`, or a mapping, optional
            Report the other margins' differences from this one, with a `p_value`.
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
        offset : column name or expression, optional
            Added to the linear predictor as it is, such as ``"np.log(exposure)"``.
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
            has them. The `at` columns follow the `by` columns. An ordinal or multinomial model has
            a row for each `level` of the outcome.

        See Also
        --------
        regress : The coefficients.
        mean : Means, directly standardised if you wish.

        References
        ----------
        Graubard, B. I. and Korn, E. L. (1999). Predictive margins with survey data. Biometrics, 55.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> gaps = tp.example_design().predict(
        ...     "wages ~ employment + region", at={"region": ["North", "South"]}, versus="North",
        ...     method="restratified",
        ... )
        >>> gaps["region"].tolist()
        ['South']
        """
        request = _of_predictions(
            Prediction, formula, family, offset=offset, at=at, versus=versus, contrast=contrast
        )
        options = InferenceOptions(level=level, df=df, method=method)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def slope(
        self,
        formula: str,
        family: Family = "gaussian",
        *,
        of: Columns | None = None,
        at: Mapping[Any, Any] | None = None,
        versus: Versus = None,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        offset: ColumnName | None = None,
        margins: Margins = False,
        contrast: ContrastKind = "difference",
    ) -> pd.DataFrame:
        """Estimate the average change in the prediction for each unit of a column.

        This is the average marginal effect, Σ w ∂μ / ∂x / Σ w, as Stata's ``margins, dydx()`` has
        it. The column moves in every term that reads it, and in the offset. The error is that of
        the coefficients together with that of sampling the covariates, as for `predict`.

        Parameters
        ----------
        formula : str
            A patsy formula with an outcome. Rows in which a term has no value are left out. Each
            domain has its own fit, with the same knots and reference levels.
        family : str, default "gaussian"
            "gaussian" is linear, "binomial" logistic, and "poisson" and "gamma" have a log link.
            "ordinal" is for ordered levels or whole numbers, "multinomial" for any levels, and
            "cox" for a time with `event`.
        of : column name or list, optional
            The default is every column that the formula reads as a number.
        at : mapping, optional
            Take the slopes with everyone set to these values, as in `predict`.
        versus : a level of `by`, a value of `at`, or a mapping, optional
            Report the other slopes' differences from this one.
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
        offset : column name or expression, optional
            Added to the linear predictor as it is, such as ``"np.log(exposure)"``.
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
            has them. `term` names the column, and `p_value` tests its slope. An ordinal or
            multinomial model has a row for each `level` of the outcome.

        See Also
        --------
        predict : The change from one level or value to another.
        regress : The coefficients.

        References
        ----------
        Graubard, B. I. and Korn, E. L. (1999). Predictive margins with survey data. Biometrics, 55.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().slope("wages ~ np.log(employment)", method="fay")["term"].tolist()
        ['employment']
        """
        request = _of_predictions(
            partial(Slope, of=of),
            formula,
            family,
            offset=offset,
            at=at,
            versus=versus,
            contrast=contrast,
        )
        options = InferenceOptions(level=level, df=df, method=method)
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def ranktest(
        self,
        y: ColumnName,
        group: ByKey,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        df: DegreesOfFreedom = None,
        margins: Margins = False,
        adjust: bool = False,
    ) -> pd.DataFrame:
        """Test whether some groups tend to have larger values. R's equivalent is ``svyranktest``.

        This is Wilcoxon's test for two groups, and Kruskal and Wallis's for more. With b the k
        differences between the groups' mean mid-ranks in the population, and V their covariance,
        F = b′ V⁻¹ b / k. Each domain is ranked on its own.

        Parameters
        ----------
        y : column name
            Numbers, or an ordered categorical. Rows that lack it are left out.
        group : column name, Series or function
            The groups to compare. Rows that lack it are left out.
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
        adjust : bool, default False
            Give F × (d − k + 1) / d, on k and d − k + 1 degrees of freedom, as `wald` does. R's
            test, the default, rejects too often where k is not small beside the design's d.

        Returns
        -------
        DataFrame
            One row for each domain and method: `f`, `df_num`, `df_den`, `p_value`, `n` and
            `method`. For two groups, `f` is the square of R's t.

        See Also
        --------
        chisq : Test a two-way table.
        median : With `versus`, the size of a difference.

        References
        ----------
        Lumley, T. and Scott, A. J. (2013). Two-sample rank tests under complex sampling.
        Biometrika, 100.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().ranktest("wages", "region", method="fay")["df_num"].item()
        3.0
        """
        domains, options = self._domains(by, where, margins), InferenceOptions(df=df, method=method)
        test = RankTest(domains, options, y, group, true_or_false("adjust", adjust))
        return self._analyser().tests(test).to_frame()

    @explains_unknown_arguments
    def survival(
        self,
        time: ColumnName,
        event: ColumnName,
        *,
        at: float | Sequence[float] | None = None,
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
        """Estimate the weighted Kaplan–Meier curve. R's equivalent is ``svykm``.

        S(t) = Π (1 − D / Y) over the events up to t, where Y is the weight at risk and D that of
        the events. It is linearised as by Williams (1995), and has the interval of a proportion.

        Parameters
        ----------
        time : column name
            The time to the event or to censoring. Rows that lack it, or `event`, are left out.
        event : column name or expression
            For a time: true where it ended in the event and false where it was censored, such as
            ``"died"`` or ``"status == 2"``.
        at : number or list, optional
            The times to report. The default is that of every event in any group, which on a large
            file of distinct times is slow.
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
            has them. Each `time` has its own row. After a group's last time its curve is NaN,
            unless it has reached zero.

        See Also
        --------
        regress : Cox's model.
        proportion : Shares, where nobody is censored.

        References
        ----------
        Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations.
        Journal of the American Statistical Association, 53.

        Williams, R. L. (1995). Product-limit survival functions with correlated survival times.
        Lifetime Data Analysis, 1.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> curve = tp.example_design().survival(
        ...     "employment", "wages > 0", at=[10, 50], method="fay"
        ... )
        >>> curve["time"].tolist()
        [10.0, 50.0]
        """
        request = Request.of("survival", time, event=event, at=at, versus=versus, contrast=contrast)
        options = InferenceOptions(level=level, df=df, method=method, formula=formula)
        return self._table(request, self._domains(by, where, margins), options)


def _of_predictions(
    kind: Callable[[Regression, Any], Statistic],
    formula: str,
    family: str,
    *,
    offset: Any,
    at: Any,
    versus: Any,
    contrast: str,
) -> Request:
    """Make the request of `predict` or `slope`, which fits a model and averages over its rows."""
    if not isinstance(family_named(family), Predicting):
        raise SurveyError(
            f"family={family!r} gives ratios of hazards, and no prediction. Use regress() with "
            "exponentiate=True for those, or survival() with by= for the chance of surviving."
        )
    is_plain = versus is not None and not isinstance(versus, Mapping)
    if is_plain and isinstance(at, Mapping) and len(as_list(versus)) == len(at):
        versus = dict(zip(at, as_list(versus), strict=True))
    fit = partial(fit_model, formula=formula, family=family, offset=offset, for_predictions=True)
    return Request(lambda *data: kind(fit(*data), at), versus=versus, contrast=contrast)
