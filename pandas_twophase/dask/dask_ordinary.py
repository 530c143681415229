"""A stratified cluster sample on Dask: what its partitions tell, and its design on stand-ins."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from ..aliases import LonelyPsu
from ..arrays import SLIGHT, Codes, DomainValues, Flags, Floats, cross, divide, group_sums
from ..checks.declarations import check_first_stage
from ..designs.ordinary import OrdinaryDesign
from ..designs.sampling_design import SamplingDesign, check_weights, read_weights
from ..designs.stratification import Constant, Stratification
from ..errors import SurveyError, choice, collect_warnings
from ..inputs.domains import DomainRows
from ..inputs.table import Table
from ..psus.clustering import Clustering, DomainDf, Part
from ..psus.declared import Centring
from ..psus.strata import Strata
from ..variance.estimator import InferenceOptions
from ..variance.influence_values import InfluenceValues
from ..variance.method import LinearisedMethod, VarianceEstimate
from .cells import StandIns
from .label_groups import grouped, stacked
from .passes import Partition, check_size, limit
from .source import DaskSource, check_names


@dataclass(frozen=True, eq=False)
class TaylorOfRows(LinearisedMethod):
    """Taylor's method where each row is a PSU, on stand-ins that each count as so many `copies`.

    The variance is Σ_h (1 − f_h) n_h / (n_h − 1) Σ_i (t_i − t̄_h)², and `strata` has the true
    sizes.

    A stand-in with the weighted influence value t has copies of t / copies. Copies may be
    fractional or negative, but every sum of powers over them is that over the rows.
    """

    strata: Strata
    rows: Codes  # that each stand-in stands for
    copies: Floats

    @cached_property
    def _stratum(self) -> Codes:
        return self.strata.stratum[self.strata.psu]

    def variance(self, influence: InfluenceValues) -> VarianceEstimate:
        total = np.concatenate([self._of(table.own) for table in influence.tables()])
        return VarianceEstimate(np.maximum(total, 0), self.strata.degrees_of_freedom)

    def _of(self, table: DomainValues) -> Floats:
        strata, copies = self.strata, self.copies[table.row]
        cell, stratum, column = cross(
            self._stratum[table.row], strata.count, table.column, table.width
        )
        sizes = strata.sizes[stratum]
        mean = group_sums(table.value, cell, len(stratum)) / sizes
        absent = sizes - group_sums(copies, cell, len(stratum))
        absent[np.abs(absent) < SLIGHT * sizes] = 0
        squares = group_sums(copies * (table.value / copies - mean[cell]) ** 2, cell, len(stratum))
        coefficient = (1 - strata.fraction) * strata.inflation
        total = group_sums(coefficient[stratum] * (squares + absent * mean**2), column, table.width)
        # A lonely row is compared with the mean of all.
        share = (1 - strata.fraction) * strata.centered
        grand = group_sums(table.value, table.column, table.width) / strata.sizes.sum()
        lonely = share[stratum] * mean * (mean - 2 * grand[column])
        return total + group_sums(lonely, column, table.width) + share.sum() * grand**2

    @cached_property
    def clustering(self) -> Clustering:
        return RowsAsPsus(self._stratum, self.strata, self.rows, self.copies)


@dataclass(frozen=True, eq=False)
class RowsAsPsus(Clustering):
    """What `DeclaredPsus` says of such a sample, from its counts and its sums of powers."""

    stratum: Codes  # of each stand-in
    strata: Strata
    rows: Codes
    copies: Floats

    def on(self, rows: Codes) -> NoReturn:
        raise NotImplementedError("Only weighting steps drop rows.")

    def in_two_psus(self, domains: DomainRows) -> NoReturn:
        raise NotImplementedError("Only weighting steps have classes.")

    def heavy_psus(self, rows: Codes, leverage: Floats) -> NoReturn:
        raise NotImplementedError("Only models have leverage.")

    @cached_property
    def _coefficient(self) -> Floats:
        strata = self.strata
        return (1 - strata.fraction) * np.where(strata.centered, 1, strata.inflation)

    @cached_property
    def _rank(self) -> Codes:
        return np.where(self._coefficient > 0, np.maximum(self.strata.sizes - 1, 1), 0)

    def _add(self, domains: DomainRows, values: Floats) -> Floats:
        return group_sums(values, domains.codes, domains.count + 1)[:-1]

    def in_one_psu(self, domains: DomainRows) -> Flags:
        return self._add(domains, self.rows) <= 1

    def effective_psus(self, domains: DomainRows) -> Floats:
        parts = domains.parts
        return divide(self._add(domains, parts) ** 2, self._add(domains, parts**2 / self.copies))

    def share_sampled(self, domains: DomainRows) -> Floats:
        sampled = domains.parts * (self._rank[self.stratum] > 0)
        return divide(self._add(domains, sampled), self._add(domains, domains.parts), 1)

    def _union(self, parts: Sequence[Part]) -> DomainValues:
        """Count the rows of each stratum that each estimate has."""
        count, tables = len(self.rows), []
        for domains, matrix in parts:
            own = DomainValues(np.arange(count), domains.codes, np.ones(count), domains.count)
            tables.append(own.where(domains.codes < domains.count).to_sparse(count) @ abs(matrix))
        table = DomainValues.from_table(sum(tables))
        table = table.with_values(self.rows[table.row].astype(float))
        return table.sum_by(self.stratum, self.strata.count)

    def psus_less_strata(self, parts: Sequence[Part] | None = None) -> Floats | float:
        if parts is None:
            return float((self.strata.sizes - 1).sum())
        table = self._union(parts)
        return group_sums(table.value - 1, table.column, table.width)

    def _contrasts(self, table: DomainValues) -> Floats:
        return group_sums(np.minimum(table.value, self._rank[table.row]), table.column, table.width)

    @cached_property
    def _centring(self) -> Centring:
        # One more entry in each stratum stands for its rows of no weight.
        strata = self.strata
        stratum = np.append(self.stratum, np.arange(strata.count))
        unweighted = strata.sizes - np.bincount(self.stratum, self.rows, strata.count)
        return Centring.of(
            stratum=stratum,
            declared=stratum,
            half=np.zeros(len(stratum), np.intp),
            lonely=((strata.sizes == 1) & (self._rank > 0))[stratum],
            copies=np.append(self.copies, unweighted),
        )

    def _fractions(self, domains: DomainRows) -> DomainValues:
        """A row lies wholly in its domain."""
        inside = np.flatnonzero(domains.codes < domains.count)
        return DomainValues(inside, domains.codes[inside], np.ones(len(inside)), domains.count)

    def contributions(self, domains: DomainRows) -> tuple[Floats, Floats]:
        rows = self._fractions(domains)
        totals = rows.with_values((domains.parts / self.copies)[rows.row])
        return self._centring.contributions(totals.where(self._rank[self.stratum[rows.row]] > 0))

    def df_of_union(self, parts: Sequence[Part]) -> Floats | None:
        sampled, tables = self._rank[self.stratum] > 0, []
        for domains, _ in parts:
            fractions = self._fractions(domains)
            tables.append(self._centring.variance_shares(fractions.where(sampled[fractions.row])))
        return self._centring.satterthwaite(tables, parts)

    def design_contrasts(self, self_representing: bool) -> float:
        return 0.0 if self_representing else float(self._rank.sum())

    def domain_df(self, domains: DomainRows, self_representing: bool = False) -> DomainDf:
        table = self._union([(domains, sparse.csc_array(sparse.identity(domains.count)))])
        contrasts = self._contrasts(table)
        if domains.centered:
            contrasts = np.minimum(contrasts, np.maximum(self._add(domains, self.rows) - 1, 0))
        fractions = self._fractions(domains)
        shares = self._centring.shares(fractions, (domains.parts / self.copies)[fractions.row])
        sampled = self._rank[self.stratum[shares.row]] > 0
        df = self._centring.df(shares.where(sampled), domains.centered)
        return DomainDf(contrasts, np.where(contrasts > 0, df, 0))


@dataclass(frozen=True, eq=False)
class WeightSummary:
    extremes: Floats  # the largest weight and the least above zero, of some partitions
    total: float
    unweighted: pd.DataFrame  # the distinct strata and PSUs of the rows of zero weight
    rows: Codes  # that have each of those


@dataclass(frozen=True, eq=False)
class DaskOrdinary:
    strata: Any
    psu: Any
    weight: Any
    fpc: Any
    lonely_psu: Any
    keys: list[Any]  # the columns of the strata and PSUs
    labels: list[Any]  # and those with the column of `fpc`
    most: float

    title = OrdinaryDesign.title
    defaults = InferenceOptions()

    @classmethod
    def of(cls, source: DaskSource, **given: Any) -> DaskOrdinary:
        check_names(*given.values())
        given = copy.deepcopy(given)  # a list of columns is read again at each estimate
        lonely, fpc, shape = given["lonely_psu"], given["fpc"], source.shape
        choice("lonely_psu", "error" if lonely is None else lonely, get_args(LonelyPsu))
        keys = list(dict.fromkeys([*shape.names(given["strata"]), *shape.names(given["psu"])]))
        if isinstance(fpc, int | float) and fpc not in shape:
            raise SurveyError(
                f"fpc={fpc!r} is not a column. For one number, write tp.Constant({fpc!r})."
            )
        counts = [] if fpc is None or isinstance(fpc, Constant) else [fpc]
        source.check([*([] if given["weight"] is None else [given["weight"]]), *keys, *counts])
        return cls(**given, keys=keys, labels=list(dict.fromkeys(keys + counts)), most=limit())

    @property
    def columns(self) -> list[Any]:
        return self.labels + ([] if self.weight is None else [self.weight])

    @property
    def each_row_a_psu(self) -> bool:
        return self.psu is None

    @property
    def methods(self) -> tuple[str, ...]:
        return OrdinaryDesign.methods[:1] if self.each_row_a_psu else OrdinaryDesign.methods

    def read(self, table: Table, number: int) -> tuple[Partition, WeightSummary]:
        weights: Floats = np.ones(len(table))
        positive = weights > 0
        if self.weight is not None:
            positive = table.numbers(self.weight) != 0
            weights = table.numbers(self.weight)[positive]
            if positive.any():
                with collect_warnings():  # only all the weights can show what they are
                    read_weights(table, self.weight)
        carrying, rest = table.where(positive), table.data.loc[~positive, self.labels]
        with collect_warnings():
            for name in self.keys:
                carrying.key(name)
            if self.fpc in self.labels:
                carrying.amounts(self.fpc)
        codes, first = grouped(rest)
        extremes = np.array([weights.min(), weights.max()] if len(weights) else [])
        facts = WeightSummary(extremes, weights.sum(), rest.take(first), np.bincount(codes))
        return Partition(carrying, weights), facts

    def merge(self, pieces: list[WeightSummary]) -> WeightSummary:
        rest = stacked([each.unweighted for each in pieces])
        codes, first = grouped(rest)
        check_size(len(first), len(self.labels), self.most)
        rows = np.bincount(codes, np.concatenate([each.rows for each in pieces])).astype(np.intp)
        extremes = np.concatenate([each.extremes for each in pieces])
        return WeightSummary(extremes, sum(each.total for each in pieces), rest.take(first), rows)

    def check(self, facts: WeightSummary) -> None:
        if self.weight is not None:
            check_weights(f"Column {self.weight!r} of the sample", facts.extremes, facts.total)

    def sampling_design(self, found: StandIns, facts: WeightSummary) -> SamplingDesign:
        return StandInDesign(self, found, facts)


class StandInDesign(OrdinaryDesign):
    """The strata and PSUs are read from the stand-ins as they would be from the rows."""

    def __init__(self, given: DaskOrdinary, found: StandIns, facts: WeightSummary) -> None:
        self.declare(strata=given.strata, psu=given.psu, weight=given.weight, fpc=given.fpc)
        self._lonely, self._units = given.lonely_psu or "error", None
        self._found, self.table, self.weights = found, found.table, found.weights
        rows = np.append(found.rows, facts.rows)
        listed = stacked([found.table.data[given.labels], facts.unweighted])
        self.first_stage = Stratification.read(
            Table(listed, "sample", condensed=rows),
            np.arange(len(rows)) < len(found.table) if len(facts.rows) else None,
            strata=given.strata,
            psu=given.psu,
            fpc=given.fpc,
        )
        if given.weight is None and given.fpc is not None:
            self.weights = self.weights * self.first_stage.base_weights()
        check_first_stage(
            self,
            self.weights,
            "Give the number of units in each PSU as unit_fpc=, which needs the rows in memory: "
            "ddf[columns].compute().survey(...).",
        )

    @cached_property
    def _taylor(self) -> Any:
        found = self._found
        if found.copies is None:
            return super()._taylor
        strata = self.first_stage.resolved(self._lonely)
        return TaylorOfRows(strata, found.rows, found.copies)
