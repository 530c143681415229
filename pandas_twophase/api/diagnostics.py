"""The methods that look inside an estimate: its largest units, its parts and its working model."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from ..aliases import By, ColumnName, Columns, Margins, MethodName, Where
from ..core.influential_units import influential_units
from ..core.path import OneSample
from ..core.requests import Request
from ..designs.sampling_design import CallContext
from ..designs.state import DesignState
from ..errors import SurveyError, explains_unknown_arguments, whole_number
from ..inputs.table import as_list
from ..statistics.ratios import total_or_ratio
from ..variance.estimator import InferenceOptions


class DiagnosticMethods(OneSample):
    """The methods that split an estimate's variance into parts, or list its influential units."""

    @explains_unknown_arguments
    def kott_terms(
        self,
        y: Columns,
        x: Columns | None = None,
        *,
        by: By = None,
        where: Where = None,
        margins: Margins = False,
    ) -> pd.DataFrame:
        """Show A, B and C of Kott's (1990) equation (8), for a two-phase design.

        Parameters
        ----------
        y : column name or list
            The outcomes, whose totals are estimated.
        x : column name or list, optional
            Denominators, for the ratios of `y` to these in place of its totals.
        by : column name, Series, function, or a list or dict of those, optional
            One result for each group. A function is given the data, and ``pd.col`` and the bins of
            ``pd.cut`` serve too. Rows with a missing label form a group of their own.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.

        Returns
        -------
        DataFrame
            One row for each group, variable and method: the `by` columns; `variable`, `statistic`
            and `method`; `estimate`, `se`, `variance` and `cv`; the interval `ci_low` to `ci_high`,
            and its `df`; `n`, the rows used; and `var_phase1` and `var_phase2`, where the method
            has them. The method is "kott", and `A`, `B` and `C` add up to `variance`.

        See Also
        --------
        total : The estimate and its variance alone.
        SurveyAccessor.two_phase : Declare the design.

        References
        ----------
        Kott, P. S. (1990). Variance estimation when a first phase area sample is restratified.
        Survey Methodology, 16.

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
        request = Request(partial(total_or_ratio, y=y, x=x))
        options = InferenceOptions(method="kott", parts=("A", "B", "C"))
        return self._table(request, self._domains(by, where, margins), options)

    @explains_unknown_arguments
    def influence(
        self,
        y: ColumnName,
        x: ColumnName | None = None,
        *,
        by: By = None,
        where: Where = None,
        top: int = 5,
        method: MethodName | None = None,
    ) -> pd.DataFrame:
        """List the units that move a total, or a ratio, the most.

        A unit's effect is about (w − 1) times its residual from what the design and the weighting
        steps hold fixed: its stratum's mean, or in the PPS design its industry's ratio to size. So
        a unit that is in every sample has none, however large it is, even after a benchmark.

        Parameters
        ----------
        y : column name
            The outcome.
        x : column name, optional
            The denominator of a ratio.
        by : column name, Series, function, or a list or dict of those, optional
            One result for each group. A function is given the data, and ``pd.col`` and the bins of
            ``pd.cut`` serve too. Rows with a missing label form a group of their own.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        top : int, default 5
            How many units to list in each group.
        method : str, optional
            The variance method behind `effect_in_se`. The default is the design's.

        Returns
        -------
        DataFrame
            The `by` columns; `row`, the index label or with `unit` the unit; its `value` and final
            `weight`; its `effect` on the estimate; and `effect_in_se`. The largest come first.

        See Also
        --------
        trim : Limit the weights.
        residuals : The fit of the PPS design's working model.

        References
        ----------
        Beaumont, J.-F., Haziza, D. and Ruiz-Gazen, A. (2013). A unified approach to robust
        estimation in finite population sampling. Biometrika, 100.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> rows = pd.DataFrame({"w": 11, "y": [2, 3, 15, 4]}, index=[*"abcd"])
        >>> rows.survey(weight="w").influence("y", top=1)[["row", "value", "effect"]]
          row  value  effect
        0   c   15.0    90.0
        """
        reader = self._analyser().reader(self._domains(by, where, False))
        return influential_units(reader, y, x, top=whole_number("top", top, 1), method=method)


class WorkingModelMethods:
    """The methods that show the fit of the PPS design's working model."""

    _state: DesignState

    def _whole_sample(self, formula: Any) -> CallContext:
        """Give the context of a call on the whole sample, and refuse a design that was queried."""
        if self._state.conditions:
            raise SurveyError(
                "The working model is fitted to each industry's whole sample. Call this before "
                "query()."
            )
        return self._state.call(formula)

    def diagnose(self, y: Columns, formula: str | None = None) -> pd.DataFrame:
        """Check the working model, (11) of Wang, Dorfman and Ernst, in each industry.

        Parameters
        ----------
        y : column name or list
            The outcomes. The model is fitted to each industry's whole sample.
        formula : str, optional
            The working model of the hybrid methods, as the right-hand side of a patsy formula.

        Returns
        -------
        DataFrame
            For each industry: `n`, `rank`, `sigma2`, `r_squared`; `spread_correlation`, of absolute
            residuals with the rank of size, and its `spread_p`; `psu_correlation`, of residuals
            with the others of their PSU, and its `psu_p`; and ``coef[term]`` for each term.

        See Also
        --------
        residuals : The fit for each unit.
        plot.working_model : Draw the fit.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> bool((tp.example_design().diagnose("wages")["r_squared"] > 0.5).all())
        True
        """
        return self._state.sampling_design.diagnose(self._whole_sample(formula), y)

    def residuals(self, y: Columns, formula: str | None = None) -> pd.DataFrame:
        """Give the working model's fit for each sampled unit.

        Parameters
        ----------
        y : column name or list
            The outcomes. The model is fitted to each industry's whole sample.
        formula : str, optional
            The working model of the hybrid methods, as the right-hand side of a patsy formula.

        Returns
        -------
        DataFrame
            With the sample's index: `variable`, `industry`, `size`, `value`, `fitted`, `residual`.

        See Also
        --------
        diagnose : Check the model in each industry.
        plot.working_model : Draw the fit.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> bool(abs(tp.example_design().residuals("wages")["residual"].sum()) < 1e-6)
        True
        """
        sampling_design = self._state.sampling_design
        result = sampling_design.residuals(self._whole_sample(formula), y)
        names = {role: as_list(sampling_design.declared[role]) for role in ("industry", "size")}
        result.attrs["columns"] = {role: ", ".join(map(str, each)) for role, each in names.items()}
        return result
