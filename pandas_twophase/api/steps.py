"""The steps that change a design's data, domain or defaults, and leave its weights alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

from ..aliases import DegreesOfFreedom, MethodName, Where
from ..core.path import OneSample
from ..designs.state import DesignState
from ..errors import SurveyError, listing
from ..inputs.conditions import Condition
from ..inputs.table import Table, snapshot
from ..variance.estimator import LEVEL, InferenceOptions


class DesignSteps(OneSample):
    """The part of `Design` that `Imputations` and `Periods` apply to each of their designs."""

    def _with(self, state: DesignState) -> Self:
        """Give a new design of the same class with another state."""
        return replace(cast(Any, self), _state=state)

    def assign(self, /, **columns: Any) -> Self:
        """Add or replace columns of the sample, as ``DataFrame.assign`` does.

        Parameters
        ----------
        **columns
            Values, or functions of the data. A function sees every declared row, also after
            `query`. The design's own columns cannot be replaced.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        query : Narrow the domain.
        pipe : Apply a function to the design.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> "pay" in tp.example_design().assign(pay=lambda d: d.wages / d.employment).data
        True
        """
        state = self._state
        if fixed := [
            name
            for name in columns
            if name in (*state.sampling_design.columns, *state.table.imputed_columns)
        ]:
            raise SurveyError(
                f"assign() cannot replace {listing(fixed)}, which the design is built on. Use a "
                "new name, or change the DataFrame and declare the design again."
            )
        new = state.table.worked_out(lambda data: data.assign(**columns)[list(columns)])
        table = replace(state.table, data=state.table.data.assign(**dict(new.items())))
        assigned, codebook = state.assigned | set(columns), state.codebook.without(columns)
        return self._with(replace(state, table=table, assigned=assigned, codebook=codebook))

    def label(
        self,
        labels: Any = None,
        values: Mapping[Any, Mapping[Any, Any]] | None = None,
        missing: Any = None,
    ) -> Self:
        """Give the design its codebook, which every later estimate, table and plot follows.

        Missing codes become missing values. A variable whose other codes all have words becomes an
        ordered categorical of those words, in the order of the codes. A partly labelled amount
        stays an amount. A column that a population frame shares keeps its codes, and tables still
        show its words. Call this before any query or weighting step, since those are not redone.

        Parameters
        ----------
        labels : mapping, pyreadstat's metadata or StataReader, optional
            The variables' labels, as in ``{"bmi": "Body mass index"}``, or a file's whole codebook.
            They add to any codebook that ``pandas.read_spss`` left in the DataFrame's ``attrs``.
        values : mapping, optional
            Each variable's words for its codes, as in ``{"sex": {1: "Male", 2: "Female"}}``.
        missing : mapping or list, optional
            Each variable's codes that mean no answer, or one list for all the columns but the
            design's own. A range is ``{"lo": 997, "hi": 999}``, a ``range`` or a ``pd.Interval``.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        summary : Describe many variables, in the codebook's words.
        assign : Add or replace columns.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> design = pd.DataFrame({"q1": [2, 1, 2, -9, 2]}).survey().label(
        ...     {"q1": "General health"}, {"q1": {1: "Poor", 2: "Good"}}, missing=[-9]
        ... )
        >>> design.summary("q1").survey.table(show="estimate")
                                     All
        Sample         n             5.0
        General health Poor         25.0
                       Good         75.0
                       Missing (n)   1.0
        """
        state, design = self._state, self._state.sampling_design
        rows = Table(state.table.data, "sample")  # all rows, including those that have no weight
        codebook = state.codebook.given(
            labels, values, missing, columns=rows.data.columns, own=design.columns
        )
        used = {name: each.in_use(rows.column(name)) for name, each in codebook.codings.items()}
        if imputed := [
            name for name in state.table.imputed_columns if name in used and used[name].missing
        ]:
            raise SurveyError(
                f"The missing codes of {listing(imputed)} were taken as amounts when it was "
                "imputed. Call label() before impute()."
            )
        changes = codebook.changes(
            used,
            own=design.columns,
            keeps_codes=lambda name: (
                design.keeps_codes(name) or name in state.table.imputed_columns
            ),
        )
        data = snapshot(rows.data)
        for name, own in changes.items():
            data[name] = codebook.codings[name].apply(rows.column(name), own).array
        table, assigned = replace(state.table, data=data), state.assigned | set(changes)
        return self._with(replace(state, table=table, assigned=assigned, codebook=codebook))

    def query(self, expr: Where) -> Self:
        """Narrow the domain and keep the design whole. R's equivalent is ``subset``.

        Parameters
        ----------
        expr : str, mask or function
            A string for ``DataFrame.query``, with ``@name`` for a variable; True or False for each
            row; a function of the data; or ``pd.col``.

        Returns
        -------
        Design
            A new design. This one is unchanged.

        See Also
        --------
        groupby : Estimate for each group.
        assign : Add columns.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> int(tp.example_design().query("industry == 'Retail'").mean("wages")["n"].item())
        20
        """
        state = self._state
        return self._with(
            replace(state, conditions=(*state.conditions, Condition.read(expr, state.table)))
        )

    def set_defaults(
        self,
        *,
        method: MethodName | None = None,
        level: float | None = None,
        df: DegreesOfFreedom = None,
    ) -> Self:
        """Say once what every later call on this design should use. A call may still say otherwise.

        Parameters
        ----------
        method : str, optional
            One of `methods`.
        level : float, optional
            The confidence level.
        df : {"effective", "design", "domain"} or float, optional
            The rule for the degrees of freedom, or their number.

        Returns
        -------
        Design
            What is left out stays as it was.

        See Also
        --------
        methods : The variance methods on offer.
        replicate : Set up replicates, and make them the default.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> people = tp.populations.health_survey()
        >>> design = people.survey(strata="stratum", psu="psu", weight="weight")
        >>> design.set_defaults(df="design", level=0.9).mean("bmi")["df"].item()
        24.0
        """
        state = self._state
        defaults = InferenceOptions(level=LEVEL if level is None else level, df=df).over(
            state.defaults
        )
        return self._with(replace(state.preferring(method), defaults=defaults))
