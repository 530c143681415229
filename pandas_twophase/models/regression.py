"""A model of any family, with a separate fit of the same terms in each domain.

Start reading at `fit_model`, which ends the file.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, get_args

import numpy as np
from scipy import sparse

from .. import aliases
from ..arrays import Codes, Flags, Floats, Rows, members, scatter
from ..errors import SurveyError, choice, listing, refuse, warn
from ..inputs.domains import DomainRows, Domains
from ..inputs.table import Table
from ..psus.clustering import Clustering
from ..replicates.replicate_weights import ReplicateWeights
from ..resources import blocks, reserve, tracked
from ..statistics.statistic import (
    ROUNDING,
    Component,
    DecidingGroups,
    Deviations,
    Statistic,
    WeakPoints,
)
from .basis import is_part
from .cox import Cox
from .equation import Equation, Family, OfLevels
from .glm import Glm, Link
from .model_data import ModelData
from .multinomial import Multinomial
from .ordinal import Ordinal

_AT_FAULT = 0.05  # of the fastest runaway. The other terms settle, and move far less.
_NOT_GLMS: dict[str, Family] = {each.name: each for each in (Ordinal(), Multinomial(), Cox())}


class Regression(Statistic):
    name = "regress"
    interval = "tested"

    def __init__(self, weights: Floats, domains: Domains, data: ModelData, family: Family) -> None:
        super().__init__(weights, domains)
        self.data, self.family = data, family
        self.coefficients = family.read(data) if data.names else []
        self._columns = [each.column for each in self.coefficients]
        count, remedy = len(self.coefficients), "Use fewer terms, or merge the outcome's levels."
        reserve("The model's scores", max(len(data.y), 3 * count), count, remedy)
        parts: Sequence[Rows] = (
            [slice(None)] if domains.count == 1 else members(data.codes[data.rows], domains.count)
        )
        self.places: dict[int, Rows] = {}  # each fit's rows, among those of `data`
        fits, lacking = {}, defaultdict(list)
        used = weights if len(data.rows) == len(weights) else weights[data.rows]
        for domain, rows in enumerate(parts):
            if not len(own := used[rows]):
                continue
            if lack := family.lack(data, rows, own):
                lacking[lack].append(domain)
            else:
                self.places[domain], fits[domain] = rows, family.equation(data, rows, own)
        self.fits: Mapping[int, Equation] = fits
        if not data.for_predictions:
            for fit in fits.values():
                fit.to_terms = np.where(
                    fit.basis.defined[self._columns, None], fit.to_terms, np.nan
                )
        for lack, chosen in lacking.items():
            warn(f"The coefficients are NaN in {domains.name(chosen)}, because {lack}")
        complete = domains.narrowed(data.codes == domains.codes)
        self.components = [
            Component(data.variable, data.reads, complete, labels)
            for labels in [each.labels for each in self.coefficients] or [{"term": None}]
        ]
        if data.names:
            self._name_baselines()
        if data.level is not None:
            self.trailing["level"] = data.level
        self.estimate = self._of_fits(
            lambda fit: fit.to_terms @ fit.solution if len(fit.solution) else np.nan
        )
        self._report(explained=[each for chosen in lacking.values() for each in chosen])

    def _name_baselines(self) -> None:
        """Label each factor's coefficients with the level that they are compared with."""
        of_factors, terms = self.family.baselines(self.data), self.data.terms.info
        of_columns: dict[int, str] = {}
        for term, columns in terms.term_slices.items():
            for column in range(columns.start, columns.stop):
                compared = [
                    of_factors[factor.name()]
                    for factor in term.factors
                    if factor.name() in of_factors
                    and f"{factor.name()}[T." in self.data.names[column]
                ]
                if compared:
                    of_columns[column] = " × ".join(compared)
        if of_columns:
            self.components = [
                replace(each, extra={**each.extra, "baseline": of_columns.get(column)})
                for each, column in zip(self.components, self._columns, strict=True)
            ]
        if self.data.variable in of_factors and self.family.name == "multinomial":
            self.trailing["outcome_baseline"] = of_factors[self.data.variable]

    def _of_fits(self, values: Callable[[Equation], Floats | float]) -> Floats:
        """Lay out a value for each coefficient of each fit."""
        table = np.full((len(self.components), self.domains.count), np.nan)
        for domain, fit in tracked(self.fits.items(), "Models"):
            table[:, domain] = values(fit)
        return table

    def _names(self, chosen: Flags) -> list[str]:
        terms = (each.extra["term"] for each in self.components)
        return list(dict.fromkeys(itertools.compress(terms, np.any(chosen, axis=1).tolist())))

    def _report(self, explained: list[int]) -> None:
        speed = np.nan_to_num(self._of_fits(Equation.runaway))
        if speed.any():  # in the linear predictor, whatever the terms' units
            speed *= np.abs(self.data.matrix).max(axis=0)[self._columns, None]
        at_fault = speed > _AT_FAULT * speed.max(axis=0)
        if names := self._names(at_fault):
            is_slope = np.array([self.data.names[each] != "Intercept" for each in self._columns])
            warn(
                f"The coefficients are NaN in {self.domains.name(at_fault.any(axis=0))}, because "
                f"{listing(self._names(at_fault & is_slope[:, None]) or names)} can separate the "
                "outcome perfectly, and so has no finite estimate. Drop that term, or merge its "
                "level."
            )
        used = (self.components[0].domains.sizes > 0) & ~at_fault.any(axis=0)
        used[explained] = False
        if (lost := np.isnan(self.estimate) & used).any():
            warn(
                f"The coefficients {listing(self._names(lost))} are NaN in "
                f"{self.domains.name(lost.any(axis=0))}: their terms are collinear, or a level or "
                "the reference level is absent. Drop or merge those terms, or choose the reference "
                "with C(x, Treatment(level))."
            )

    def _rows(self, domain: int) -> Rows:
        """Give a fit's rows among the sample's."""
        rows = self.data.rows[self.places[domain]]
        return slice(None) if len(rows) == len(self.weights) else rows

    def of_columns(self, columns: slice) -> list[int]:
        """List the coefficients of some columns of the model matrix."""
        wanted = range(columns.start, columns.stop)
        return [place for place, each in enumerate(self.coefficients) if each.column in wanted]

    def influence(self, component: int, at: Codes | int) -> Floats:
        values = np.zeros(len(self.weights))
        for domain, fit in self.fits.items():
            values[self._rows(domain)] = fit.influence(component)
        return values

    def influence_totals(self, add: sparse.csc_array, at: Codes) -> Floats | None:
        if len(self.fits) != 1:
            return None
        ((domain, fit),) = self.fits.items()
        rows = self._rows(domain)
        return (
            fit.influence_totals(add if isinstance(rows, slice) else add[:, rows])
            if len(fit.solution)
            else None
        )

    def value(self, weights: Floats) -> Floats:
        table = np.full(self.estimate.shape, np.nan)
        for domain, fit in self.fits.items():
            if fit.is_solved:
                table[:, domain] = (
                    fit.to_terms @ fit.fit(weights[self._rows(domain)], fit.solution)[0]
                )
        return table

    @cached_property
    def level_rows(self) -> dict[tuple[int, int], DomainRows]:
        """For each term of indicators, the rows of every domain's levels in turn."""
        data, found = self.data, {}
        terms = data.indicated_levels(data.matrix) if self.fits else {}
        for (first, end), codes in terms.items():
            width = end - first + 1
            count = self.domains.count * width
            groups = data.codes[data.rows] * width + codes
            found[first, end] = DomainRows(
                scatter(groups, data.rows, len(self.weights), count), count, self.weights
            )
        return found

    def weak_points(self, clustering: Clustering) -> WeakPoints:
        lone = np.zeros(self.estimate.shape, dtype=bool)
        levels = [self._level(*each) for each in self.level_rows.items()]
        if self.data.table.condensed is not None:
            # Stand-ins have no leverage. Their only model is of one factor, and its levels tell.
            for each in levels:
                lone |= (clustering.in_one_psu(each.rows) @ each.used).reshape(lone.shape) > 0
            return WeakPoints(lone, levels)
        if self.data.for_predictions:  # what one PSU decides of a prediction is judged there
            return WeakPoints()
        for domain, fit in self.fits.items():
            terms = fit.basis.to_terms[self._columns]
            along = terms @ self.lone_directions(domain, clustering)
            lone[:, domain] = is_part(*(np.linalg.norm(each, axis=1) for each in (along, terms)))
        return WeakPoints(lone, levels)

    def lone_directions(self, domain: int, clustering: Clustering) -> Floats:
        rows = self.data.rows[self.places[domain]]
        return self.fits[domain].basis.lone_directions(rows, clustering)

    def testable(self, terms: list[int], domain: int, clustering: Clustering) -> Floats:
        """Give, as columns, the contrasts of some coefficients that rest on no single PSU."""
        columns = np.unique(np.take(self._columns, terms))
        if self.data.table.condensed is not None:  # stand-ins, whose one factor's levels tell
            rows, width = self.level_rows[columns[0], columns[-1] + 1], len(columns) + 1
            lone = clustering.in_one_psu(rows)[domain * width : (domain + 1) * width]
            levels = np.eye(width)[1:, ~lone]
            return levels[:, 1:] - levels[:, :1]
        own = self.fits[domain].basis.to_terms[columns]
        spread = np.linalg.norm(own, axis=1, keepdims=True)
        vectors, lengths, _ = np.linalg.svd(own / spread @ self.lone_directions(domain, clustering))
        contrasts = vectors[:, np.count_nonzero(is_part(lengths, np.ones(1))) :] / spread
        # A multinomial model has the same columns for each level of its outcome in turn.
        return np.kron(np.eye(len(terms) // len(columns)), contrasts)

    def _level(self, term: tuple[int, int], rows: DomainRows) -> DecidingGroups:
        """A coefficient compares its level with the reference, which also decides the intercept."""
        (first, end), count = term, self.domains.count
        uses = np.zeros((end - first + 1, len(self.components)))
        for place in self.of_columns(slice(first, end)):
            uses[[0, 1 + self._columns[place] - first], place] = 1
        uses[0, self.of_columns(slice(0, self.data.names[0] == "Intercept"))] = 1
        level, coefficient = np.nonzero(uses)
        domain = np.arange(count)[:, None]
        places = (domain * len(uses) + level).ravel(), (coefficient * count + domain).ravel()
        shape = rows.count, self.estimate.size
        return DecidingGroups(rows, sparse.csc_array((np.ones(len(places[0])), places), shape))

    @cached_property
    def rounding(self) -> Floats:
        return ROUNDING * self._of_fits(lambda fit: fit.size)

    @property
    def terms_spent(self) -> Floats:
        """The degrees of freedom that each domain's fit spends: its terms beyond the first."""
        return np.nan_to_num(self._of_fits(lambda fit: fit.spent)[0])


class GlmRegression(Regression):
    """A generalised linear model, whose scores are x r, so that its replicates come from sums."""

    fits: Mapping[int, Glm]
    family: Link

    def _replicate_products(self, replicates: ReplicateWeights) -> Iterator[tuple[slice, Floats]]:
        """Yield replicates × domains × terms × (terms + 1): the information, then the gradient."""
        terms, count = len(self.components), self.domains.count
        left, right = np.zeros((terms, len(self.weights))), np.zeros((terms + 1, len(self.weights)))
        for domain, fit in self.fits.items():
            if fit.is_solved:
                rows, vectors = self._rows(domain), fit.basis.vectors
                left[: len(vectors), rows] = vectors
                right[: len(vectors), rows] = vectors * fit.link.curvature(fit.y, fit.mean)
                right[terms, rows] = fit.residual
        sums = replicates.products(left, right, self.domains.codes, self.domains.bins)
        for block, deviation in sums:
            totals = (sums.full + deviation)[..., :count]
            yield block, totals.transpose(0, 2, 1).reshape(len(totals), count, terms, terms + 1)

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        for block, products in self._replicate_products(replicates):
            # Only a linear model needs no replicate weights for the rows.
            width = 1 if self.family.name == "gaussian" else len(self.weights) // 8
            for run in tracked(list(blocks(len(products), width)), "Replicates"):
                some = slice(block.start + run.start, block.start + run.stop)
                columns = cache(partial(replicates.columns_of, some))
                found = np.full((run.stop - run.start, *self.estimate.shape), np.nan)
                for domain, fit in self.fits.items():
                    own, rank = products[run, domain], fit.basis.rank
                    weights = partial(
                        lambda read, rows: read()[:, rows], columns, self._rows(domain)
                    )
                    solutions = fit.refit(own[:, :rank, :rank], own[:, :rank, -1], weights)
                    found[:, :, domain] = solutions @ fit.to_terms.T
                yield some, found - self.estimate


def family_named(name: str) -> Family:
    return _NOT_GLMS.get(choice("family", name, get_args(aliases.Family))) or Link(name)


def fit_model(
    table: Table,
    weights: Floats,
    domains: Domains,
    *,
    formula: str,
    family: str,
    offset: Any,
    event: Any = None,
    for_predictions: bool = False,
) -> Regression:
    """Check the arguments against the family, read the model's data, and fit it in each domain."""
    kind = family_named(family)
    if not kind.takes_offset:
        refuse(f"family={family!r}", offset=offset)
    if not kind.needs_event:
        refuse(f"family={family!r}", event=event)
    elif event is None:
        raise SurveyError(
            f"family={family!r} needs event=, the column that is true where the time ended in the "
            "event, and false where it was censored."
        )
    of_levels = isinstance(kind, OfLevels)
    data = ModelData(
        formula,
        table,
        domains,
        offset=offset,
        event=event,
        of_levels=of_levels,
        for_predictions=for_predictions,
    )
    return (GlmRegression if isinstance(kind, Link) else Regression)(weights, domains, data, kind)
