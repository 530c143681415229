"""One variance method on one set of final weights. It turns any statistic into an `Estimate`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np

from ..aliases import Deff, DegreesOfFreedom, DfRule
from ..arrays import TINY, Codes, Flags, Floats
from ..errors import SurveyError, between, choice, collect_warnings, listing, plain, warn
from ..inputs.domains import Domains
from ..psus.clustering import Clustering
from ..psus.strata import ResponseLevel
from ..resources import runs_of
from ..results import USUAL_LEVEL
from ..statistics.outcomes import Outcome
from ..statistics.ratios import Mean
from ..statistics.statistic import Statistic, Summand
from ..weighting.chain import WeightingChain
from ..weighting.linearisation import Linearisation
from .degrees_of_freedom import (
    SampleSupport,
    domains_behind,
    effective_rule_of_combination,
    pooled_df,
)
from .estimate import Estimate
from .influence_values import CellCache, InfluenceValues
from .method import VarianceEstimate, VarianceMethod
from .missed_stages import imputation_covariance, imputation_variance
from .small_cells import SmallCells

_CANCELLED = 1e-16  # of a squared estimate: the precision of a float


class _Unset(float):
    """A default that shows as a number in `help`, and gives way to that of `set_defaults`."""


LEVEL = _Unset(USUAL_LEVEL)


@dataclass(frozen=True)
class InferenceOptions:
    """The arguments of a call that say how its errors and intervals are to be estimated."""

    level: float = LEVEL
    df: DegreesOfFreedom = None
    deff: Deff = False
    method: Any = None  # one name, a list of names, or None for the design's default
    formula: Any = None  # the working model of the hybrid methods
    parts: tuple[str, ...] = ()  # further parts of the variance to report
    counts_missing: bool = False  # also report each domain's rows that lack a value

    def __post_init__(self) -> None:
        between("level", self.level, 0, 1)
        if isinstance(self.df, str):
            choice("df", self.df, get_args(DfRule))
        elif self.df is not None:
            between("df", self.df, 0, np.inf)
        if np.ndim(self.deff) or self.deff not in (True, False, "replace"):
            raise SurveyError(f"deff={self.deff!r} must be True, False or 'replace'.")

    def over(self, defaults: InferenceOptions) -> InferenceOptions:
        """Fill in the level and the degrees of freedom, if the call left them out."""
        level = defaults.level if isinstance(self.level, _Unset) else self.level
        return replace(self, level=level, df=defaults.df if self.df is None else self.df)

    def given(self) -> str:
        """Write out those two, for the display of a design's defaults."""
        level = [] if isinstance(self.level, _Unset) else [f"level={self.level:g}"]
        return ", ".join([*level, *([] if self.df is None else [f"df={plain(self.df)!r}"])])


