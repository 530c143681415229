"""What each estimate rests on: its rows, its units and its PSUs.

The degrees of freedom follow one of three rules, which `df=` names:

    "design"     PSUs less strata in the whole design, as R and Stata count
    "domain"     PSUs that have rows of the domain, less strata that have any (Parker et al. 2017)
    "effective"  those of a working model of the domain's PSUs, as in clustering.py

Parker, J. D. and others (2017). National Center for Health Statistics data presentation standards
for proportions. Vital and Health Statistics, 2(175).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse, special

from ..arrays import Codes, DomainValues, Flags, Floats, cross, diagonal, divide, group_sums
from ..inputs.domains import DomainRows, Domains
from ..psus.clustering import Clustering, DomainDf, Part, whole_if_nearly
from ..resources import tracked
from ..statistics.statistic import DecidingGroups, Statistic, Summand, WeakPoints
from .method import VarianceEstimate


def effective_rule(
    between: DomainDf, within: DomainDf | None, share_within: Floats | float
) -> DomainDf:
    """Join the contrasts between PSUs to those within certain ones, by their shares of variance."""
    if within is None:
        return between
    share = np.where(between.contrasts > 0, share_within, 1.0)
    parts = np.array([between.degrees_of_freedom, within.degrees_of_freedom])
    df = _pooled(partial(np.sum, axis=0), np.array([1 - share, share]), parts)
    return DomainDf(between.contrasts + within.contrasts, np.nan_to_num(df))


def pooled_df(matrices: Sequence[Any], *, variance: Floats, df: Floats) -> Floats:
    """Give the degrees of freedom of combinations of independent estimates.

    Each matrix is estimates × combinations. `variance` and `df` are those of the estimates of
    all the matrices in turn.
    """
    table = DomainValues.from_table(sparse.vstack(matrices))
    return _pooled(
        lambda values: group_sums(values, table.column, table.width),
        table.value**2 * np.nan_to_num(variance)[table.row],
        df[table.row],
    )


def effective_rule_of_combination(
    psus: Clustering, parts: Sequence[Part], *, variances: Sequence[Floats], df: Floats
) -> Floats:
    """Carry the `variances` and `df` of each part's domains to their combinations."""
    matrices = [coefficients for _, coefficients in parts]
    pooled = pooled_df(matrices, variance=np.concatenate(variances), df=df)
    # Domains that share their PSUs do not bring separate contrasts.
    brought = [
        diagonal(np.nan_to_num(variance)) @ matrix.power(2)
        for variance, matrix in zip(variances, matrices, strict=True)
    ]
    # Where nothing varies, as with two shares of zero, the domains count alike.
    still = diagonal(1.0 * (np.sum([each.sum(axis=0) for each in brought], axis=0) == 0))
    most = psus.df_of_union(
        [
            (rows, each + abs(matrix) @ still)
            for (rows, matrix), each in zip(parts, brought, strict=True)
        ]
    )
    if most is None:
        most = np.zeros(len(pooled))
        table = DomainValues.from_table(sparse.vstack(matrices))
        np.maximum.at(most, table.column, df[table.row])
    # Domains that were taken whole have no such PSUs, and can still vary through response.
    return np.where(most > 0, np.fmin(pooled, most), np.nan_to_num(pooled))


def _pooled(add: Callable[[Floats], Floats], variance: Floats, df: Floats) -> Floats:
    """Give the degrees of freedom of sums of independent variances. `add` forms those sums.

    They are Satterthwaite's, (Σ v)² / Σ (v² / df), with each variance v multiplied by its own t
    value. A variance on very few degrees of freedom often comes out small by chance, and would
    otherwise be overlooked. Cochran and Cox (1957) weight the parts in the same way.
    """
    distinct, place = np.unique(df, return_inverse=True)  # a t value is slow to find
    weighted = variance * np.nan_to_num(special.stdtrit(distinct, 0.975))[place].reshape(df.shape)
    total, spread = add(weighted), add(divide(weighted**2, df, 0))
    return whole_if_nearly(np.where(total > 0, divide(total**2, spread, np.inf), np.nan))


