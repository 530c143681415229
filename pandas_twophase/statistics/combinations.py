"""Estimates that are made from those of several statistics, which may have different domains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Codes, Floats, per_group
from ..errors import SurveyError, listing, warn
from ..inputs.columns import is_number
from ..inputs.domains import DomainRows, Domains
from ..psus.clustering import Clustering
from ..replicates.replicate_weights import ReplicateWeights
from ..resources import tracked
from .outcomes import ImputedColumn
from .statistic import (
    Component,
    DecidingGroups,
    Deviations,
    Statistic,
    Summand,
    WeakPoints,
    all_deviations,
    lookup,
)
from .totals import Total

# A statistic, one of its components, and the domains × estimates coefficients of its error.
ErrorSource = tuple[Statistic, int, sparse.csc_array]


_STEP = 0.005  # of a standard error, over which a smooth function is as good as straight
_LEAST_STEP = 1e-7  # of an estimate, which leaves a difference half of its digits


def picking(domains: Codes, count: int, coefficients: Floats | None = None) -> sparse.csc_array:
    """Give estimate k the domain ``domains[k]``, or none where that is -1."""
    used = np.flatnonzero(domains >= 0)
    values = np.ones(len(used)) if coefficients is None else coefficients[used]
    matrix = sparse.csc_array((values, (domains[used], used)), shape=(count, len(domains)))
    matrix.eliminate_zeros()
    return matrix


class Combination(Statistic):
    """One component, whose error is a linear combination of the errors of its sources."""

    def __init__(
        self,
        name: str,
        variable: Any,
        sources: list[ErrorSource],
        estimate: Floats,
        domains: Domains | None = None,
    ) -> None:
        first = sources[0][0]
        super().__init__(first.weights, domains or Domains(np.arange(0), len(estimate)))
        self.name, self.sources, self.estimate = name, sources, estimate[None].copy()
        self.components = [Component(variable, [], self.domains)]
        self.linearisable = all(statistic.linearisable for statistic, _, _ in sources)

    @classmethod
    def of_entries(cls, entries: list[tuple[Statistic, int, int]]) -> Combination:
        """List some estimates as they stand, each given as its statistic, component and domain."""
        places: dict[tuple[Statistic, int], Codes] = {}
        for place, (statistic, component, domain) in enumerate(entries):
            places.setdefault((statistic, component), np.full(len(entries), -1))[place] = domain
        sources = [(s, c, picking(domains, s.domains.count)) for (s, c), domains in places.items()]
        return cls(
            "estimate", "estimates", sources, np.array([s.estimate[c, d] for s, c, d in entries])
        )

    def summands(self, component: int) -> list[Summand]:
        return [term.times(matrix) for s, c, matrix in self.sources for term in s.summands(c)]

    @cached_property
    def rounding(self) -> Floats:
        parts = [np.nan_to_num(s.rounding[c]) @ abs(matrix) for s, c, matrix in self.sources]
        return np.sum(parts, axis=0)[None]

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        deviation = np.sum(
            [all_deviations(s, replicates)[:, c] @ matrix for s, c, matrix in self.sources], axis=0
        )
        yield slice(0, replicates.count), deviation[:, None]


class Derived(Statistic):
    """A smooth function of named estimates, domain by domain.

    A linearised method uses its gradient, which is the delta method (Wolter 2007, chapter 6). A
    replicate method applies the function itself in every replicate.
    """

    name = "derive"
    interval = "tested"

    def __init__(
        self, f: Callable[..., Any], named: dict[str, Statistic], domains: Domains
    ) -> None:
        super().__init__(next(iter(named.values())).weights, domains)
        if not callable(f):
            raise SurveyError(f"derive() takes a function of the named estimates, not {f!r}.")
        if several := [name for name, each in named.items() if len(each.components) > 1]:
            raise SurveyError(
                f"derive() needs one number for each name, but {listing(several)} gives several. "
                "Ask for one column and one q, and for a proportion take the mean of a condition."
            )
        self._function, self.named = f, named
        index = {level: place for place, level in enumerate(domains.levels)}
        self._places = []  # for each name, its own domain for each of ours
        for each in named.values():
            ours = np.array(
                [index[level] for level in each.domains.levels[: each.domains.count]], np.intp
            )
            self._places.append(per_group(np.arange(len(ours)), ours, domains.count, -1))
        self._values = self._gather([each.estimate[0] for each in named.values()])
        self.estimate = self._apply(self._values)[None]
        used = np.zeros(len(domains.codes), dtype=bool)
        for each in named.values():
            for term in each.summands(0):
                used |= term.component.counted.codes < term.domains.count
        self.components = [Component(function_name(f), [], domains.without(~used))]
        if any(each.imputed is not None for each in named.values()):
            shares = [
                np.zeros(each.domains.count) if each.imputed is None else each.imputed[0]
                for each in named.values()
            ]
            self.imputed = np.fmax.reduce(self._gather(shares))[None]  # the largest of the parts'
        if (undefined := np.isnan(self.estimate[0])).any():
            warn(
                f"derive() gives NaN in {domains.name(undefined)}, where an estimate is missing or "
                "the function is undefined."
            )

    def _gather(self, values: list[Floats]) -> Floats:
        """Line up the names' values along the last axis, which is then our domains."""
        padded = [np.concatenate([v, np.full((*v.shape[:-1], 1), np.nan)], axis=-1) for v in values]
        return np.stack(
            [each[..., places] for each, places in zip(padded, self._places, strict=True)]
        )

    def _call(self, values: Floats) -> float:
        if np.isnan(values).any():
            return np.nan
        try:
            result = self._function(**dict(zip(self.named, values, strict=True)))
        except (ArithmeticError, ValueError):
            return np.nan
        except TypeError as error:
            raise SurveyError(
                f"derive() calls its function with the arguments {listing(self.named)}, and that "
                f"failed: {error}. Give the function those names."
            ) from error
        if not is_number(result):
            raise SurveyError(
                f"The function of derive() must return one number, not a {type(result).__name__}."
            )
        return float(result) if np.isfinite(float(result)) else np.nan

    @np.errstate(all="ignore")
    def _apply(self, values: Floats) -> Floats:
        """The function is given plain numbers, so that it may be written in any way."""
        flat = values.reshape(len(values), -1).T
        return np.array([self._call(each) for each in tracked(flat, "derive")]).reshape(
            values.shape[1:]
        )

    def _slope(self, name: int, step: Floats) -> Floats:
        def central(reach: Floats) -> Floats:
            moved = np.where(np.arange(len(self._values))[:, None] == name, reach, 0)
            return (self._apply(self._values + moved) - self._apply(self._values - moved)) / (
                2 * reach
            )

        return (4 * central(step / 2) - central(step)) / 3  # Richardson's extrapolation

    def linearised(self, parts: list[Statistic], errors: list[Floats]) -> Statistic:
        """Give the function's first-order form, from its `parts` and their standard errors."""
        # Steps that are small beside the standard errors suit a function of any scale.
        se = self._gather(errors)
        steps = np.fmax(_STEP * se, _LEAST_STEP * np.abs(self._values))
        steps[~(steps > 0)] = _LEAST_STEP
        sources = [
            (each, 0, picking(places, each.domains.count, self._slope(k, steps[k])))
            for k, (each, places) in enumerate(zip(parts, self._places, strict=True))
        ]
        return _Linearised(self, sources)

    def deviations_of(self, parts: list[Statistic], replicates: ReplicateWeights) -> Floats:
        replicate_deviations = self._gather(
            [all_deviations(each, replicates)[:, 0] for each in parts]
        )
        return self._apply(self._values[:, None] + replicate_deviations) - self.estimate

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        yield (
            slice(0, replicates.count),
            self.deviations_of(list(self.named.values()), replicates)[:, None],
        )

    def summands(self, component: int) -> list[Summand]:
        return [
            term.times(picking(places, each.domains.count))
            for each, places in zip(self.named.values(), self._places, strict=True)
            for term in each.summands(0)
        ]