@dataclass(eq=False, kw_only=True)
class VarianceEstimator:
    """Gives variances and degrees of freedom. It never asks which kind of method it has."""

    name: str  # of the method
    method: VarianceMethod
    options: InferenceOptions
    chain: WeightingChain
    linearisation: Callable[[], Linearisation]  # the derivative of the weighting steps
    # The PSUs as declared. The variance method may have regrouped them, as half samples do.
    declared_psus: Callable[[], Clustering]
    psu_noun: str  # what a message calls them
    units: Codes | None  # each row's unit, on a design with `unit=`
    # After an imputation, the share of the variation at each level that the method misses.
    missed: list[ResponseLevel] | None
    small_cells: SmallCells | None

    def __post_init__(self) -> None:
        self.weights, self.rule = self.chain.weights, self.options.df or "effective"
        self.support = SampleSupport(self.method.psus(self.chain.rows), self.units)
        self._cells = CellCache(self.chain)
        self._estimates: dict[Statistic, Estimate] = {}

    def follow(self, earlier: VarianceEstimator) -> None:
        """Reuse what the same method learnt of the domains, as for a summary's next column."""
        self.support, self._cells = earlier.support, earlier._cells

    @property
    def counts_effective_psus(self) -> bool:
        """Tell whether the degrees of freedom come from the effective rule for PSUs."""
        return self.method.counts_psus and self.rule == "effective"

    @property
    def responses_vary(self) -> bool:
        """Nonresponse and imputation give an error even to a census."""
        return self.chain.rows is not None or self.missed is not None

    @property
    def one_psu(self) -> str:
        """Name, in the words of the user's own design, what the method sees as one PSU."""
        has_halves = self.name in ("bhs", "fay", "half_jackknife")
        return f"one {self.psu_noun}" + " or half sample" * has_halves

    def influence(self, statistic: Statistic, component: int) -> InfluenceValues:
        """Give a component's influence values as the method takes them, after any weighting."""
        terms = statistic.summands(component)
        if self.small_cells is not None:
            terms = self.small_cells.corrected(terms)
        return self.influence_of(terms)

    def influence_of(self, terms: list[Summand]) -> InfluenceValues:
        return InfluenceValues(terms, self.chain, self.linearisation, self._cells)

    def estimate(self, statistic: Statistic) -> Estimate:
        """Give a statistic its variances and degrees of freedom. A warning explains each NaN."""
        variances = self._variances(statistic)
        variance = np.array([each.total for each in variances])
        # Sums of squares that cancel can fall just below zero.
        variance[(variance < 0) & (variance > -_CANCELLED * statistic.estimate**2)] = 0
        variance[self._unknown(statistic, variance)] = np.nan
        if (negative := variance < 0).any():
            warn(
                f"The {self.name} variance is negative {place_of(statistic, negative)}, so se is "
                f"NaN. {self.method.remedy_if_negative}".strip()
            )
        df, contrasts = self._degrees_of_freedom(statistic, variances, variance)
        # Where nothing was left to chance, what remains of a variance is rounding.
        variance[(df == 0) & (variance < statistic.rounding**2)] = 0
        absent = np.full(statistic.domains.count, np.nan)
        self._estimates[statistic] = Estimate(
            labels=statistic.labels,
            method=self.name,
            value=statistic.estimate,
            variance=variance,
            df=df,
            n=self.support.rows(statistic),
            level=float(self.options.level),
            scale=statistic.scale,
            interval=statistic.interval,
            parts={
                part: np.array([each.parts.get(part, absent) for each in variances])
                for part in ("var_phase1", "var_phase2", *self.options.parts)
            },
            contrasts=contrasts,
            assessed=statistic,
        )
        return self._estimates[statistic]

    def quietly(self, statistic: Statistic) -> Estimate:
        """Do the same without warnings, for a statistic that is not itself reported."""
        if statistic not in self._estimates:
            with collect_warnings():
                self.estimate(statistic)
        return self._estimates[statistic]

    def of_any_mean(self, domains: Domains) -> Estimate:
        """Give what all the means in some domains share: their rows and degrees of freedom."""
        ones = Outcome("rows", np.ones(len(domains.codes)), None)
        return self.quietly(Mean(self.weights, domains, [ones]))

    def covariance(self, statistic: Statistic) -> Floats:
        """Give the covariance matrix of the domains of a statistic with one component."""
        influence = self.influence(statistic, 0)
        covariance = self.method.covariances(statistic, influence)
        if self.missed is not None:
            covariance = covariance + imputation_covariance(influence, self.missed)
        return covariance

    def _variances(self, statistic: Statistic) -> list[VarianceEstimate]:
        """Give the method's variances of each component, with what an imputation adds."""
        if not statistic.domains.count:
            return [VarianceEstimate(np.empty(0), np.nan)] * len(statistic.components)
        variances = self.method.variances(statistic, partial(self.influence, statistic))
        if self.missed is None:
            return variances
        return [
            variance.plus(imputation_variance(self.influence(statistic, component), self.missed))
            for component, variance in enumerate(variances)
        ]

    def _unknown(self, statistic: Statistic, variance: Floats) -> Flags:
        """Mark the variances about which the sample says nothing, and warn of those that matter."""
        name, support = self.name, self.support
        empty = support.empty(statistic) | np.isnan(statistic.estimate)
        zero = variance <= (TINY * statistic.estimate) ** 2
        lone = support.in_one_psu(statistic, zero)
        undefined = ~empty & ~lone & ~np.isfinite(variance)
        if undefined.any() and (reason := self.method.why_undefined()):
            warn(
                f"The {statistic.name} is undefined in some {name} replicates "
                f"{place_of(statistic, undefined)}, so se is NaN: there, {reason}"
            )
        drawn = self.method.noncertainty_rows()
        if drawn is not None and zero.any():
            lone |= zero & support.none_among(statistic, self.chain.of_kept(drawn))
        if (blind := lone & ~empty).any():
            rows = self.one_psu if self.psu_noun == "row" else f"rows that lie in {self.one_psu}"
            certain = "" if drawn is None else ", or were all certain"
            warn(
                f"se is NaN {place_of(statistic, blind)}: it rests on {rows}{certain}, so {name} "
                "cannot see how it varies. Merge that domain or level with another."
            )
        return empty | lone | undefined

    def _degrees_of_freedom(
        self, statistic: Statistic, variances: list[VarianceEstimate], reported: Floats
    ) -> tuple[Floats, Floats]:
        """Give the degrees of freedom, and the contrasts from which a model spends its terms."""
        uncounted = np.full(reported.shape, np.inf)
        if not isinstance(self.rule, str) or not reported.size:
            return np.full(reported.shape, self.rule if reported.size else 0.0, float), uncounted
        if self.rule != "effective":
            df = self._psus_less_strata(statistic, reported)
            return df, df
        # The method's own figure, which no estimate exceeds.
        most = np.array(
            [np.full(len(each.total), each.degrees_of_freedom, float) for each in variances]
        )
        if self.method.counts_psus:
            return self._effective(statistic, variances, most, reported)
        if self.method.recipe is not None:  # replicates that have their own count see no rows
            most = np.minimum(most, np.maximum(self.support.rows(statistic) - 1, 1))
        if self.small_cells is not None:
            components = range(len(most))
            most = np.fmin(
                most, [self._of_cells(self.small_cells, statistic, k) for k in components]
            )
        return np.maximum(most, 0), uncounted

    def _psus_less_strata(self, statistic: Statistic, reported: Floats) -> Floats:
        """Apply the rule "design" or "domain"."""
        df, psus = np.empty(reported.shape), self.declared_psus()
        for run in statistic.alike():
            if self.rule == "design":
                df[run] = psus.psus_less_strata()
            else:
                terms = domains_behind(statistic, run.start)
                df[run] = psus.psus_less_strata(
                    [(term.component.counted.rows(self.weights), term.matrix) for term in terms]
                )
        if (none := (df <= 0) & (reported > 0)).any():
            warn(
                f"df={self.rule!r} gives no degrees of freedom {place_of(statistic, none)}, which "
                f"has one {self.psu_noun} in each stratum, so its interval is NaN. "
                "df='effective' gives it some."
            )
        return df

    def _effective(
        self,
        statistic: Statistic,
        variances: list[VarianceEstimate],
        most: Floats,
        reported: Floats,
    ) -> tuple[Floats, Floats]:
        """Apply the effective rule to each component, within the `most` that the method has."""
        varies = reported >= 0 if self.responses_vary else reported > statistic.rounding**2
        df, contrasts = most.copy(), most.copy()
        runs = statistic.alike()
        if variances[0].self_representing is not None:  # each component has its own share of it
            runs = list(runs_of(len(variances), 1))
        for run in runs:
            terms, limit = domains_behind(statistic, run.start), most[run]
            if terms[0].coefficients is not None:
                found = self._of_combination(terms)
                df[run] = np.minimum(limit, np.where((found == 0) & varies[run], np.inf, found))
                continue
            own = self.support.effective(terms[0], variances[run.start], self.responses_vary)
            # A domain that was taken whole can still vary, through response or through benchmarks.
            whole = (np.minimum(limit, own.contrasts) == 0) & varies[run]
            of_whole = own.degrees_of_freedom if self.responses_vary else limit
            df[run] = np.where(whole, of_whole, np.minimum(limit, own.degrees_of_freedom))
            contrasts[run] = np.where(whole, of_whole, np.minimum(limit, own.contrasts))
        return np.maximum(df, 0), contrasts

    def _of_combination(self, terms: list[Summand]) -> Floats:
        """Give the degrees of freedom of combinations of domains, from those of the domains."""
        if self.support.all_have_the_designs_count(terms):
            return np.full(terms[0].matrix.shape[1], np.inf)
        parts = [(self.quietly(term.statistic), term.place) for term in terms]
        return effective_rule_of_combination(
            self.support.clustering,
            [(term.rows, term.matrix) for term in terms],
            variances=[part.variance[place] for part, place in parts],
            df=np.concatenate([part.df[place] for part, place in parts]),
        )

    def _of_cells(self, cells: SmallCells, statistic: Statistic, component: int) -> Floats:
        """Give the most degrees of freedom that the PSUs allow to small cells, or to their sums."""
        terms = domains_behind(statistic, component)
        limits = [cells.most_df(term) for term in terms]
        if terms[0].coefficients is None:
            return limits[0]
        if np.isinf(np.concatenate(limits)).all():
            return np.full(statistic.domains.count, np.inf)
        variances = [self.quietly(term.statistic).variance[term.place] for term in terms]
        return pooled_df(
            [term.matrix for term in terms],
            variance=np.concatenate(variances),
            df=np.concatenate(limits),
        )


def place_of(statistic: Statistic, chosen: Flags) -> str:
    """Name some of a statistic's estimates, for a message."""
    components = zip(statistic.components, chosen, strict=True)
    names = dict.fromkeys(each.variable for each, flags in components if flags.any())
    return f"for {listing(names)} in {statistic.domains.name(chosen.any(axis=0))}"