def with_donors(own: Floats, *, imputed: DomainValues, of_classes: Floats) -> Floats:
    """Give the degrees of freedom of domains in which some values were imputed.

    `own` are those of a domain's respondents. An imputed value rests on the respondents of its
    class, which have `of_classes`. `imputed` is a classes × domains table of the share of each
    domain that was imputed in each class. The reciprocals are averaged by these shares.
    """
    share = imputed.total(np.ones(len(of_classes)))
    of_donors = divide(imputed.squares(1 / np.maximum(of_classes, 1)), share, 0)
    # A domain with one respondent has no contrast of its own, but its donors have.
    return divide(1, (1 - share) / np.where(own > 0, own, 1) + of_donors, np.inf)


def fewest_of_levels(levels: DomainDf, used: sparse.csc_array, df: Floats) -> Floats:
    """For each estimate that rests on a level in very few PSUs, give that level's count.

    `used` is levels × estimates. The other estimates get infinity.
    """
    table = DomainValues.from_table(used)
    own = DomainDf(levels.contrasts[table.row], levels.degrees_of_freedom[table.row])
    short = own.falls_far_short(df.ravel()[table.column]) & (table.value != 0)
    fewest = np.full(df.size, np.inf)
    np.minimum.at(fewest, table.column[short], own.degrees_of_freedom[short])
    return fewest.reshape(df.shape)


_KEPT = 8  # sets of domains, each as long as the sample: more than one estimate rests on


class SampleSupport:
    """The rows, units and PSUs that each estimate rests on."""

    def __init__(self, clustering: Clustering, units: Codes | None) -> None:
        self.clustering, self._units = clustering, units
        # Components without missing values share their rows, which are then examined once.
        latest = lru_cache(_KEPT)
        self._in_one_psu = latest(clustering.in_one_psu)
        self._domain_df = latest(clustering.domain_df)
        self._effective_psus = latest(clustering.effective_psus)
        self._share_sampled = latest(clustering.share_sampled)
        self._units_of = latest(self._present)
        self._weak_points: WeakKeyDictionary[Statistic, WeakPoints] = WeakKeyDictionary()

    def weak_points(self, statistic: Statistic) -> WeakPoints:
        if statistic not in self._weak_points:
            self._weak_points[statistic] = statistic.weak_points(self.clustering)
        return self._weak_points[statistic]

    def _added(self, statistic: Statistic, count: Callable[[Summand], Floats]) -> Floats:
        """Count something in each domain, and add it up over the domains that an estimate uses."""
        totals = np.zeros(statistic.estimate.shape)
        for run in tracked(statistic.alike(), "Estimates"):
            for part in statistic.summands(run.start):
                found, coefficients = count(part).astype(float), part.coefficients
                totals[run] += found if coefficients is None else found @ (coefficients != 0)
        return totals

    def rows(self, statistic: Statistic) -> Codes:
        return self._added(statistic, lambda part: part.component.counted.sizes).astype(np.intp)

    def _present(self, domains: Domains) -> sparse.csc_array:
        """Give the units × domains table of which units have rows in which."""
        assert self._units is not None
        count = int(self._units.max(initial=0)) + 1
        _, unit, domain = cross(self._units, count, domains.codes, domains.count + 1)
        table = DomainValues(unit, domain, np.ones(len(unit)), domains.count)
        return table.where(domain < domains.count).to_sparse(count)

    def units(self, statistic: Statistic) -> Codes | None:
        """Count the distinct units behind each estimate, on a design that has units."""
        if self._units is None:
            return None
        units = np.empty(statistic.estimate.shape, np.intp)
        for run in statistic.alike():
            parts = statistic.summands(run.start)
            table = sum(self._units_of(part.component.counted) @ abs(part.matrix) for part in parts)
            units[run] = np.diff(sparse.csc_array(table).indptr)
        return units

    def empty(self, statistic: Statistic) -> Flags:
        return self._added(statistic, lambda part: part.component.counted.sizes == 0) > 0

    def none_among(self, statistic: Statistic, rows: Flags) -> Flags:
        def count(part: Summand) -> Floats:
            return np.bincount(part.component.counted.codes, rows, part.domains.count + 1)[:-1]

        return self._added(statistic, count) == 0

    def in_one_psu(self, statistic: Statistic, zero_variance: Flags) -> Flags:
        """Mark the estimates whose variance the method cannot see, in whole or in part."""

        def lone(part: Summand, totals: bool) -> Flags:
            own = part.statistic
            if own.is_total != totals:
                return np.zeros(part.domains.count, dtype=bool)
            partly = np.broadcast_to(self.weak_points(own).in_one_psu, own.estimate.shape)
            return self._in_one_psu(part.rows) | partly[part.place]

        found = self._added(statistic, partial(lone, totals=False)) > 0
        found |= self.weak_points(statistic).in_one_psu
        # A total in one PSU is compared with the zeros of the others, if there are any.
        if zero_variance.any():
            found |= zero_variance & (self._added(statistic, partial(lone, totals=True)) > 0)
        return found

    def unseen_share(self, statistic: Statistic, level: float, responses_vary: bool) -> Floats:
        """Give Clopper and Pearson's limit for no case among a domain's effective PSUs.

        Rows that were taken whole can hide no case, unless they stand for nonrespondents too.
        """
        found = np.empty(statistic.estimate.shape)
        for run in statistic.alike():
            rows = statistic.rows(run.start)
            for imputation in statistic.imputations(run.start):
                rows = rows.without(imputation.missing)
            psus = np.fmax(self._effective_psus(rows), 1)
            sampled = 1.0 if responses_vary else self._share_sampled(rows)
            found[run] = sampled * (1 - ((1 - level) / 2) ** (1 / psus))
        return found

    def domain_df(self, rows: DomainRows, variance: VarianceEstimate | None = None) -> DomainDf:
        """Apply the effective rule. `variance` says how much self-representing PSUs add."""
        between, within = self._domain_df(rows), None
        if self.clustering.has_self_representing and not np.isinf(between.contrasts).all():
            within = self._domain_df(rows, self_representing=True)
        share: Floats | float = 0.0
        if variance is not None and variance.self_representing is not None:
            share = np.clip(divide(variance.self_representing, variance.total, 0), 0, 1)
        return effective_rule(between, within, share)

    def effective(
        self, term: Summand, variance: VarianceEstimate, responses_vary: bool
    ) -> DomainDf:
        """Apply the effective rule to the domains of one component."""

        def df_of(rows: DomainRows) -> Floats:
            found = self.domain_df(rows, variance if rows.count == len(variance.total) else None)
            # A domain that was taken whole has no PSUs to count. Its responses still vary.
            if responses_vary and (whole := found.contrasts == 0).any():
                sizes = np.bincount(rows.codes, minlength=rows.count + 1)[:-1]
                return np.where(whole, sizes - 1, found.degrees_of_freedom)
            return found.degrees_of_freedom

        return DomainDf(self.domain_df(term.rows).contrasts, of_respondents(term, df_of))

    def all_have_the_designs_count(self, terms: list[Summand]) -> bool:
        """Tell whether every domain is too wide for its PSUs to be counted."""
        return all(np.isinf(self.domain_df(term.rows).contrasts).all() for term in terms)

    def fewest(self, groups: DecidingGroups, df: Floats) -> Floats:
        return fewest_of_levels(self.domain_df(groups.rows), groups.used, df)


