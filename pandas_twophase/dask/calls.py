"""An analysis on Dask: which sums it needs, and then the same analysis on their stand-ins."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..core.analyses import Analyser, Derivation, DomainChoice, DomainReader, Estimation, Testing
from ..core.crosstabs import Crosstab, IndependenceTest
from ..core.tests import TestTable
from ..designs.ordinary import OrdinaryDesign
from ..designs.sampling_design import method_name
from ..errors import SurveyError, listing
from ..inputs.row_values import columns_read
from ..inputs.table import as_list, is_expression
from ..variance.estimate import CovarianceTable, EstimateTable
from ..variance.estimator import InferenceOptions
from .dask_ordinary import DaskOrdinary
from .engine import DaskState, Result, Samples, StandInAnalyser, answer
from .needs import EVERY_ROW, IN_MEMORY, RequiredSums
from .notes import Notes
from .passes import result_of
from .source import check_names

_NO_REPLICATES = (
    "On Dask a sample with no psu= has only method='taylor', since replicates of single rows "
    f"cannot be summed by partition. {EVERY_ROW}"
)


class DaskCall:
    """Moves the conditions and the computed keys of one call into the partitions."""

    def __init__(self, lazy: DaskState, domains: DomainChoice, options: InferenceOptions) -> None:
        self._source, self._margins, self._deff = lazy.source, domains.margins, bool(options.deff)
        self._unnamed: dict[Any, Any] = {}
        for method in as_list(options.method):
            check_method(lazy, method)
        own = self.mask(domains.where)
        self._lazy = replace(lazy, conditions=(*lazy.conditions, *as_list(own)))

    @property
    def lazy(self) -> DaskState:
        return replace(self._lazy, source=self._source)

    def mask(self, where: Any) -> Any:
        if where is None:
            return None
        self._source, name = self._source.adding("where=", where)
        return name

    def key(self, by: Any) -> Any:
        """Give the column that holds a key."""
        if not _is_worked_out(by):
            self._source.check([by])
            return by
        self._source, name = self._source.adding("by=", by)
        self._unnamed[name] = by
        return name

    def keys(self, by: Any) -> list[Any]:
        if isinstance(by, Mapping):
            return [self.key(each) for each in by.values()]
        alone = _is_worked_out(by) or by in self._source.shape
        return [self.key(each) for each in ([by] if alone else as_list(by))]

    def titles(self, columns: list[Any], notes: Notes) -> list[Any]:
        """Name keys as `read_keys` does."""
        found = []
        for place, column in enumerate(columns):
            name, by = column, self._unnamed.get(column)
            if is_expression(by):
                name = next(iter(columns_read(by, self._source.shape)), "key")
            elif by is not None:
                name = notes.names[column]
            found.append(f"key_{place}" if by is not None and name == "key" and place else name)
        if len(set(found)) < len(found):
            raise SurveyError(
                f"by= repeats a name: {listing(found)}. Give by= a dict, with a name of your "
                "own for each key."
            )
        return found

    def needs(self, keys: list[Any], **options: Any) -> RequiredSums:
        sizes = range(len(keys) + 1) if self._margins is not False else [len(keys)]
        subsets = [each for size in sizes for each in itertools.combinations(keys, size)]
        conditions = list(self._lazy.conditions)
        return RequiredSums(list(keys), conditions, subsets, deff=self._deff, **options)


def check_method(lazy: DaskState, method: Any) -> None:
    if (
        isinstance(lazy.declared, DaskOrdinary)
        and method_name(method) in OrdinaryDesign.replicate_methods
    ):
        if lazy.declared.each_row_a_psu:
            raise SurveyError(_NO_REPLICATES)
        if method_name(method) not in lazy.declared.methods:
            raise SurveyError(f"Method {method!r} cannot be built on Dask. {EVERY_ROW}")


def _is_worked_out(by: Any) -> bool:
    arrays = dd.Series | pd.Series | pd.api.extensions.ExtensionArray
    is_values = isinstance(by, np.ndarray | pd.Index) and by.dtype.kind not in "OU"
    return isinstance(by, arrays) or is_values or callable(by) or is_expression(by)


class DaskAnalyser(Analyser):
    """Condenses the partitions into a small sample of stand-ins, and analyses that in memory."""

    def __init__(self, lazy: DaskState) -> None:
        self._lazy = lazy

    def reader(self, domains: DomainChoice) -> DomainReader:
        raise SurveyError(f"This needs the rows of a design on Dask. {IN_MEMORY}")

    def estimates(self, analysis: Estimation) -> EstimateTable:
        joint = isinstance(analysis, Derivation)
        return self._on_stand_ins(analysis, StandInAnalyser.estimates, joint=joint)

    def tests(self, analysis: Testing) -> TestTable:
        return self._on_stand_ins(analysis, StandInAnalyser.tests, joint=False)

    def covariance(self, analysis: Estimation) -> CovarianceTable:
        return self._on_stand_ins(analysis, StandInAnalyser.covariance, joint=True)

    def _on_stand_ins(
        self, analysis: Any, run: Callable[[StandInAnalyser, Any], Result], joint: bool
    ) -> Result:
        """With `joint`, all the statistics share one sample, which keeps their covariances."""
        call, by = DaskCall(self._lazy, analysis.domains, analysis.options), analysis.domains.by
        keys, sides = call.keys(by), {}
        needs: dict[Any, RequiredSums] = {}
        if isinstance(analysis, Crosstab | IndependenceTest):
            sides = {"row": call.key(analysis.row), "column": call.key(analysis.column)}
            of_shares = isinstance(analysis, Crosstab) and bool(analysis.normalize)
            needs[None] = call.needs([*keys, *sides.values()], shares=of_shares, ratios=of_shares)
        else:
            requests = [replace(each, where=call.mask(each.where)) for each in analysis.requests]
            analysis, together = replace(analysis, requests=requests), call.needs(keys, joint=True)
            for each in requests:
                check_names(*map(each.arguments.get, ("y", "x", "weighted_by")))
                name, sums = (None, together) if joint else (each.name, call.needs(keys))
                needs[name] = sums.add(each, call.lazy.source)

        def on_samples(samples: Samples, notes: Notes) -> Result:
            found = {name: result_of(samples[name]) for name in needs}
            titles = list(by) if isinstance(by, Mapping) else call.titles(keys, notes)
            titled = dict(zip(titles, keys, strict=True)) or None
            changes: dict[str, Any] = {"domains": replace(analysis.domains, by=titled, where=None)}
            data = next(iter(found.values())).state.table.data
            of_sides = call.titles(list(sides.values()), notes)
            for (side, column), title in zip(sides.items(), of_sides, strict=True):
                changes[side] = column if column == title else data[column].rename(title)
            analyser = StandInAnalyser(found, lambda request: None if joint else request.name)
            return run(analyser, replace(analysis, **changes))

        return answer(call.lazy, needs, on_samples)
