"""Dask as the user sees it: a design, and `ddf.survey`, which declares one and reads no data."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from ..accessor.registration import SurveyAccessor
from ..aliases import By, Columns, DegreesOfFreedom, Margins, MethodName
from ..api import display
from ..api.descriptive import DescriptiveMethods
from ..api.design import Design
from ..api.grouped import Grouped, Selection, check_pandas_options
from ..api.joint_methods import JointMethods
from ..api.summary_method import SummaryMethod
from ..core.analyses import Analyser
from ..core.summary import Summary
from ..dask import calls
from ..designs.sampling_design import MethodOptions, method_name
from ..errors import NoSuchMethod, SurveyError, listing, require, suggestion
from ..inputs.codebook import Codebook
from ..inputs.table import Table
from ..variance.estimator import LEVEL, InferenceOptions
from .dask_ordinary import DaskOrdinary
from .dask_published import DaskReplicated
from .dask_summary import summarise
from .engine import DaskState
from .extract import extract
from .labelling import labelled
from .needs import EVERY_ROW, IN_MEMORY
from .source import DaskSource, check_names

# The methods that are refused after query(...).compute().
_OF_EVERY_ROW = (
    *("adjust_nonresponse", "calibrate", "poststratify", "rake", "scale", "trim"),
    *("impute", "influence", "poverty"),
)
_IN_MEMORY = "Select the columns that you need, and use ddf[columns].compute().survey."


class _OnDask(DescriptiveMethods, JointMethods):
    """These are no dataclasses, which dask.compute and dask.delayed would take apart."""

    __slots__ = ("_lazy",)

    def __init__(self, lazy: DaskState) -> None:
        self._lazy = lazy

    def _analyser(self) -> Analyser:
        return calls.DaskAnalyser(self._lazy)

    if not TYPE_CHECKING:  # a type checker would take this to allow any name

        def __getattr__(self, name: str) -> NoReturn:
            if name.startswith("_"):
                raise AttributeError(name)
            if hasattr(DaskDesign, name):
                raise NoSuchMethod(f"Groups have no {name!r}. Use design.{name}, before groupby().")
            if name in _OF_EVERY_ROW:
                raise NoSuchMethod(f"A design on Dask has no {name!r}. {EVERY_ROW}")
            if hasattr(Design, name):
                raise NoSuchMethod(f"A design on Dask has no {name!r}. {IN_MEMORY}")
            known = (each for each in dir(DaskDesign) if not each.startswith("_"))
            raise NoSuchMethod(
                f"A design on Dask has no {name!r}.{suggestion(name, known)} compute() gives an "
                "in-memory design, which has more."
            )

    @property
    def _state(self) -> NoReturn:
        """Plots and whatever else reads the rows ask for this."""
        raise SurveyError(f"This needs the rows of a design on Dask. {IN_MEMORY}")


class DaskDesign(_OnDask, SummaryMethod):
    """A sample in a Dask DataFrame, with how it was drawn. Each step returns a new one.

    Declare one with ``ddf.survey(...)`` or ``ddf.survey.replicated(...)``. Its estimating methods
    are those of `Design`. They compute at once, on Dask's current scheduler.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import pandas as pd
    >>> import pandas_twophase.dask
    >>> ddf = dd.from_pandas(pd.DataFrame({"y": [1, 2, 6, 7]}), npartitions=2)
    >>> ddf.survey().query("y > 1").mean("y")["estimate"].item()
    5.0
    """

    __slots__ = ()

    @property
    def columns(self) -> pd.Index:
        """The names of the data's columns."""
        return self._lazy.source.shape.data.columns.copy()

    @property
    def methods(self) -> tuple[str, ...]:
        """The variance methods on offer, the default first."""
        chosen = [method_name(options["method"]) for _, options in self._lazy.settings[::-1]]
        return tuple(dict.fromkeys([*filter(None, chosen), *self._lazy.declared.methods]))

    def query(self, expr: Any) -> DaskDesign:
        """Narrow the domain and keep the design whole, as `Design.query` does.

        The condition is a query, a function or a Dask Series. It must test each row on its own.
        """
        require("query()", expr=expr)
        source, name = self._lazy.source.adding("where=", expr)
        return DaskDesign(
            replace(self._lazy, source=source, conditions=(*self._lazy.conditions, name))
        )

    def assign(self, /, **columns: Any) -> DaskDesign:
        """Add or replace columns, as `Design.assign` does.

        Each is a constant, a Dask Series, or a function that is given one partition at a time.
        """
        source = self._lazy.source
        if fixed := [name for name in columns if name in self._lazy.declared.columns]:
            raise SurveyError(
                f"assign() cannot replace {listing(fixed)}, which the design is built on. Use a "
                "new name, or change the DataFrame and declare the design again."
            )
        for name, value in columns.items():
            source = source.adding("assign()", value, name)[0]
        codebook = self._lazy.codebook.without(columns)
        return DaskDesign(replace(self._lazy, source=source, codebook=codebook))

    def label(self, labels: Any = None, values: Any = None, missing: Any = None) -> DaskDesign:
        """Give the design its codebook, as `Design.label` does.

        This reads the labelled columns once, to learn which of them have a word for every code.
        """
        return DaskDesign(labelled(self._lazy, labels, values, missing))

    def _known(self) -> tuple[Table, Codebook]:
        return self._lazy.source.shape, self._lazy.codebook

    def _check_offered(self, call: str, method: Any) -> None:
        method = method_name(method)
        calls.check_method(self._lazy, method)
        offered = [each for each in self.methods if call != "replicate" or each != "taylor"]
        if method is not None and method not in offered:
            raise SurveyError(
                f"Method {method!r} is not available here.{suggestion(method, offered)} This "
                f"design offers {listing(offered, most=12) or 'no replicates'}."
            )

    def _then(self, call: str, options: dict[str, Any]) -> DaskDesign:
        return DaskDesign(replace(self._lazy, settings=(*self._lazy.settings, (call, options))))

    def set_defaults(
        self,
        *,
        method: MethodName | None = None,
        level: float | None = None,
        df: DegreesOfFreedom = None,
    ) -> DaskDesign:
        """Say once what every later call should use, as `Design.set_defaults` does."""
        InferenceOptions(level=LEVEL if level is None else level, df=df)  # for its checks
        self._check_offered("set_defaults", method)
        return self._then("set_defaults", {"method": method, "level": level, "df": df})

    def replicate(self, method: Any, k: float = 0.5, **options: Any) -> DaskDesign:
        """Make replicates of the PSUs the default method, as `Design.replicate` does."""
        if isinstance(declared := self._lazy.declared, DaskReplicated):
            declared.bare.replicate_name(method)  # which refuses
        if options.get("groups") is not None or options.get("measure") is not None:
            raise SurveyError(f"replicate() cannot use groups= or measure= on Dask. {EVERY_ROW}")
        require("replicate()", method=method)
        inspect.signature(Design.replicate).bind(None, method, k, **options)  # for its checks
        self._check_offered("replicate", method)
        checked = MethodOptions(method_name(method), self._lazy.source.shape, k, **options)
        if "seed" in options:  # a generator is drawn from once, and not for each estimate
            options["seed"] = checked.seed
        return self._then("replicate", {"method": method, "k": k, **copy.deepcopy(options)})

    def groupby(self, by: By, margins: Margins = False, **options: bool) -> DaskGroups:
        """Choose groups for the estimates that follow, as `Design.groupby` does."""
        require("groupby()", by=by)
        check_pandas_options(options)
        listed = by if isinstance(by, list) else [by]
        self._lazy.source.check(each for each in listed if isinstance(each, str))
        return DaskGroups(self._lazy, copy.copy(by) if isinstance(by, list | dict) else by, margins)

    def _summarise(self, summary: Summary) -> pd.DataFrame:
        return summarise(self._lazy, summary)

    def pipe(self, f: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call ``f(design, *args, **kwargs)``, as ``DataFrame.pipe`` does."""
        return f(self, *args, **kwargs)

    def compute(self, columns: Columns | None = None) -> Design:
        """Bring the queried rows into memory, for models, plots and whatever else needs rows.

        Estimates and errors are still those of a domain of the whole sample. For that, one row
        outside the domain is kept from each PSU or, without PSUs, from each stratum. Weighting
        steps need every row, so they are refused after a query.

        Parameters
        ----------
        columns : column name or list, optional
            Those to bring, beside the design's own. The default is all.

        Returns
        -------
        Design
            The same design in memory, narrowed to the domain.

        See Also
        --------
        query : Choose the rows.

        Examples
        --------
        >>> import dask.dataframe as dd
        >>> import pandas as pd
        >>> import pandas_twophase.dask
        >>> ddf = dd.from_pandas(pd.DataFrame({"y": [1, 2, 6, 7]}), npartitions=2)
        >>> ddf.survey().query("y > 1").compute("y").mean("y")["n"].item()
        3
        """
        check_names(columns)
        return extract(self._lazy, columns)

    def __repr__(self) -> str:
        lazy = self._lazy
        lines = {
            "columns": listing(lazy.declared.columns) or "none",
            "sample": f"{lazy.source.frame.npartitions:,} partitions of a Dask DataFrame",
        }
        tests = [step.value for step in lazy.source.steps if step.name in lazy.conditions]
        if tests:
            lines["domain"] = " and ".join(getattr(each, "text", "a mask") for each in tests)
        lines["methods"] = ", ".join([f"{self.methods[0]} (default)", *self.methods[1:]])
        return display.as_text(lazy.declared.title, lines)


class DaskGroups(Grouped, _OnDask):
    """What `DaskDesign.groupby` returns. It has the estimating methods, with `by` already given."""

    __slots__ = ("_by", "_margins")

    def __init__(self, lazy: DaskState, by: Any, margins: Any) -> None:
        super().__init__(lazy)
        self._by, self._margins = by, margins

    def __getitem__(self, columns: Columns) -> Selection:
        self._lazy.source.check(self._lazy.source.shape.names(columns))
        return Selection(self, columns)

    def __repr__(self) -> str:
        return f"{self._lazy.declared.title} on Dask, grouped by {self._by!r}"


class DaskAccessor:
    """Declares designs on a Dask DataFrame. It is ``ddf.survey``."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __call__(
        self,
        *,
        strata: Any = None,
        psu: Any = None,
        weight: Any = None,
        fpc: Any = None,
        lonely_psu: Any = None,
        method: Any = None,
        **others: Any,
    ) -> DaskDesign:
        """Declare a stratified cluster sample. The arguments are those of ``df.survey(...)``."""
        if others:
            raise SurveyError(
                "On Dask, survey() takes strata=, psu=, weight=, fpc=, lonely_psu= and method=, "
                f"and not {listing(others)}. {_IN_MEMORY}"
            )
        source = DaskSource.of(self._frame)
        given = dict(strata=strata, psu=psu, weight=weight, fpc=fpc, lonely_psu=lonely_psu)
        design = DaskDesign(self._declared(source, DaskOrdinary.of(source, **given)))
        return design if method is None else design.set_defaults(method=method)

    def _declared(self, source: DaskSource, declared: DaskOrdinary | DaskReplicated) -> DaskState:
        return DaskState(source, declared, codebook=Codebook.of_metadata(source.shape.data.attrs))

    def replicated(
        self,
        *,
        weight: Any = None,
        replicates: Any = None,
        method: Any = None,
        k: Any = None,
        scale: Any = None,
        center: Any = "estimate",
        df: Any = None,
        details: Any = None,
    ) -> DaskDesign:
        """Declare published replicate weights, as ``df.survey.replicated(...)`` does.

        The degrees of freedom are those of ``df="design"``.
        """
        source = DaskSource.of(self._frame)
        options = dict(method=method, k=k, scale=scale, center=center, df=df, details=details)
        declared = DaskReplicated.of(source, weight=weight, replicates=replicates, **options)
        return DaskDesign(self._declared(source, declared))

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "summarize_frame":
            raise NoSuchMethod("For a frame on Dask, call tp.summarize_frame(ddf, ...).")
        if hasattr(Design, name) and not hasattr(SurveyAccessor, name):
            raise NoSuchMethod(
                f"{name} belongs to a design. Declare one first, as in ddf.survey(weight=...)."
            )
        raise NoSuchMethod(f"ddf.survey has only replicated(), and no {name!r}. {_IN_MEMORY}")
