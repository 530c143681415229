"""The weighting steps of a design.

Each step follows the steps that were called before it, is redone in every replicate, and is
reflected in linearised variances. A step applies to the whole sample, whatever `query` chose.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd

from ..aliases import Bounds, ColumnName, Columns, DistanceName, Per, Population, Totals, Where
from ..checks.weighting_steps import (
    check_earlier_queries,
    warn_if_counted_by_row,
    warn_of_few_respondents,
    warn_of_other_totals,
)
from ..designs.state import DesignState
from ..errors import SurveyError, explains_unknown_arguments, refuse, true_or_false, warn
from ..inputs.formula import Formula
from ..statistics.outcomes import variable_names
from ..weighting.chain import WeightingStep, describe_call
from ..weighting.controls import FirstPhase, names_first_phase, read_calibration
from ..weighting.imputation import read_imputation
from ..weighting.margins import read_margins
from ..weighting.nonresponse import (
    Nonresponse,
    UnitRows,
    counted_per,
    read_classes,
    read_responded,
    unnamed_choice,
)
from ..weighting.propensity import read_propensity
from ..weighting.trimming import Trimming
from .display import weighting_table


class WeightingSteps:
    """The part of `Design` that changes the weights."""

    _state: DesignState

    def _then(self, step: WeightingStep) -> Self:
        """Give a new design that has one more weighting step."""
        return replace(cast(Any, self), _state=self._state.weighted(step))

    @explains_unknown_arguments
    def adjust_nonresponse(
        self,
        responded: ColumnName | Where,
        by: Columns | None = None,
        measure: ColumnName | None = None,
        *,
        per: Per | None = None,
        formula: str | None = None,
    ) -> Self:
        """Let the respondents of each class take on the weight of those who did not respond.

        A respondent's weight is multiplied by Σ w x / Σ_respondents w x over its class, where x is
        the measure or 1. That is the reweighted estimator, (4) of Stukel and Kott. It assumes that
        respondents are like the others of their class. Call it twice to adjust first for units,
        and then for the jobs of the units that responded.

        Parameters
        ----------
        responded : column name, query, mask or function
            A column of True or False, 1 or 0, or yes or no, or any condition that `where` takes.
            Rows that did not respond end with no weight, and need no outcomes.
        by : column name or list, optional
            The weighting classes. The default is one class.
        measure : column name, optional
            A size that is known for every row, whose total each class keeps.
        per : {"unit", "row"}, optional
            On a design with `unit`, whether each unit counts once, however many rows it has, or
            each row does. Without it, a warning names the choice wherever the two differ.
        formula : str, optional
            In place of classes, the right-hand side of a weighted logistic model of response. Each
            respondent's weight is divided by its fitted chance.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        poststratify : Scale to known totals.
        weighting : Summarise each step.

        References
        ----------
        Stukel, D. M. and Kott, P. S. Jackknife variance estimation under two-phase sampling: an
        empirical investigation.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> rows = pd.DataFrame({"w": 10, "answered": [1, 1, 1, 0], "y": [2, 4, 6, None]})
        >>> rows.survey(weight="w").adjust_nonresponse("answered").total("y")["estimate"].item()
        160.0
        """
        state, table, units = self._state, self._state.table, self._units()
        if formula is not None:
            refuse("A response model, whose terms are all in formula=,", by=by, measure=measure)
        flags, named = (
            read_responded(table, responded),
            responded if isinstance(responded, Hashable) and not callable(responded) else "a mask",
        )
        title = describe_call(
            "adjust_nonresponse", named, by=by, measure=measure, per=per, formula=formula
        )
        classes = read_classes(table, by, flags)
        amounts = None if measure is None else table.amounts(measure)
        if per is None and units is not None:
            per = cast(Per, unnamed_choice(units, classes, flags, amounts, formula is not None))
        amounts = counted_per(per, units, amounts)
        if formula is None:
            return self._then(Nonresponse(title, classes, flags, amounts))
        model = Formula(formula, table)
        step = read_propensity(
            table, state.weights, model, title=title, responded=flags, measure=amounts
        )
        if flags.all():  # the formula is sound, but there is nothing to fit
            return self._then(Nonresponse(title, classes, flags, amounts))
        adjusted = self._then(step)
        step.check(table, state.weights, adjusted._state.chain.steps[-1].parameters, model.columns)
        return adjusted

    @explains_unknown_arguments
    def impute(self, y: Columns, x: Columns | None = None, by: Columns | None = None) -> Self:
        """Impute a column's missing values by a ratio or a mean, and allow for that in the errors.

        A missing y becomes R̂ x, where R̂ = Σ w y / Σ w x over the respondents of its class, with
        the weights as they stand. R̂ is redone in every replicate (Rao and Shao 1992) and
        linearised (Kim and Rao 2009). `total`, `mean` and `ratio` then use the imputed values, and
        gain `imputed`, the share of the total that was imputed. Imputed values do not vary as
        observed ones do, so any other use of the column is refused, even by an earlier `query`. A
        column that was made from `y` earlier does not include the imputed values.

        Parameters
        ----------
        y : column name or list
            The columns to impute.
        x : column name or list, optional
            An amount that is known, and zero or more, in every row. Without it, the class's mean
            is imputed. With a list, such as last year's value and then a size, each missing value
            is imputed from the first of these columns that its row has. Each column's R̂ comes
            from all the class's respondents that have that column.
        by : column name or list, optional
            The imputation classes. The default is one class.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        adjust_nonresponse : For rows that gave no answer at all.
        to_frame : The imputed values, with a column that marks them.

        References
        ----------
        Rao, J. N. K. and Shao, J. (1992). Jackknife variance estimation with survey data under hot
        deck imputation. Biometrika, 79.

        Kim, J. K. and Rao, J. N. K. (2009). A unified approach to linearization variance
        estimation from survey data after imputation for item nonresponse. Biometrika, 96.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> rows = pd.DataFrame({"staff": [1, 2, 3, 2], "wages": [9, 22, 29, None]})
        >>> rows.survey().impute("wages", "staff").total("wages")[["estimate", "imputed"]]
           estimate  imputed
        0      80.0     0.25
        """
        design = self
        for name in variable_names(self._state.table, y):
            steps = read_imputation(design._state.table, name, x=x, by=by)
            check_earlier_queries(design._state, name, steps[0].missing)
            for step in steps:
                design = design._then(step)
                warn_of_few_respondents(step)
        return design

    def _units(self) -> UnitRows | None:
        """Describe how the rows form units, or give None if each row is a unit."""
        state, outline = self._state, self._state.outline()
        if outline.unit is None:
            return None
        size = state.sampling_design.declared.get("size")
        return UnitRows(
            unit=outline.unit,
            weights=state.chain.of_kept(state.sampling_design.weights),
            unit_weights=outline.unit_weight,
            size=None if size is None else state.table.amounts(size),
        )

    def _first_phase(self, *totals: Any) -> FirstPhase | None:
        """Give the design's first phase, if any of these totals are to come from it."""
        state = self._state
        is_named = any(map(names_first_phase, totals))
        return state.sampling_design.first_phase(state.table) if is_named else None

    def _benchmarked(self, step: WeightingStep) -> Self:
        """Take a step to known totals, and warn if they seem to be totals of something else."""
        state, adjusted, units = self._state, self._then(step), self._units()
        factor = adjusted._state.weights.sum() / state.weights.sum()
        if units is None or not warn_if_counted_by_row(units, factor):
            size = state.sampling_design.declared.get("size")
            keys = [
                name
                for name in state.sampling_design.columns
                if name != size and name in state.table
            ]
            warn_of_other_totals(state.table, state.weights, step, factor, design_columns=keys)
        return adjusted

    @explains_unknown_arguments
    def poststratify(
        self,
        by: Columns,
        totals: Totals | Literal["first_phase"],
        measure: ColumnName | None = None,
        *,
        total: Population = None,
    ) -> Self:
        """Scale the weights to known totals. R's equivalent is ``postStratify``.

        Each weight in poststratum d is multiplied by T_d / Σ_d w x, where x is the measure or 1:
        (5) to (7) of Stukel and Kott.

        Parameters
        ----------
        by : column name or list
            The poststrata.
        totals : mapping, Series or "first_phase"
            Each level's total. With several columns the keys are tuples. On a `two_phase` design,
            "first_phase" takes that phase's estimates, and keeps their variance.
        measure : column name, optional
            The column that the totals are of, such as employment. By default they count rows.
        total : float or "keep", optional
            The size of the population, where the totals are given as shares or percentages of it.
            "keep" keeps the weights' own sum, which then keeps its sampling error too.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        rake : Meet several margins.
        calibrate : Meet any totals.
        weighting : Summarise each step.

        References
        ----------
        Stukel, D. M. and Kott, P. S. Jackknife variance estimation under two-phase sampling: an
        empirical investigation.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> staff = tp.example_frame().groupby("industry")["employment"].sum()
        >>> rows = tp.example_design().poststratify("industry", staff, "employment").to_frame()
        >>> round(rows["weight"] @ rows["employment"]) == int(staff.sum())
        True
        """
        return self._to_margins("poststratify", [(by, totals)], measure=measure, total=total)

    def _to_margins(
        self, name: str, controls: list[tuple[Any, Any]], missing: Any = "error", **options: Any
    ) -> Self:
        """Take the step of `poststratify` or `rake`. `controls` pairs each margin with totals."""
        state, first_phase = self._state, self._first_phase(*(given for _, given in controls))
        title = describe_call(
            name,
            *(by for by, _ in controls),
            totals=None if first_phase is None else "first_phase",
            **options,
            missing=None if missing == "error" else missing,
        )
        step = read_margins(
            state.table,
            state.weights,
            controls,
            title=title,
            missing=missing,
            first_phase=first_phase,
            **options,
        )
        are_known_counts = options["total"] is None and first_phase is None
        return self._benchmarked(step) if are_known_counts else self._then(step)

    @explains_unknown_arguments
    def rake(
        self,
        margins: Mapping[Any, Totals | Literal["first_phase"]],
        measure: ColumnName | None = None,
        bounds: Bounds = None,
        *,
        total: Population = None,
        missing: Literal["error", "keep"] = "error",
        limits: Bounds = None,
    ) -> Self:
        """Scale the weights to the totals of several margins at once. R's equivalent is ``rake``.

        Each weight is multiplied by one factor for each of its levels (Deming and Stephan 1940).
        Where margins differ only by rounding, in their sums or in those of a column that they
        share, the later ones are scaled to the earlier.

        Parameters
        ----------
        margins : mapping
            From each column to its totals, which are a mapping or Series with one for each level.
            On a `two_phase` design, "first_phase" for every column takes that phase's estimates,
            and keeps their variance. It does not go with `total`, `missing` or `limits`.
        measure : column name, optional
            The column that the totals are of. By default they count rows.
        bounds : (low, high), optional
            Limits on the product of a row's factors.
        total : float or "keep", optional
            The size of the population, where the totals are given as shares or percentages of it.
            "keep" keeps the weights' own sum, which then keeps its sampling error too.
        missing : {"error", "keep"}
            With "keep", the rows with no label keep their share of the weight in that margin, and
            its levels divide the rest.
        limits : (low, high), optional
            The final weights stay within these multiples of their mean, and still meet the margins.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        poststratify : Meet the totals of cells.
        calibrate : Meet any totals.
        weighting : Summarise each step.

        References
        ----------
        Deming, W. E. and Stephan, F. F. (1940). On a least squares adjustment of a sampled
        frequency table when the expected marginal totals are known. Annals of Mathematical
        Statistics, 11.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> frame = tp.example_frame()
        >>> margins = {name: frame[name].value_counts() for name in ["region", "industry"]}
        >>> round(tp.example_design().rake(margins).to_frame()["weight"].sum()) == len(frame)
        True
        """
        if not isinstance(margins, Mapping) or not margins:
            raise SurveyError("rake() takes a dict such as {'sex': {'f': 510, 'm': 490}, ...}.")
        options = dict(measure=measure, bounds=bounds, total=total, limits=limits)
        return self._to_margins("rake", [*margins.items()], missing, **options)

    @explains_unknown_arguments
    def calibrate(
        self,
        formula: str,
        totals: Totals | pd.DataFrame | Literal["first_phase"],
        distance: DistanceName = "linear",
        bounds: Bounds = None,
    ) -> Self:
        """Change the weights as little as will meet any totals. R's equivalent is ``calibrate``.

        Each weight is multiplied by F(x′ λ), where λ solves Σ w F(x′ λ) x = T (Deville and Särndal
        1992).

        Parameters
        ----------
        formula : str
            The controls x, as the right-hand side of a patsy formula.
        totals : mapping, Series, DataFrame or "first_phase"
            Each term's total under patsy's name for it, with the population's count as
            ``"Intercept"``. Or a DataFrame of the population, whose rows are of the same kind as
            the sample's. On a `two_phase` design, "first_phase" takes that phase's estimates, and
            keeps their variance, as R's ``calibrate(phase=2)`` does.
        distance : {"linear", "raking", "logit"}
            F(u) is 1 + u, or exp(u), or a logistic curve between the bounds. Linear factors can
            be negative, and a warning then says so.
        bounds : (low, high), optional
            Limits on the factors. "logit" needs them.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        poststratify : Meet the totals of cells.
        rake : Meet several margins.
        weighting : Summarise each step.

        References
        ----------
        Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey sampling. Journal
        of the American Statistical Association, 87.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> frame = tp.example_frame()
        >>> rows = tp.example_design().calibrate("region + employment", frame).to_frame()
        >>> round(rows["weight"].sum()) == len(frame)
        True
        """
        state, first_phase = self._state, self._first_phase(totals)
        step = read_calibration(
            state.table,
            state.weights,
            text=formula,
            totals=first_phase or totals,
            distance=distance,
            bounds=bounds,
        )
        calibrated = self._benchmarked(step) if first_phase is None else self._then(step)
        if negative := np.count_nonzero(calibrated._state.weights < 0):
            warn(
                f"Calibration leaves {negative:,} rows with negative weights, which can put a "
                "proportion or a quantile out of range. Use distance='raking', or bounds=."
            )
        return calibrated

    @explains_unknown_arguments
    def trim(
        self, lower: float | None = None, upper: float | None = None, *, relative: bool = False
    ) -> Self:
        """Clip the weights, and spread the difference over the others until all are within bounds.

        Each weight becomes c × w, cut off at the bounds, with c such that the total weight is
        kept (Potter 1990). R's ``trimWeights`` spreads equal amounts instead. In a replicate the
        bounds move with the row's replicate factor.

        Parameters
        ----------
        lower : float, optional
            Bounds on the weights themselves. Give at least one.
        upper : float, optional
            Bounds on the weights themselves. Give at least one.
        relative : bool, default False
            The bounds are multiples of the mean weight.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        calibrate : Meet totals with bounded factors.
        weighting : Summarise each step.

        References
        ----------
        Potter, F. J. (1990). A study of procedures to identify and trim extreme sampling weights.
        Proceedings of the Section on Survey Research Methods, American Statistical Association.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> rows = pd.DataFrame({"w": [2, 4, 14]})
        >>> rows.survey(weight="w").trim(upper=11).to_frame()["w"].tolist()
        [3.0, 6.0, 11.0]
        """
        relative = true_or_false("relative", relative)
        return self._then(
            Trimming(self._state.weights, lower=lower, upper=upper, relative=relative)
        )

    @explains_unknown_arguments
    def weighting(self) -> pd.DataFrame:
        """Summarise the weights at the start and after each step.

        Returns
        -------
        DataFrame
            `step`; `n`, the rows with weight; `weight_sum`, `weight_min` and `weight_max`; the
            step's `factor_min` and `factor_max`; `kish_deff`, n Σ w² / (Σ w)², which is what
            unequal weights alone multiply a variance by (Kish 1965); and the quartiles,
            `weight_q1`, `weight_median` and `weight_q3`.

        See Also
        --------
        describe : The sample and its final weights.
        plot.weights : Draw the weights.

        References
        ----------
        Kish, L. (1965). Survey Sampling. Wiley.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().trim(upper=200).weighting()["step"].tolist()
        ['start', 'trim(upper=200)']
        """
        return weighting_table(self._state.chain)
