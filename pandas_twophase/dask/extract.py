"""`compute`: the rows of a domain in memory, as a design that still knows the whole sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..api.design import Design
from ..arrays import Codes
from ..checks.declarations import check_declaration
from ..designs.ordinary import OrdinaryDesign
from ..designs.published import PublishedDesign
from ..designs.sampling_design import SamplingDesign
from ..designs.state import DesignState
from ..designs.stratification import Stratification
from ..errors import SurveyError, collect_warnings
from ..inputs.conditions import Condition
from ..inputs.table import Table
from ..resources import reserve
from .dask_ordinary import DaskOrdinary, WeightSummary
from .dask_published import DaskReplicated
from .engine import DaskState
from .label_groups import grouped, stacked
from .passes import Failure, Partition, TooLarge, limit, result_of, run

_SAMPLED = "rows_in_stratum"


class OfDomain(DesignState):
    """The rows outside the domain were left in the file."""

    def __reduce__(self) -> tuple[Any, ...]:
        return OfDomain, super().__reduce__()[1]

    def weighted(self, step: Any) -> NoReturn:
        raise SurveyError(
            "A weighting step adjusts the whole sample, and compute() brought only the rows of the "
            "query. Call compute() first, then the step, and then query()."
        )


@dataclass(frozen=True, eq=False)
class ExtractedRows:
    inside: pd.DataFrame
    outside: pd.DataFrame  # one row of each PSU or stratum, which keeps it in the design
    counts: Codes  # the rows that each of those stands for


@dataclass(frozen=True, eq=False)
class Extracting:
    columns: list[Any]
    conditions: tuple[Any, ...]
    labels: list[Any]
    weight: Any  # the column, if the rows outside are to keep their PSU's whole weight
    limit: float

    def _kept(self, inside: pd.DataFrame, outside: pd.DataFrame, counts: Codes) -> ExtractedRows:
        codes, first = grouped(outside[self.labels])
        if 8.0 * inside.size > self.limit:
            raise TooLarge(*inside.shape)
        kept = outside.take(first)
        if self.weight is not None:
            weights = np.bincount(codes, Table(outside, "sample").numbers(self.weight))
            kept = kept.copy()
            kept[self.weight] = weights
        return ExtractedRows(inside, kept, np.bincount(codes, counts).astype(np.intp))

    def of(self, partition: Partition) -> ExtractedRows:
        data = partition.table.data
        mask = data[list(self.conditions)].to_numpy(bool).all(axis=1)
        data = data[self.columns]
        return self._kept(data[mask], data[~mask], np.ones(np.count_nonzero(~mask)))

    def merge(self, pieces: list[ExtractedRows]) -> ExtractedRows:
        return self._kept(
            stacked([each.inside for each in pieces]),
            stacked([each.outside for each in pieces]),
            np.concatenate([each.counts for each in pieces]),
        )


def extract(lazy: DaskState, columns: Any) -> Design:
    shape, declared = lazy.source.shape, lazy.declared
    named = list(shape.data) if columns is None else shape.names(columns)
    lazy.source.check(named)
    names = [name for name in shape.data if name in (*named, *declared.columns)]
    # A domain's degrees of freedom depend on the fraction of each PSU that lies in it.
    has_psus = isinstance(declared, DaskOrdinary) and not declared.each_row_a_psu
    weight = declared.weight if has_psus else None
    way = Extracting(names, lazy.conditions, declared.labels, weight, limit())
    facts, notes, (found,) = run(lazy.source, declared, [way], [*names, *lazy.conditions])
    if isinstance(found, Failure) and found.size:
        remedy = "Name fewer columns=, or narrow the rows with query()."
        reserve("The rows that compute() brings", found.size[0], found.size[1], remedy)
    lazy.report(facts, notes)
    rows = result_of(found)
    if not len(rows.inside):
        raise SurveyError("No row passes the query, so there is nothing to compute. Widen it.")
    with collect_warnings() as messages:
        if isinstance(declared, DaskReplicated):
            sampling_design = _published(declared, rows, facts)
        else:
            sampling_design = _ordinary(declared, rows, facts)
            check_declaration(sampling_design)
    state = DesignState(sampling_design, sampling_design.table)
    if len(rows.outside):  # the rows that are left say little of the declaration
        places = (
            np.arange(len(sampling_design.table))
            if sampling_design.table.rows is None
            else sampling_design.table.rows
        )
        inside = Condition(places < len(rows.inside), None, rest_unread=True)
        state = OfDomain(sampling_design, sampling_design.table, conditions=(inside,))
    elif isinstance(declared, DaskOrdinary):
        lazy.tell(messages)
    return lazy.settled(Design(state))


def _published(declared: DaskReplicated, rows: ExtractedRows, facts: Any) -> SamplingDesign:
    options = dict(declared.options)
    if len(rows.outside):
        options["details"] = {**(options["details"] or {}), "domain": True}
        options["df"] = declared.df(facts)
    table = Table(rows.inside, "sample")
    return PublishedDesign(table, weight=declared.weight, replicates=declared.names, **options)


def _ordinary(declared: DaskOrdinary, rows: ExtractedRows, facts: WeightSummary) -> SamplingDesign:
    data, unweighted = stacked([rows.inside, rows.outside]), facts.unweighted
    counts = np.concatenate([np.ones(len(rows.inside), np.intp), rows.counts, facts.rows])
    if len(unweighted):  # they count among the PSUs, and their other values are never read
        filler = data.take(np.zeros(len(unweighted), np.intp)).reset_index(drop=True)
        filler[declared.labels] = unweighted.reset_index(drop=True)
        filler[declared.weight] = 0
        data = stacked([data, filler])
    given = {name: getattr(declared, name) for name in ("strata", "psu", "fpc")}
    if declared.each_row_a_psu and (counts > 1).any():
        positive = np.arange(len(data)) < len(data) - len(unweighted)
        whole = Stratification.read(Table(data, "sample", condensed=counts), positive, **given)
        sizes, listed = np.zeros(len(data), np.intp), whole.listed.rows
        sizes[slice(None) if listed is None else listed] = whole.strata.sizes[whole.strata.stratum]
        data[_SAMPLED], given["psu_count"] = sizes, _SAMPLED
    others = dict.fromkeys(("unit", "unit_fpc", "probability"))
    sampling_design = OrdinaryDesign(
        Table(data, "sample"),
        lonely_psu=declared.lonely_psu,
        weight=declared.weight,
        **given,
        **others,
    )
    if declared.weight is None and not declared.each_row_a_psu:
        sampling_design.weights = sampling_design.weights * counts
    return sampling_design