class _Linearised(Combination):
    def __init__(self, derived: Derived, sources: list[ErrorSource]) -> None:
        super().__init__(
            derived.name,
            derived.components[0].variable,
            sources,
            derived.estimate[0],
            derived.domains,
        )
        self._derived = derived
        self._terms = [np.nan_to_num(s.estimate[c]) @ matrix for s, c, matrix in sources]
        # By Euler's theorem, Σ θ ∂f / ∂θ is zero if the scale of the estimates does not matter.
        sums, sizes = np.sum(self._terms, axis=0), np.abs(self._terms).sum(axis=0)
        self._is_scale_free = np.abs(sums) < 10 * _LEAST_STEP * sizes
        of_totals = all(isinstance(each, Total) for each, _, _ in sources)
        self.is_ratio = of_totals and bool(self._is_scale_free[sizes > 0].all() and sizes.any())
        if self.is_ratio:
            self.components = derived.components

    def summands(self, component: int) -> list[Summand]:
        terms = super().summands(component)
        return [replace(each, wider=Summand(self, 0)) for each in terms] if self.is_ratio else terms

    def imputations(self, component: int) -> list[ImputedColumn]:
        return [
            imputation for each, place, _ in self.sources for imputation in each.imputations(place)
        ]

    def rows(self, component: int) -> DomainRows:
        return self._informing

    @cached_property
    def _informing(self) -> DomainRows:
        """The rows of the parts. A ratio of totals learns nothing from rows that add zero."""
        rows, used = self._derived.rows(0), np.zeros(len(self.weights), dtype=bool)
        for term in self._derived.summands(0):
            own = term.component.counted.codes < term.domains.count
            used |= (
                own & (term.influence(term.component.domains.codes) != 0)
                if term.statistic.is_total
                else own
            )
        none_used = np.bincount(rows.codes, used, rows.count + 1) == 0
        keeps_all = ~np.append(self._is_scale_free, False) | none_used
        rows = rows.without(~used & ~keeps_all[rows.codes])
        return replace(rows, sizes=self._denominators(rows.codes)) if self.is_ratio else rows

    def _denominators(self, codes: Codes) -> Floats:
        """Give each row's part in those totals whose growth would shrink the ratio."""
        sizes = np.zeros(len(codes))
        for (total, _, matrix), term in zip(self.sources, self._terms, strict=True):
            slopes = np.abs(matrix.sum(axis=0)) * (term * self.estimate[0] < 0)
            own = total.components[0].domains.codes
            sizes += (
                lookup(slopes, codes)
                * np.abs(total.influence(0, own))
                * (own < total.domains.count)
            )
        # Where the estimate is zero no total shrinks it, and the rows count alike.
        return np.where(np.bincount(codes, sizes)[codes] > 0, sizes, 1)

    def weak_points(self, clustering: Clustering) -> WeakPoints:
        rows, count = self._informing, self.domains.count
        groups = DecidingGroups(rows, picking(np.arange(count), count))
        return WeakPoints(clustering.in_one_psu(rows)[None], [groups])

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        parts = [statistic for statistic, _, _ in self.sources]
        yield slice(0, replicates.count), self._derived.deviations_of(parts, replicates)[:, None]


def function_name(f: Any) -> str:
    name = getattr(f, "__name__", "")
    return name if name.isidentifier() else "f"
