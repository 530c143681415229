"""Joins any statistic to any variance method, and gives the columns of its result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..aliases import Deff
from ..arrays import Codes, Flags, Floats, divide, per_group
from ..errors import SurveyError, between, listing, warn
from ..estimators.base import Errors, Statistic, Term
from ..replicates.base import Recipe, Replicates, Rows
from ..reporting.results import Figures
from ..weighting.chain import Chain
from ..weighting.linearisation import Linearisation
from .replication import replicate_variances
from .scores import Scores
from .variance import Linearised, Method, Variance


@dataclass(frozen=True)
class Reporting:
    """What the user asked to have reported."""

    level: float = 0.95
    df: float | None = None
    deff: Deff = False
    parts: tuple[str, ...] = ()  # further components of the variance

    def __post_init__(self) -> None:
        between("level", self.level, 0, 1)
        if self.df is not None:
            between("df", self.df, 0, np.inf)
        if np.ndim(self.deff) or self.deff not in (True, False, "replace"):
            raise SurveyError(f"deff={self.deff!r} must be True, False or 'replace'.")


class Inference:
    """One method on one set of final weights, ready to assess any statistic."""

    def __init__(
        self,
        name: str,
        method: Method,
        *,
        chain: Chain,
        linearisation: Callable[[], Linearisation],
        asked: Reporting,
    ) -> None:
        self.name, self.method, self.level = name, method, asked.level
        self._chain, self._linearisation, self._asked = chain, linearisation, asked

    @property
    def recipe(self) -> Recipe | None:
        return self.method.recipe if isinstance(self.method, Replicates) else None

    def scores(self, terms: list[Term]) -> Scores:
        return Scores(terms, self._chain, self._linearisation)

    def _components(self, statistic: Statistic) -> Iterator[Scores]:
        return (self.scores(statistic.terms(k)) for k in range(len(statistic.components)))

    def _variances(self, statistic: Statistic) -> list[Variance]:
        method = self.method
        if not statistic.domains.count:
            return [Variance(np.empty(0), np.nan)] * len(statistic.components)
        if isinstance(method, Linearised):
            return [method.variance(scores) for scores in self._components(statistic)]
        if method.recipe.caution:
            warn(method.recipe.caution)
        components = list(self._components(statistic))
        return replicate_variances(method.recipe, statistic.changes(method), components)

    def _over_rows(self, statistic: Statistic, count: Callable[[Term], Floats]) -> Floats:
        """Count something in each domain, and add it up over the domains that an estimate uses."""
        known: dict[int, Floats] = {}  # components without missing values share their rows
        totals = np.zeros(statistic.estimate.shape)
        for component, total in enumerate(totals):
            for term in statistic.terms(component):
                if id(term.codes) not in known:
                    known[id(term.codes)] = count(term).astype(float)
                found = known[id(term.codes)]
                total += found if term.coefficients is None else found @ abs(term.coefficients)
        return totals

    def errors(self, statistic: Statistic) -> Errors:
        variances = self._variances(statistic)
        variance = np.array([each.total for each in variances])
        unknown = self._unknown(statistic, variance)
        variance[unknown] = np.nan
        if isinstance(self.method, Linearised) and (negative := variance < 0).any():
            warn(
                f"The {self.name} variance is negative {place_of(statistic, negative)}, so se is "
                f"NaN. {self.method.remedy_if_negative}".strip()
            )
        if (caution := variances[0].caution) is not None:
            values = np.array([each.caution.values for each in variances if each.caution])
            if (doubted := ~np.isnan(values) & ~unknown).any():
                warn(caution.message(place_of(statistic, doubted), values[doubted]))
        freedom = self._degrees_of_freedom(statistic, variances)
        absent = np.full(statistic.domains.count, np.nan)
        return Errors(
            variance=variance,
            degrees_of_freedom=freedom,
            critical=special.stdtrit(freedom, 0.5 + self.level / 2),
            rows=self._over_rows(statistic, _count_rows).astype(np.intp),
            parts={
                part: np.array([each.parts.get(part, absent) for each in variances])
                for part in ("var_phase1", "var_phase2", *self._asked.parts)
            },
        )

    @np.errstate(all="ignore")  # undefined values become NaN, and warnings say why
    def figures(self, statistic: Statistic) -> Figures:
        interval = statistic.interval(self)
        errors = interval.errors
        figures = {
            "estimate": statistic.estimate,
            "se": errors.se,
            "variance": errors.variance,
            "cv": divide(errors.se, np.abs(statistic.estimate)),
            "ci_low": interval.low,
            "ci_high": interval.high,
            "df": errors.degrees_of_freedom,
            "n": errors.rows,
            **errors.parts,
        }
        if self._asked.deff:
            figures["deff"] = divide(errors.variance, self._simple_random_variance(statistic))
        return {**figures, **interval.extra}

    def _unknown(self, statistic: Statistic, variance: Floats) -> Flags:
        """Mark the variances about which the sample says nothing, and warn of those that matter."""
        method, name, estimate = self.method, self.name, statistic.estimate
        empty = (self._over_rows(statistic, lambda t: _count_rows(t) == 0) > 0) | np.isnan(estimate)
        undefined = ~empty & ~np.isfinite(variance)
        if undefined.any() and isinstance(method, Replicates):
            cause = method.why_undefined() or "a denominator is zero or a model has no solution"
            warn(
                f"The {statistic.name} is undefined in some {name} replicates "
                f"{place_of(statistic, undefined)}, so se is NaN: there, {cause}. Fay's method "
                "keeps every row in every replicate: use replicate('fay'), or merge small groups."
            )
        lone = (
            self._over_rows(
                statistic, lambda t: ~_varies(method.psu_labels, t.codes, t.domains.count)
            )
            > 0
        )
        zero = variance <= (1e-12 * estimate) ** 2
        if statistic.is_total:
            lone &= zero
        if isinstance(method, Linearised) and (drawn := method.noncertainty_rows()) is not None:
            lone |= (self._over_rows(statistic, partial(_count_rows, weights=drawn)) == 0) & zero
        if (blind := lone & ~empty & ~undefined).any():
            warn(
                f"se is NaN {place_of(statistic, blind)}: its rows lie in one PSU or half sample, "
                f"or were all certain, so {name} cannot see how they vary. Merge it with another "
                "domain."
            )
        return empty | lone | undefined

    def _degrees_of_freedom(self, statistic: Statistic, variances: list[Variance]) -> Floats:
        freedom = np.empty(statistic.estimate.shape)
        for row, variance in zip(freedom, variances, strict=True):
            row[:] = variance.degrees_of_freedom if self._asked.df is None else self._asked.df
        method = self.method
        if self._asked.df is None and (isinstance(method, Replicates) or method.counts_psus):
            spent = statistic.parameters() - 1
            if ((freedom > 0) & (freedom <= spent)).any():
                warn(
                    "The model has more terms than the design has degrees of freedom, so its "
                    "intervals and p-values are NaN. Use fewer terms, or set df=."
                )
            freedom -= spent
        return np.maximum(freedom, 0)

    def _simple_random_variance(self, statistic: Statistic) -> Floats:
        replace = self._asked.deff == "replace"
        variance = [each.simple_random_variance(replace) for each in self._components(statistic)]
        if not replace and statistic.weights.mean() <= 1 + 1e-9:
            warn(
                "deff is NaN, because the weights add up to no more than the number of rows and "
                "so give no population size. Use deff='replace'."
            )
        return np.array(variance)


def _count_rows(term: Term, weights: Flags | None = None) -> Floats:
    return np.bincount(term.codes, weights, term.domains.count + 1)[:-1]


def place_of(statistic: Statistic, chosen: Flags) -> str:
    """Name some of a statistic's estimates, for a message."""
    components = zip(statistic.components, chosen, strict=True)
    names = dict.fromkeys(each.variable for each, flags in components if flags.any())
    return f"for {listing(names)} in {statistic.domains.name(chosen.any(axis=0))}"


def _varies(psu_labels: Callable[[Rows], Floats], codes: Codes, count: int) -> Flags:
    """Mark the domains whose rows have several PSU labels. The first rows usually settle it."""
    varies = np.zeros(count + 1, dtype=bool)
    varies[count] = True
    rows: Rows = slice(20_000)
    for _ in range(2):
        values, groups = psu_labels(rows), codes[rows]
        differs = np.abs(values - per_group(values, groups, count + 1)[groups]) > 1e-7
        varies[groups[differs]] = True
        if varies.all() or len(groups) == len(codes):
            break
        rows = np.flatnonzero(~varies[codes])
    return varies[:count]
