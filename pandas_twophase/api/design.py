"""`Design`, the public class of a declared sample, with its methods for replicates and export."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from ..aliases import (
    By,
    Center,
    ColumnName,
    Columns,
    Groups,
    Margins,
    Measure,
    MethodName,
    ReplicateMethod,
    Seed,
)
from ..checks.weighting_steps import check_classes_in
from ..designs.sampling_design import MethodOptions
from ..designs.state import DesignState
from ..errors import SurveyError, choice, listing, require, warn
from ..inputs.table import snapshot
from ..replicates.replicate_weights import ReplicateWeights
from ..variance.estimator import InferenceOptions
from . import display, export
from .confidentiality_methods import ConfidentialityMethods
from .diagnostics import DiagnosticMethods, WorkingModelMethods
from .export import exported_df, in_r, in_stata, recipe_of
from .grouped import EstimatingMethods, GroupedDesign, checked_groups
from .hints import Hints
from .imputations import Imputations
from .small_area_methods import SmallAreaMethods
from .steps import DesignSteps
from .summary_method import SummaryMethod
from .weighting_methods import WeightingSteps


@dataclass(frozen=True, eq=False, repr=False)
class Design(
    EstimatingMethods,
    SummaryMethod,
    ConfidentialityMethods,
    DiagnosticMethods,
    WorkingModelMethods,
    DesignSteps,
    WeightingSteps,
    SmallAreaMethods,
    Hints,
):
    """A sample together with how it was drawn. It never changes: each step returns a new one.

    Declare one with ``df.survey(...)``, ``df.survey.two_phase(...)``, ``df.survey.two_psu(...)``
    or ``df.survey.replicated(...)``.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> tp.example_design().methods[:2]
    ('hybrid', 'hybrid_robust')
    """

    _state: DesignState

    @property
    def methods(self) -> tuple[MethodName, ...]:
        """The variance methods on offer, the default first."""
        return cast(tuple[MethodName, ...], self._state.methods)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the declared rows, with any assigned columns."""
        return snapshot(self._state.table.data)

    @property
    def columns(self) -> pd.Index:
        """The names of the data's columns."""
        return self._state.table.data.columns.copy()

    def __getitem__(self, columns: Columns) -> pd.Series | pd.DataFrame:
        """Give a copy of a column, or of a list of them, with a warning that it is unweighted."""
        table = self._state.table
        if isinstance(columns, slice | pd.Series | np.ndarray) or callable(columns):
            raise SurveyError(
                "design[...] takes names of columns. To choose rows, use query() or where=."
            )
        for name in table.names(columns):
            table.check(name)
        warn(
            f"design[{columns!r}] gives the raw values of every declared row, so what pandas works "
            f"out from them is unweighted. For estimates use methods such as mean({columns!r}). "
            f"design.data[{columns!r}] gives the same values without this warning."
        )
        return table.data[columns].copy()

    def __contains__(self, column: ColumnName) -> bool:
        return column in self._state.table

    __iter__ = None  # pandas would otherwise take a design for a list

    def head(self, n: int = 5) -> pd.DataFrame:
        """Show the first rows of the data or, after `query`, of the domain.

        Parameters
        ----------
        n : int, default 5
            The number of rows.

        Returns
        -------
        DataFrame
            A copy of those rows.

        See Also
        --------
        data : All the declared rows.
        describe : A summary of the sample.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().query("region == 'West'").head(2)["region"].tolist()
        ['West', 'West']
        """
        state = self._state
        if not state.conditions:
            return state.table.data.head(n).copy()
        return state.table.take(np.flatnonzero(state.domains(None, None).codes == 0)[:n]).frame()

    def groupby(self, by: By, margins: Margins = False, **options: bool) -> GroupedDesign:
        """Choose groups for the estimates that follow, as ``DataFrame.groupby`` does.

        Parameters
        ----------
        by : column name, Series, function, or a list or dict of those
            The groups. A function is given the data. Rows with a missing label form a group.
        margins : bool, column name or list, default False
            Add the results for all levels together, labelled "All", of every subset of the `by`
            columns or of those named. The `by` columns then become categories of text.
        **options
            The options of pandas, which may only ask for what always holds here: ``observed=True``,
            ``sort=True``, ``dropna=False`` and ``as_index=False``.

        Returns
        -------
        GroupedDesign
            The grouped design has every estimating method. ``groupby(by).mean(y)`` is
            ``mean(y, by=by)``.

        See Also
        --------
        query : Narrow the domain.
        agg : Several statistics in one table.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().groupby("region", margins=True).total("wages")["region"].tolist()
        ['East', 'North', 'South', 'West', 'All']
        """
        return GroupedDesign(self._state, checked_groups(self._state, by, options), margins)

    @property
    def weight_column(self) -> ColumnName:
        """The name under which `to_frame` gives the final weight."""
        name = "weight"
        while name in self._state.table:
            name = f"final_{name}"
        return self._state.sampling_design.declared.get("weight", name)

    def replicate(
        self,
        method: ReplicateMethod,
        k: float = 0.5,
        *,
        groups: Groups = None,
        measure: Measure = None,
        fpc: bool = True,
        center: Center = "estimate",
        variant: Literal[1, 2] | None = None,
        replicates: int | None = None,
        seed: Seed = None,
        order: Columns | None = None,
    ) -> Design:
        """Make a set of replicates the default method. R's equivalent is ``as.svrepdesign``.

        Parameters
        ----------
        method : str
            "bhs", "fay", "jackknife", "half_jackknife", "bootstrap", "sdr" (successive
            differences, of Fay and Train 1995), "restratified" or "hybrid".
            On the PPS design with a frame, "restratified" gives columns that are right for totals
            too. "hybrid" gives columns that reproduce the hybrid variance of every overall total.
            Its results are labelled "hybrid_replicates".
        k : float, default 0.5
            Fay's factors are `k` and ``2 - k`` (Judkins 1990, section 1).
        groups : column name or DataFrame, optional
            Strata to collapse for half samples: a column, or the table from ``collapse``. For
            "restratified", groups of alike areas. Those default to the groups of `group_areas`, or
            else to groups of about four adjacent areas, within the regions of the area's key.
        measure : column name or mapping, optional
            Each stratum's size, for collapsing strata of unequal size (Judkins 1990, section 5).
        fpc : bool, default True
            Apply the design's finite population correction, if it has one.
        center : {"estimate", "replicates"}
            Centre on the full-sample estimate, or on the mean of the replicates.
        variant : {1, 2}, optional
            The double expansion's jackknife: (10) or (11) of Stukel and Kott.
        replicates : int, optional
            The number of bootstrap replicates (500), of restratified ones (128, or more with over
            about 115 areas), or of random hybrid ones (default: exact). For "bhs", "fay" and "sdr"
            (80) it must be the order of a Hadamard matrix, and strata share columns if they are too
            many.
        seed : int, optional
            For those random replicates, for splitting strata of four or more PSUs, and for ties
            in `order`. The default is 0, so results repeat.
        order : column name or list, optional
            For "sdr", what the list was sorted by when the systematic sample was drawn.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        to_frame : The replicate weights as columns.
        SurveyAccessor.replicated : Declare a file that has them.

        References
        ----------
        Judkins, D. R. (1990). Fay's method for variance estimation. Journal of Official Statistics,
        6.

        Stukel, D. M. and Kott, P. S. Jackknife variance estimation under two-phase sampling: an
        empirical investigation.

        Wolter, K. M. (2007). Introduction to Variance Estimation, 2nd ed. Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> len(tp.example_design().replicate("fay", k=0.3).scale)
        24
        """
        state = self._state
        name = state.check_method(
            state.sampling_design.replicate_name(method), state.sampling_design.replicate_methods
        )
        options = MethodOptions(
            name,
            state.sampled,
            k=k,
            groups=groups,
            measure=measure,
            fpc=fpc,
            center=center,
            variant=variant,
            replicates=replicates,
            seed=seed,
            order=order,
        )
        return Design(state.using(options))

    def collapsed(
        self, groups: Groups = None, *, measure: Measure = None, corrected: bool = False
    ) -> Design:
        """Make the collapsed stratum variance the default method.

        This is (2.1) of Ernst, Huggins and Bailie (1986), on linearised values. A declared
        `fpc` is applied, with each group's sampled share of its PSUs.

        Parameters
        ----------
        groups : column name or DataFrame, optional
            The strata to collapse: a column, or the table from ``collapse``.
        measure : column name or mapping, optional
            Each stratum's size, for collapsing strata of unequal size (Judkins 1990, section 5).
        corrected : bool, default False
            Add the within-PSU correction of (2.7). For ordinary designs only.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        SurveyAccessor.collapse : Choose the groups with the least bias.
        replicate : Half samples on the same groups.

        References
        ----------
        Ernst, L. R., Huggins, V. J. and Bailie, D. E. (1986). Two new variance estimation
        techniques. Bureau of the Census, report RR-86/14.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().collapsed(measure="employment").total("wages")["method"].item()
        'collapsed'
        """
        name = "collapsed_corrected" if corrected else "collapsed"
        options = MethodOptions(name, self._state.sampled, groups=groups, measure=measure)
        return Design(self._state.using(options))

    def group_areas(self, groups: Groups) -> Design:
        """Compare the areas of a PPS design only within groups of similar areas.

        Real differences between areas otherwise count as first-phase variance. With t an area's
        total residual and m its share of its group's size, "hybrid_robust" and "residual" then use
        Σ (t − m Σ t)² / (1 − m) in place of Σ t². The groups also become the default for
        "restratified". Choose them without looking at the sample's outcomes, and of areas of
        similar size: pairs of very unequal ones make the standard error too small.

        Parameters
        ----------
        groups : column name or DataFrame
            A column of the frame or the sample that is constant in each area, or the table from
            ``collapse``.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        SurveyAccessor.collapse : Pair alike areas.
        replicate : The restratified replicates.

        References
        ----------
        Wolter, K. M. (2007). Introduction to Variance Estimation, 2nd ed. Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> grouped = tp.example_design().group_areas("region")
        >>> bool(grouped.total("wages", method="hybrid_robust")["se"].item() > 0)
        True
        """
        require("group_areas()", groups=groups)
        state = self._state
        return Design(
            replace(
                state,
                sampling_design=state.sampling_design.with_area_groups(groups, state.sampled),
                built={},
            )
        )

    def to_frame(self) -> pd.DataFrame:
        """Give the data with its final weight and a column of full weights for each replicate.

        The final weight replaces the declared weight column. The replicates, ``rep_1`` onward,
        are those of the default method, if it has any. A two-phase design gives its second-phase
        rows, and a queried design the rows of its domain.

        Returns
        -------
        DataFrame
            The data's columns, the final weight under `weight_column`, and the replicates.

        See Also
        --------
        recipe : The arguments that declare these columns again.
        declaration : Code that declares them in R or Stata.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> list(tp.example_design().replicate("bhs").to_frame().columns[-2:])
        ['rep_23', 'rep_24']
        """
        state, rows = self._state, None
        if state.conditions or not state.sampling_design.exports_all_rows:
            rows = np.flatnonzero(state.domains(None, None).codes == 0)
        if (
            state.steps or state.sampling_design.classes()
        ) and state.default_replicates() is not None:
            (estimator,) = state.estimators(InferenceOptions())
            check_classes_in(state, estimator, state.domains(None, None))
        weights, replaced = (
            (self.weight_column, state.weights),
            state.sampling_design.declared.get("replicates", []),
        )
        return export.weight_columns(
            state.table, rows, weights, state.default_replicates(), replaced
        )

    def _replicates(self) -> ReplicateWeights:
        """Give the default method's replicates, and refuse a method that has none."""
        replicates = self._state.default_replicates()
        if replicates is None:
            raise SurveyError(f"Method {self.methods[0]!r} has no replicates. Call replicate().")
        return replicates

    @property
    def scale(self) -> pd.Series:
        """The coefficients in variance = Σ scale × (replicate estimate − estimate)²."""
        return export.scale_of(self._replicates())

    @property
    def recipe(self) -> dict[str, Any]:
        """The arguments of ``df.survey.replicated`` that declare the columns of `to_frame`.

        ``json.dumps`` accepts it, so it can be stored beside them.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> built = tp.example_design().replicate("restratified")
        >>> read = built.to_frame().survey.replicated(**built.recipe)
        >>> round(read.total("wages")["se"].item() / built.total("wages")["se"].item(), 9)
        1.0
        """
        return recipe_of(self._replicates(), self.weight_column, bool(self._state.conditions))

    def declaration(self, language: Literal["r", "stata"]) -> str:
        """Write the code that declares the columns of `to_frame` in another program.

        Parameters
        ----------
        language : {"r", "stata"}
            The R code, for the survey package, expects the table in a data frame named ``data``.

        Returns
        -------
        str
            The code.

        See Also
        --------
        to_frame : The table that the code declares.
        recipe : The arguments that declare it here.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> print(tp.example_frame().head(6).survey().replicate("fay").declaration("stata"))
        svyset [pweight=weight], brrweight(rep_1-rep_2) fay(0.5) vce(brr) mse dof(1)
        """
        write = {"r": in_r, "stata": in_stata}[choice("language", language, ("r", "stata"))]
        replicates = self._replicates()
        return write(replicates, self.weight_column, exported_df(self._state, replicates))

    def plausible_values(self, /, **columns: Columns) -> Imputations[Design]:
        """Treat sets of columns as draws of one variable each, as in PISA, TIMSS or PIAAC.

        Parameters
        ----------
        **columns : list of column names
            For each new name, its two or more plausible values. The lists are equally long, and
            their k-th columns go together.

        Returns
        -------
        Imputations
            In its k-th copy, each name is the k-th of its columns.

        See Also
        --------
        Imputations : The methods, and how they are pooled.

        References
        ----------
        Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

        Examples
        --------
        >>> import pandas as pd
        >>> pupils = pd.DataFrame({"pv1": [480, 510, 540], "pv2": [470, 530, 560]}).survey()
        >>> pupils.plausible_values(math=["pv1", "pv2"]).mean("math")["estimate"].item()
        515.0
        """
        table = self._state.table
        named = {name: table.names(given) for name, given in columns.items()}
        counts = {count for each in named.values() for count in (len(each), len(set(each)))}
        if len(counts) != 1 or min(counts) < 2:
            raise SurveyError(
                "plausible_values() needs equally long lists of two or more different columns, as "
                "in math=['pv1math', 'pv2math'], reading=['pv1read', 'pv2read']."
            )
        if absent := [each for names in named.values() for each in names if each not in table]:
            raise table.absent(absent[0])
        return Imputations(
            self.assign(**{name: table.data[each] for name, each in zip(named, draw, strict=True)})
            for draw in zip(*named.values(), strict=True)
        )

    def pipe(self, f: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call ``f(design, *args, **kwargs)``, as ``DataFrame.pipe`` does.

        Parameters
        ----------
        f : callable
            Its first argument is the design.
        *args
            Further positional arguments of `f`.
        **kwargs
            Keyword arguments of `f`.

        Returns
        -------
        object
            Whatever `f` returns.

        See Also
        --------
        assign : Add columns.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> len(tp.example_design().pipe(tp.Design.total, "wages", by="industry"))
        6
        """
        return f(self, *args, **kwargs)

    def describe(self) -> pd.DataFrame:
        """Count the rows, strata, PSUs and certainties, and summarise the final weights.

        Returns
        -------
        DataFrame
            A row for the whole sample, then one for each industry, second-phase stratum or
            stratum, whichever the design has first.

        See Also
        --------
        weighting : The weights after each step.
        head : The first rows.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> tp.example_design().describe().loc[0, ["group", "n", "strata"]].to_dict()
        {'group': 'all', 'n': 120, 'strata': 40}
        """
        return display.description(self._state.outline(), self._state.weights)

    def _lines(self) -> dict[str, str]:
        """Give the labelled lines that describe the design when it is printed."""
        state, sampling_design = self._state, self._state.sampling_design
        shown = {
            name: listing(v, 3) if isinstance(v, list) else repr(v)
            for name, v in sampling_design.declared.items()
        }
        lines = {
            "columns": ", ".join(f"{name}={value}" for name, value in shown.items()) or "none",
            "sample": display.sample_line(state.outline(), state.weights),
            **sampling_design.notes(),
        }
        if state.steps:
            lines["weighting"] = ", then ".join(step.title for step in state.steps)
        if state.conditions:
            lines["domain"] = " and ".join(
                c.query.text if c.query else "a mask" for c in state.conditions
            )
        if given := state.defaults.given():
            lines["defaults"] = given
        return {**lines, "methods": ", ".join([f"{self.methods[0]} (default)", *self.methods[1:]])}

    def __repr__(self) -> str:
        return display.as_text(self._state.sampling_design.title, self._lines())

    def _repr_html_(self) -> str:
        return display.as_html(self._state.sampling_design.title, self._lines())
