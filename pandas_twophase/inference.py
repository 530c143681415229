"""Joins any statistic to any variance method, and gives the standard errors and intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .arrays import Codes, Flags, Floats, divide, per_group
from .errors import SurveyError, between, listing, warn
from .estimators.base import IntervalContext, Statistic
from .replicates.adjusted import Chain
from .replicates.base import Replicates, Rows
from .results import Figures
from .variance.replication import replicate_variances
from .variance.scores import DOUBT, Linearised, Membership, Scores, Variance

Method = Linearised | Replicates


@dataclass(frozen=True)
class Reporting:
    """What the user asked to have reported."""

    level: float = 0.95
    df: float | None = None
    deff: bool | str = False
    terms: tuple[str, ...] = ()  # further components of the variance

    def __post_init__(self) -> None:
        between("level", self.level, 0, 1)
        if self.df is not None:
            between("df", self.df, 0, np.inf)
        if np.ndim(self.deff) or self.deff not in (True, False, "replace"):
            raise SurveyError(f"deff={self.deff!r} must be True, False or 'replace'.")


class Inference:
    """One statistic, ready to be put to each method in turn."""

    def __init__(self, statistic: Statistic, calibration: Chain | None, asked: Reporting) -> None:
        self._statistic, self._asked = statistic, asked
        domains, components = statistic.domains, statistic.components
        # Components without missing values share their rows, which are then counted only once.
        self._shared = {
            id(each.codes): Membership(each.codes, domains.count, domains.baseline)
            for each in components
        }
        self._members = [self._shared[id(each.codes)] for each in components]
        self._calibration = calibration
        self._rows = self._for_each(lambda m: np.bincount(m.codes, minlength=m.count + 1)[:-1])

    def _for_each(self, compute: Callable[[Membership], Any]) -> Any:
        results = {key: compute(member) for key, member in self._shared.items()}
        return np.array([results[id(member.codes)] for member in self._members])

    def _scores(self, component: int) -> Scores:
        statistic, member = self._statistic, self._members[component]
        reads = statistic.components[component].reads
        influence = partial(statistic.influence, component)

        def extends() -> bool:
            # A missing outcome narrows the domain in a way that no frame knows.
            return member.codes is statistic.domains.codes and statistic.extends()

        return Scores(statistic.weights, member, influence, extends, reads, self._calibration)

    def _variances(self, method: Method) -> list[Variance]:
        if not self._statistic.domains.count:
            return [Variance(np.empty(0), np.nan)] * len(self._members)
        if isinstance(method, Linearised):
            return [method.variance(self._scores(place)) for place in range(len(self._members))]
        if method.recipe.caution:
            warn(method.recipe.caution)
        return replicate_variances(method.recipe, self._statistic.changes(method), self._members)

    @np.errstate(all="ignore")  # undefined values become NaN, and the warnings below say why
    def figures(self, name: str, method: Method) -> Figures:
        statistic, asked, member = self._statistic, self._asked, self._members[0]
        variances = self._variances(method)
        estimate, rows = member.contrast(statistic.estimate), member.pool(self._rows)
        variance = np.array([each.total for each in variances])
        unknown = self._unknown(name, method, variance, estimate)
        variance[unknown] = np.nan
        if (negative := variance < 0).any():
            remedy = " method='kott_conservative' is never negative." * (name == "kott")
            warn(f"The {name} variance is negative {self._place(negative)}, so se is NaN.{remedy}")

        if DOUBT in variances[0].parts:
            self._warn_of_model(
                np.where(unknown, np.nan, [each.parts[DOUBT] for each in variances])
            )

        freedom = self._degrees_of_freedom(method, variances)
        critical = special.stdtrit(freedom, 0.5 + asked.level / 2)
        se = np.sqrt(variance)
        direct = isinstance(method, Replicates) and method.recipe.direct_quantiles
        context = IntervalContext(asked.level, critical, freedom, rows, direct)
        interval = statistic.interval(estimate, se, np.where(se == 0, 0, critical * se), context)
        # Woodruff's interval changes the scale, and the variance's parts keep their shares.
        rescale = np.where(negative | (interval.se == se), 1, divide(interval.se**2, variance, 0))
        parts = {
            part: np.array([each.parts.get(part, each.total * np.nan) for each in variances])
            for part in ("var_phase1", "var_phase2", *asked.terms)
        }
        figures = {
            "estimate": estimate,
            "se": interval.se,
            "variance": variance * rescale,
            "cv": divide(interval.se, np.abs(estimate)),
            "ci_low": interval.low,
            "ci_high": interval.high,
            "df": freedom,
            "n": rows,
            **{part: values * rescale for part, values in parts.items()},
            **interval.extra,
        }
        if asked.deff:
            figures["deff"] = divide(variance, self._simple_random_variance())
        return figures

    def _place(self, chosen: Flags) -> str:
        components = zip(self._statistic.components, chosen, strict=True)
        names = dict.fromkeys(each.variable for each, flags in components if flags.any())
        return f"for {listing(names)} in {self._statistic.domains.name(chosen.any(axis=0))}"

    def _warn_of_model(self, factors: Floats) -> None:
        if (doubted := ~np.isnan(factors)).any():
            worst = factors[doubted][np.argmax(np.abs(np.log(factors[doubted])))]
            warn(
                f"The residuals contradict the hybrid's working model {self._place(doubted)}: "
                "their spread changes with size, or they share PSU effects. "
                f"method='hybrid_robust' allows for both, and gives up to {worst:.2f} times this "
                "se. diagnose() shows the fit."
            )

    def _unknown(self, name: str, method: Method, variance: Floats, estimate: Floats) -> Flags:
        """Mark the variances about which the sample says nothing, and warn of those that matter."""
        member = self._members[0]
        empty = (member.pool(1 * (self._rows == 0)) > 0) | np.isnan(estimate)
        reported = ~empty & (np.arange(member.count) != member.baseline)
        undefined = reported & ~np.isfinite(variance)
        if undefined.any() and isinstance(method, Replicates):
            cause = method.why_undefined() or "a denominator is zero or a model has no solution"
            warn(
                f"The {self._statistic.name} is undefined in some {name} replicates "
                f"{self._place(undefined)}, so se is NaN: there, {cause}. Fay's method keeps every "
                "row in every replicate: use replicate('fay'), or merge small groups."
            )
        lone = self._for_each(lambda m: ~_varies(method.signature, m.codes, m.count))
        lone = member.pool(1 * lone) > 0
        zero = variance <= (1e-12 * estimate) ** 2
        if self._statistic.is_total:
            lone &= zero
        if isinstance(method, Linearised) and (free := method.free_rows()) is not None:
            drawn = self._for_each(lambda m: np.bincount(m.codes, free, m.count + 1)[:-1])
            lone |= (member.pool(drawn) == 0) & zero
        if (blind := lone & reported & ~undefined).any():
            warn(
                f"se is NaN {self._place(blind)}: its rows lie in one PSU or half sample, or "
                "were all certain, so "
                f"{name} cannot see how they vary. Merge it with another domain."
            )
        return empty | lone | undefined

    def _degrees_of_freedom(self, method: Method, variances: list[Variance]) -> Floats:
        freedom = np.empty(self._rows.shape)
        for row, variance in zip(freedom, variances, strict=True):
            row[:] = variance.degrees_of_freedom if self._asked.df is None else self._asked.df
        if self._asked.df is None and (isinstance(method, Replicates) or method.counts_psus):
            spent = self._statistic.parameters() - 1
            if ((freedom > 0) & (freedom <= spent)).any():
                warn(
                    "The model has more terms than the design has degrees of freedom, so its "
                    "intervals and p-values are NaN. Use fewer terms, or set df=."
                )
            freedom -= spent
        return np.maximum(freedom, 0)

    def _simple_random_variance(self) -> Floats:
        replace = self._asked.deff == "replace"
        places = range(len(self._members))
        variance = np.array([self._scores(k).simple_random_variance(replace) for k in places])
        if not replace and self._statistic.weights.mean() <= 1 + 1e-9:
            warn(
                "deff is NaN, because the weights add up to no more than the number of rows and "
                "so give no population size. Use deff='replace'."
            )
        return variance


def _varies(signature: Callable[[Rows], Floats], codes: Codes, count: int) -> Flags:
    """Mark the domains whose rows have several signatures. The first rows usually settle it."""
    varies = np.zeros(count + 1, dtype=bool)
    varies[count] = True
    rows: Rows = slice(20_000)
    for _ in range(2):
        values, groups = signature(rows), codes[rows]
        differs = np.abs(values - per_group(values, groups, count + 1)[groups]) > 1e-7
        varies[groups[differs]] = True
        if varies.all() or len(groups) == len(codes):
            break
        rows = np.flatnonzero(~varies[codes])
    return varies[:count]
