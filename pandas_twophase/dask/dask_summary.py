"""`summary` on Dask: which columns to leave out, and a sample of stand-ins for each other one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..core.analyses import DomainChoice
from ..core.requests import Request
from ..core.summary import QUARTILES, Summariser, Summary, read_columns
from ..core.variable_kinds import (
    AS_TEXT,
    MOST_LEVELS,
    TIME,
    VariableKinds,
    read_kinds,
    why_not_levels,
    why_not_whole_numbers,
)
from ..errors import SurveyError
from ..inputs.columns import is_numeral
from ..inputs.table import Table
from .calls import DaskCall
from .dask_published import DaskReplicated, FullWeight
from .engine import DaskState, Samples, StandInAnalyser, answer
from .needs import QUANTILES, RequiredSums
from .notes import Notes
from .passes import Failure, Partition, result_of, run
from .source import check_names


@dataclass(frozen=True)
class _Counting:
    """Gives a line for each partition: values, distinct values, and whole numbers' extremes.

    For text, the third figure says whether it is all numerals.
    """

    name: Any

    def of(self, partition: Partition) -> Floats | None:
        values = partition.table.column(self.name).dropna()
        if values.empty:
            return None
        if values.dtype.kind not in "iuf":
            levels = partition.table.labels(self.name).levels
            return np.array([[len(values), len(levels), all(map(is_numeral, levels)), 0]])
        numbers = values.to_numpy(float)
        ends = (numbers.min(), numbers.max()) if (numbers == np.rint(numbers)).all() else np.nan
        return np.array([[len(values), values.nunique(), *np.broadcast_to(ends, 2)]])

    def merge(self, pieces: list[Floats]) -> Floats:
        return np.concatenate(pieces)


def unsuited(lazy: DaskState, names: list[Any]) -> dict[Any, str]:
    """Give the reason for each column of dates, of ids, or of text with many levels."""
    types, declared = lazy.source.shape.data.dtypes, lazy.declared
    reasons = {name: TIME for name in names if types[name].kind in "mM"}
    names = [n for n in names if n not in reasons and not isinstance(types[n], pd.CategoricalDtype)]
    reader = FullWeight([declared.weight]) if isinstance(declared, DaskReplicated) else declared
    found = run(lazy.source, reader, [_Counting(name) for name in names], names)[2]
    for name, lines in zip(names, found, strict=True):
        if lines is None or isinstance(lines, Failure):  # the summary itself will say why
            continue
        rows, distinct, low, high = lines.T
        if types[name].kind not in "iuf":
            if distinct.max() > MOST_LEVELS:
                reason = why_not_levels(distinct.sum(), rows.sum(), named=False)
                reasons[name] = AS_TEXT if low.all() else reason
        elif not np.isnan(span := high.max() - low.min()):
            # Ties between partitions are not seen, unless the range is too short to avoid them.
            is_distinct = distinct.sum() == rows.sum() <= span + 1
            reasons[name] = why_not_whole_numbers(
                name, rows.sum(), span=span, is_distinct=is_distinct
            )
    return {name: reason for name, reason in reasons.items() if reason}


def summarise(lazy: DaskState, summary: Summary) -> pd.DataFrame:
    check_names(summary.columns, summary.across)
    call = DaskCall(lazy, DomainChoice(where=summary.where), summary.options)
    source, is_named = call.lazy.source, summary.columns is not None
    source.check([*source.shape.names(summary.across), *source.shape.names(summary.columns)])
    names, banner = read_columns(summary, source.shape, lazy.declared.columns)
    # These are found first, before their cells can fill the memory.
    left_out = {} if is_named else unsuited(lazy, names)
    asked, weight = summary.statistics, lazy.declared.weight
    numeric = {name for name in names if source.shape.data[name].dtype.kind in "iuf"}
    if asked:
        numeric = {name for name in names if asked[name] != "proportion"}

    def sums_of(*requests: Request) -> RequiredSums:
        groupings = [(), *((name,) for name in banner)]
        sums = RequiredSums(list(banner), list(call.lazy.conditions), groupings)
        for request in requests:
            sums.add(request, source)
        return sums

    needs: dict[Any, RequiredSums] = {None: sums_of()}
    for name in names:
        if name in numeric and name not in left_out:
            needs[name, "sums"] = sums_of(Request.of("mean", [name]), Request.of("std", [name]))
            if asked.get(name) != "mean":
                needs[name, "ranks"] = sums_of(Request.of("quantile", [name], q=QUARTILES))
        elif name not in left_out:
            needs[name, "sums"] = sums_of(Request.of("proportion", [name]))
        if name not in left_out and weight is not None:
            needs[name, "sums"].influences.append(
                [(weight,)]
            )  # its total is Σ w², for Kish's number

    def own_weights(table: Table, weights: Floats) -> Floats:
        if weight is not None:
            return table.numbers(weight)
        # Without a column of weights, the rows of a stratum all have the same.
        strata = table.strata(getattr(lazy.declared, "strata", None)).codes
        return (np.bincount(strata, weights) / np.bincount(strata, table.stands_for))[strata]

    def on_samples(samples: Samples, notes: Notes) -> pd.DataFrame:
        whole = StandInAnalyser({None: result_of(samples[None])}, lambda request: None)
        summariser = Summariser(replace(summary, where=None), banner, whole, own_weights)
        kinds, analysers = VariableKinds(), {}
        for name in names:
            if name in left_out:
                kinds.left_out[name] = left_out[name]
                continue
            try:
                own = {"sums": result_of(samples[name, "sums"])}
                if (name, "ranks") in samples:
                    own["ranks"] = result_of(samples[name, "ranks"])
            except SurveyError as error:
                kinds.left_out[name] = str(error)
                continue
            table = own["sums"].state.table
            if name not in numeric:  # whatever its objects are, each value has its own cells
                own["ranks"] = replace(own["sums"], ranked={(None, name): table.data[name]})
            analysers[name] = StandInAnalyser(own, _sample_of)
            # A number's stand-ins do not show whether it holds ids, which was settled before.
            found = read_kinds(
                table,
                [name],
                named=is_named or name in numeric,
                statistics=asked,
                codebook=lazy.codebook,
            )
            kinds.kept.update(found.kept)
            kinds.left_out.update(found.left_out)
        return summariser.table(kinds, analysers.__getitem__)

    return answer(call.lazy, needs, on_samples)


def _sample_of(request: Request) -> str:
    return "ranks" if request.statistic in QUANTILES else "sums"
