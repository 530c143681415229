"""Published replicate weights on Dask: what the partitions tell, and the design on stand-ins."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks.replicate_columns import check_pattern, check_published_columns
from ..designs.published import PublishedDesign, check_complete, read_columns
from ..designs.published_columns import PublishedWeights
from ..designs.published_scan import products_with_rank, rank_of
from ..designs.sampling_design import SamplingDesign, check_weights
from ..errors import SurveyError, collect_warnings, warn
from ..inputs.table import Table
from ..variance.estimator import InferenceOptions
from .cells import PsusOfRetainedRows, StandIns
from .passes import Partition
from .source import DaskSource, check_names

_DRAWN = 2500  # rows on which the columns are checked against their weight and their method


@dataclass(frozen=True, eq=False)
class ReplicateSummary:
    extremes: Floats  # the largest weight and the least above zero, of some partitions
    total: float
    rows: int
    products: Floats  # replicates × replicates, with the rank of the columns
    drawn: Floats  # some rows, in the file's order × the weight and the replicates
    random_keys: Floats  # which drew them


@dataclass(frozen=True, eq=False)
class DaskReplicated:
    weight: Any
    names: list[Any]
    options: dict[str, Any]
    bare: PublishedDesign  # on a made-up row, for all that the arguments alone decide

    title = PublishedDesign.title
    each_row_a_psu = False

    @classmethod
    def of(
        cls, source: DaskSource, *, weight: Any, replicates: Any, **options: Any
    ) -> DaskReplicated:
        if isinstance(options["details"], dict) and options["details"].get("industry_fpc"):
            raise SurveyError(
                "A correction that differs by industry is not available on Dask. Select the "
                "columns that you need, and use ddf[columns].compute().survey.replicated(...)."
            )
        check_names(weight, replicates)
        # They are read again at each estimate.
        replicates, options = copy.deepcopy((replicates, options))
        names = source.shape.data.columns
        one = Table(pd.DataFrame(np.full((1, len(names)), 2.0), columns=names), "sample")
        bare = PublishedDesign(one, weight=weight, replicates=replicates, **options)
        check_pattern(bare)
        return cls(weight, bare.declared["replicates"], options, bare)

    @property
    def labels(self) -> list[Any]:
        return []

    @property
    def columns(self) -> list[Any]:
        return [self.weight, *self.names]

    @property
    def methods(self) -> tuple[str, ...]:
        return self.bare.methods

    @property
    def defaults(self) -> InferenceOptions:
        return (
            InferenceOptions(df="design") if self.bare.published.counts_psus else InferenceOptions()
        )

    def read(self, table: Table, number: int) -> tuple[Partition, ReplicateSummary | None]:
        if not table.numbers(self.weight).any():  # that is a fault only of the whole file
            options = {"negative_weights": True}
        else:
            options = self.options["details"]
        with collect_warnings():
            table, weights, columns = read_columns(table, self.weight, self.names, options)
        if not len(weights):
            return Partition(table, weights), None
        random_keys = np.random.default_rng(number).random(len(weights))
        rows, positive = _first(random_keys), weights[weights > 0]
        drawn = np.array([each[rows] for each in (weights, *columns)], float).T
        # Only floats can be missing or infinite.
        with np.errstate(all="ignore"):
            sums = np.array([each.sum() for each in columns if each.dtype.kind == "f"])
        check_complete(table, self.names, sums)
        products = products_with_rank(weights, columns)
        extremes = np.array([positive.min(), positive.max()] if len(positive) else [])
        facts = ReplicateSummary(
            extremes, weights.sum(), len(weights), products, drawn, random_keys[rows]
        )
        return Partition(table, weights, columns), facts

    def merge(self, pieces: list[ReplicateSummary]) -> ReplicateSummary:
        extremes, drawn, random_keys = (
            np.concatenate([getattr(each, name) for each in pieces])
            for name in ("extremes", "drawn", "random_keys")
        )
        total, rows = sum(each.total for each in pieces), sum(each.rows for each in pieces)
        products, kept = np.sum([each.products for each in pieces], axis=0), _first(random_keys)
        return ReplicateSummary(extremes, total, rows, products, drawn[kept], random_keys[kept])

    def check(self, facts: ReplicateSummary) -> None:
        with collect_warnings() as given:
            check_weights(f"Column {self.weight!r} of the sample", facts.extremes, facts.total)
        drawn = Table(pd.DataFrame(facts.drawn, columns=self.columns), "sample")
        details = {**(self.options["details"] or {}), "negative_weights": True}  # they were read
        with collect_warnings() as found:
            options = {**self.options, "details": details}
            design = PublishedDesign(drawn, weight=self.weight, replicates=self.names, **options)
            check_published_columns(design)
        among = f" That was seen in {len(drawn):,} rows drawn from the file." * (
            facts.rows > _DRAWN
        )
        for message in [*given, *(each + among for each in found)]:
            warn(message)

    def df(self, facts: ReplicateSummary) -> float:
        if self.options["df"] is not None or self.methods == ("restratified",):
            return self.bare.published.recipe.degrees_of_freedom
        return max(rank_of(facts.products) - 1, 1)

    def sampling_design(self, found: StandIns, facts: ReplicateSummary) -> SamplingDesign:
        sampling_design, own, seen = copy.copy(self.bare), self.bare.published, found.retained
        assert seen is not None
        recipe = replace(own.recipe, degrees_of_freedom=self.df(facts))
        sampling_design.table, sampling_design.weights = found.table, found.weights
        sampling_design.published = PublishedWeights(
            recipe, found.weights, found.columns, seen.signature, own.counts
        )
        psus = PublishedWeights(
            recipe, seen.columns[0], seen.columns[1:], seen.signature, own.counts
        )
        fields = {name: v for name, v in vars(psus.clustering).items() if name[0] != "_"}
        vars(sampling_design.published)["clustering"] = PsusOfRetainedRows(**fields, retained=seen)
        return sampling_design


@dataclass(frozen=True, eq=False)
class FullWeight:
    """Brackets need no replicates, so a pass that finds nothing else leaves them unread."""

    columns: list[Any]

    def read(self, table: Table, number: int) -> tuple[Partition, bool]:
        weights = np.nan_to_num(table.numbers(self.columns[0]))
        return Partition(table.where(weights != 0), weights[weights != 0]), True

    def merge(self, pieces: list[bool]) -> bool:
        return True


def _first(random_keys: Floats) -> Floats:
    return np.sort(np.argpartition(random_keys, min(_DRAWN, len(random_keys)) - 1)[:_DRAWN])