def of_respondents(term: Summand, count: Callable[[DomainRows], Floats]) -> Floats:
    """Give the degrees of freedom by the rule `count`, in which imputed rows are no evidence."""
    rows = term.rows
    df = count(rows)
    # The last step of each column stands for all of its steps, each of which has its own donors.
    columns = {each.step.name: each for each in term.statistic.imputations(term.place)}
    for imputation in columns.values():
        classes = DomainRows(imputation.classes, imputation.step.cells, rows.weights)
        donors = [classes.without(~part.kept(part.step.donors)) for part in imputation.parts]
        step = np.argmax([part.imputes for part in imputation.parts], axis=0)
        ratio = step * classes.count + imputation.classes  # the one that each row is imputed from
        parts, inside = np.abs(rows.parts), rows.codes < rows.count
        shares = divide(parts, np.bincount(rows.codes, parts)[rows.codes], 0)
        imputed = DomainValues(np.arange(len(parts)), rows.codes, shares, rows.count)
        found = with_donors(
            count(rows.without(imputation.missing)),
            imputed=imputed.where(imputation.missing & inside).sum_by(
                ratio, len(donors) * classes.count
            ),
            of_classes=np.concatenate([count(each) for each in donors]),
        )
        df = np.minimum(df, found)
    return df


def domains_behind(statistic: Statistic, component: int) -> list[Summand]:
    """List the domains whose PSUs give a component its degrees of freedom."""
    if statistic.is_ratio:  # it may be a function of several totals
        return [Summand(statistic, component)]
    return [part.wider or part for part in statistic.summands(component)]
