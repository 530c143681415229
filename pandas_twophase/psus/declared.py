"""The PSUs of a declared design, and the degrees of freedom that they give each domain.

`VarianceStrata` says which PSUs a variance method compares. `Centring` works out the model of
clustering.py for those comparisons. `DeclaredPsus` applies both to the rows of each domain.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import (
    Codes,
    DomainValues,
    Flags,
    Floats,
    Rows,
    adder,
    are_many_pairs,
    cross,
    diagonal,
    divide,
    group_sums,
    per_group,
    quadratic_forms,
)
from ..resources import Latest
from .clustering import (
    Clustering,
    DomainDf,
    DomainRows,
    Part,
    df_of_model,
    whole_if_nearly,
    working_shares,
)
from .strata import LaterStage, Strata

_FIRST_ROWS = 20_000
_WHOLE = 1 - 1e-6  # a leverage of one, but for rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceStrata:
    """The strata within which a variance method compares its PSUs."""

    stratum: Codes  # of each PSU
    declared: Codes  # each PSU's stratum before any strata were cut into halves
    half: Codes  # −1 or 1 where two halves of a stratum are compared, and else 0
    label: Codes  # each PSU's code, shared by PSUs that always move together, as in a half sample
    rank: Codes  # the number of independent contrasts in each stratum
    self_representing: Flags  # strata that are the inside of one certain PSU
    # Whether a PSU without rows is a true zero, and so counts in the whole sample's df.
    counts_empty_psus: bool = False
    # Each PSU's relative 1 − π, where π differs within a stratum. It scales the PSU's variance.
    uncertainty: Floats | None = None

    @classmethod
    def of_totals(
        cls, stratum: Codes, coefficient: Floats, self_representing: Flags | None = None
    ) -> VarianceStrata:
        """Describe Σ_h coefficient × Σ (t − t̄_h)². A stratum's only PSU is compared with zero."""
        sizes = np.bincount(stratum, minlength=len(coefficient))
        return cls(
            stratum=stratum,
            declared=stratum,
            half=np.zeros(len(stratum), np.intp),
            label=np.arange(len(stratum)),
            rank=np.where(coefficient > 0, np.maximum(sizes - 1, 1), 0),
            self_representing=np.zeros(len(sizes), bool)
            if self_representing is None
            else self_representing,
        )

    @classmethod
    def of(cls, strata: Strata, self_representing: Flags | None = None) -> VarianceStrata:
        """Describe the usual variance, whose coefficient is (1 − f_h) n_h / (n_h − 1)."""
        coefficient = (1 - strata.fraction) * np.where(strata.centered, 1, strata.inflation)
        plain = cls.of_totals(strata.stratum, coefficient, self_representing)
        return plain if strata.chances is None else replace(plain, uncertainty=strata.uncertainty)

    def with_halves(self, psus: Codes, group: Codes, coefficient: Floats) -> VarianceStrata:
        """Put some PSUs in groups that each give one contrast, between their two halves."""
        count, groups = len(self.rank), int(group.max(initial=-1)) + 1
        stratum, half, label = self.stratum.copy(), self.half.copy(), self.label.copy()
        certain = np.bincount(group, self.self_representing[stratum[psus]], groups) > 0
        stratum[psus], half[psus] = count + group, np.where(coefficient < 0, -1, 1)
        label[psus] = label.max(initial=0) + 1 + 2 * group + (coefficient < 0)
        return replace(
            self,
            stratum=stratum,
            half=half,
            label=label,
            rank=np.append(self.rank, np.ones(groups, dtype=np.intp)),
            self_representing=np.append(self.self_representing, certain),
        )

    def with_units(self, inside: VarianceStrata) -> VarianceStrata:
        """Add the units of self-representing PSUs, numbered after the PSUs."""
        uncertainty = self.uncertainty
        if uncertainty is not None:
            uncertainty = np.append(uncertainty, np.ones(len(inside.stratum)))
        return replace(
            self,
            uncertainty=uncertainty,
            stratum=np.append(self.stratum, len(self.rank) + inside.stratum),
            declared=np.append(self.declared, len(self.rank) + inside.declared),
            half=np.append(self.half, inside.half),
            label=np.append(self.label, self.label.max(initial=0) + 1 + inside.label),
            rank=np.append(self.rank, inside.rank),
            self_representing=np.append(self.self_representing, np.ones(len(inside.rank), bool)),
        )

    @cached_property
    def lonely(self) -> Flags:
        """Mark the PSUs that are alone in their strata, and yet add to the variance."""
        alone = np.bincount(self.stratum, minlength=len(self.rank)) == 1
        return (alone & (self.rank > 0))[self.stratum] & (self.half == 0)

    def counted(self, self_representing: bool) -> Flags:
        """Mark the PSUs that add to the variance, in the self-representing strata or the others."""
        return ((self.rank > 0) & (self.self_representing == self_representing))[self.stratum]

    def contrasts(self, table: DomainValues) -> Floats:
        """Count each column's contrasts, from the PSUs in which it has values."""
        psus = table.with_values(np.ones(len(table.row))).sum_by(self.stratum, len(self.rank))
        return group_sums(np.minimum(psus.value, self.rank[psus.row]), psus.column, psus.width)


@dataclass(frozen=True, eq=False, kw_only=True)
class Centring:
    """The matrix M of the working model in clustering.py, for PSUs whose strata are known.

    M is block diagonal, with a block for each stratum. The block is I − l l′ where the PSUs are
    compared with their mean, and l l′ where one half of them is compared with the other. In both
    cases l has a length of 1, and the block is diag(`diagonal`) + `sign` × l l′. So every trace is
    a sum over the PSUs, and no PSUs × PSUs matrix is formed.

    Each field has one entry for each PSU.
    """

    stratum: Codes  # of each PSU
    diagonal: Floats
    loading: Floats  # l
    sign: Floats
    declared: Codes  # the stratum as declared; a variance method may regroup the PSUs
    copies: Floats  # the number of identical PSUs that the entry stands for
    spread: Floats  # the PSU's relative standard deviation, which is near 0 if it is nearly certain

    @classmethod
    def of(
        cls,
        *,
        stratum: Codes,
        declared: Codes,
        half: Codes,
        lonely: Flags,
        copies: Floats,
        uncertainty: Floats | None = None,
    ) -> Centring:
        """Build M. `half` is −1 or 1 in a stratum of two halves, and otherwise 0."""
        # Lonely PSUs are compared with the mean of all, much as if they were one stratum.
        stratum = np.where(lonely, stratum.max(initial=0) + 1, stratum)
        halves = 3 * stratum + half + 1
        loading = divide(np.where(half, half, 1), np.round(np.bincount(halves, copies))[halves], 0)
        spread = np.ones(len(stratum)) if uncertainty is None else np.sqrt(uncertainty)
        loading *= np.where(half, 1, spread)
        loading *= divide(1, np.sqrt(np.bincount(stratum, copies * loading**2)), 0)[stratum]
        # A stratum's only PSU is compared with zero.
        loading[(half == 0) & (np.bincount(stratum, copies)[stratum] < 1.5)] = 0
        return cls(
            stratum=stratum,
            diagonal=np.where(half, 0.0, 1.0),
            loading=loading,
            sign=np.where(half, 1.0, -1.0),
            declared=declared,
            copies=copies,
            spread=spread,
        )

    @cached_property
    def _sizes(self) -> Floats:
        """The number of PSUs in each declared stratum."""
        return np.round(np.bincount(self.declared, self.copies))

    def shares(self, fractions: DomainValues, amounts: Floats) -> DomainValues:
        """Give x from the PSUs' fractions in each domain, and their amounts of its weight."""
        psu, domain, fraction = fractions.row, fractions.column, fractions.value
        copies, stratum = self.copies[psu], self.declared[psu]

        def in_domain(values: Floats) -> Floats:
            return group_sums(copies * values, domain, fractions.width)[domain]

        cell = cross(stratum, len(self._sizes), domain, fractions.width)[0]
        others = self._sizes[stratum] - 1
        in_others = np.bincount(cell, copies * fraction)[cell] - fraction
        x = working_shares(
            fraction=fraction,
            of_others=np.where(others > 0, divide(in_others, others), fraction),
            sum_of_fractions=in_domain(fraction),
            share=divide(amounts, in_domain(amounts), 0),
        )
        return fractions.with_values(divide(x, in_domain(x), 0) * self.spread[psu])

    def df(self, shares: DomainValues, centered: bool) -> Floats:
        """Give each domain's degrees of freedom from its x. `centered` is true of a mean."""
        return df_of_model(**self._traces(shares, centered))

    def variance_shares(self, fractions: DomainValues) -> DomainValues:
        """Share a domain's variance among its PSUs, as x² scaled so that tr(M diag(x²)) is 1."""
        squares = fractions.with_values((fractions.value * self.spread[fractions.row]) ** 2)
        trace = squares.total(self.copies * (self.diagonal + self.sign * self.loading**2))
        return squares.with_values(divide(squares.value, trace[squares.column], 0))

    def satterthwaite(self, of_parts: Sequence[DomainValues], parts: Sequence[Part]) -> Floats:
        """Give ν for independent PSUs, whose variances v are ``shares @ variances``.

        Each part has its PSUs × domains shares, and its domains × estimates variances. tr(M Σ) is
        linear in v, and tr((M Σ)²) is a sum of squares: one for each PSU, and one for each stratum.
        """
        shares = sparse.csc_array(
            sparse.hstack([each.to_sparse(len(self.stratum)) for each in of_parts])
        )
        variances = sparse.csc_array(sparse.vstack([each for _, each in parts]))
        squared = self.loading**2
        expected = (self.copies * (self.diagonal + self.sign * squared)) @ shares @ variances
        strata = adder(self.stratum, int(self.stratum.max()) + 1, self.copies * squared)
        lines = sparse.csc_array(sparse.vstack([shares, strata @ shares]))
        of_psus = self.copies * self.diagonal * (1 + 2 * self.sign * squared)
        coefficient = np.append(of_psus, np.ones(strata.shape[0]))
        if are_many_pairs(variances):
            products = lines.T @ diagonal(coefficient) @ lines
            square = quadratic_forms(products.toarray(), variances)
        else:
            square = coefficient @ (lines @ variances).power(2)
        return whole_if_nearly(divide(expected**2, square, 0))

    def contributions(self, totals: DomainValues) -> tuple[Floats, Floats]:
        """Sum the squares, and the fourth powers, of the PSUs' deviations within their strata."""
        copies, count = self.copies[totals.row], totals.width
        cell, stratum, domain = cross(
            self.declared[totals.row], len(self._sizes), totals.column, count
        )
        mean = np.bincount(cell, copies * totals.value) / self._sizes[stratum]
        absent = self._sizes[stratum] - np.bincount(cell, copies)
        squares, fourths = (
            np.bincount(cell, copies * (totals.value - mean[cell]) ** k) + absent * mean**k
            for k in (2, 4)
        )
        return group_sums(squares, domain, count), group_sums(fourths, domain, count)

    def _traces(self, shares: DomainValues, centered: bool) -> dict[str, Floats]:
        """Give the three traces that `df_of_model` takes, for each domain.

        Σ is written as diag(x²) − u x′ − x u′, where u = x² − (Σ x²) x / 2 for a mean and 0 for a
        total.
        """
        x, psu, domain, count = shares.value, shares.row, shares.column, shares.width
        cell, _, of_cell = cross(self.stratum[psu], int(self.stratum.max()) + 1, domain, count)
        diagonal, loading = self.diagonal[psu], self.loading[psu]
        sign, copies, x_squared = self.sign[psu], self.copies[psu], x**2

        def add(values: Floats) -> Floats:
            return group_sums(copies * values, domain, count)

        def times_m(values: Floats) -> Floats:
            along_l = np.bincount(cell, copies * loading * values)[cell]
            return diagonal * values + sign * loading * along_l

        expected = true = add((diagonal + sign * loading**2) * x_squared)
        square = add(diagonal * (1 + 2 * sign * loading**2) * x_squared**2)
        square += group_sums(
            np.bincount(cell, copies * loading**2 * x_squared) ** 2, of_cell, count
        )
        if centered:
            u = x_squared - add(x_squared)[domain] * x / 2
            m_x, m_u = times_m(x), times_m(u)
            x_m_u = add(x * m_u)
            expected = true - 2 * x_m_u
            square += 2 * (x_m_u**2 + add(x * m_x) * add(u * m_u)) - 4 * add(m_x * x_squared * m_u)
        return {"expected": expected, "true": true, "square": square}


@dataclass(frozen=True, eq=False)
class PsuCells:
    """The combinations of a PSU and a domain that have rows."""

    of_rows: Codes  # each row's cell
    psu: Codes  # of each cell
    domain: Codes  # of each cell
    _totals: Latest[Floats] = field(default_factory=Latest, init=False)

    def weights(self, weights: Floats) -> Floats:
        """Add up the rows' weights in each cell."""
        return self._totals.of(lambda: group_sums(weights, self.of_rows, len(self.psu)), weights)


@dataclass(frozen=True, eq=False)
class DeclaredPsus(Clustering):
    """The `Clustering` of a design whose PSUs and strata are known."""

    psu: Codes  # of each row
    strata: VarianceStrata
    _latest: Latest[PsuCells] = field(default_factory=Latest, init=False)

    @classmethod
    def of(cls, strata: Strata) -> DeclaredPsus:
        return cls(strata.psu, VarianceStrata.of(strata))

    @cached_property
    def has_self_representing(self) -> bool:
        return bool(self.strata.counted(self_representing=True).any())

    def on(self, rows: Codes) -> Clustering:
        return DeclaredPsus(self.psu[rows], self.strata)

    def with_units(self, rows: Codes, unit: Codes, units: VarianceStrata) -> DeclaredPsus:
        """Assign the `rows` of self-representing PSUs to their units, which then act as PSUs."""
        psu = self.psu.copy()
        psu[rows] = len(self.strata.stratum) + unit
        return DeclaredPsus(psu, self.strata.with_units(units))

    def with_stage(self, stage: LaterStage) -> Clustering:
        strata, certain = stage.strata, stage.self_representing
        if certain is None or not certain.any():
            return self
        rows = np.flatnonzero(certain[strata.stratum[strata.psu]])
        inside = replace(strata, fraction=np.where(certain, strata.fraction, 1))
        return self.with_units(rows, strata.psu[rows], VarianceStrata.of(inside))

    def in_one_psu(self, domains: DomainRows) -> Flags:
        varies = np.zeros(domains.count + 1, dtype=bool)
        varies[domains.count] = True
        # Most domains show in the first rows that they lie in several PSUs, which spares the rest.
        rows: Rows = slice(_FIRST_ROWS)
        for _ in range(2):
            labels, codes = self.strata.label[self.psu[rows]], domains.codes[rows]
            varies[codes[labels != per_group(labels, codes, domains.count + 1)[codes]]] = True
            if varies.all() or len(codes) == len(domains.codes):
                break
            rows = np.flatnonzero(~varies[domains.codes])
        return ~varies[:-1]

    def cells(self, domains: Codes) -> PsuCells:
        """Cross the PSUs with each row's domain. Replicates and degrees of freedom both need it."""

        def crossed() -> PsuCells:
            bins = int(domains.max(initial=0)) + 1
            return PsuCells(*cross(self.psu, len(self.strata.stratum), domains, bins))

        return self._latest.of(crossed, domains)

    def _weights(self, domains: DomainRows) -> DomainValues:
        """Give the PSUs × domains table of the rows' parts in the estimates."""
        cells = self.cells(domains.codes)
        sums = np.abs(cells.weights(domains.parts))
        table = DomainValues(cells.psu, cells.domain, sums, domains.count)
        return table.where(cells.domain < domains.count)

    def _fractions(self, domains: DomainRows) -> tuple[DomainValues, Floats]:
        """Give the fraction of each PSU's weight that lies in each domain, and its part there."""
        cells = self.cells(domains.codes)
        weights, parts = (np.abs(cells.weights(each)) for each in (domains.weights, domains.parts))
        fractions = divide(weights, np.bincount(cells.psu, weights)[cells.psu], 0)
        table = DomainValues(cells.psu, cells.domain, fractions, domains.count)
        inside = cells.domain < domains.count
        return table.where(inside), parts[inside]

    def effective_psus(self, domains: DomainRows) -> Floats:
        table, ones = self._weights(domains), np.ones(len(self.strata.stratum))
        return divide(table.total(ones) ** 2, table.squares(ones))

    def share_sampled(self, domains: DomainRows) -> Floats:
        table, sampled = self._weights(domains), self.strata.rank[self.strata.stratum] > 0
        return divide(table.total(sampled), table.total(np.ones(len(sampled))), 1)

    def heavy_psus(self, rows: Codes, leverage: Floats) -> Iterator[Codes]:
        labels = self.strata.label[self.psu[rows]]
        heavy = np.flatnonzero(np.bincount(labels, leverage) > _WHOLE)
        return (np.flatnonzero(labels == label) for label in heavy)

    def design_contrasts(self, self_representing: bool) -> float:
        strata = self.strata
        used = np.bincount(strata.stratum, strata.counted(self_representing), len(strata.rank)) > 0
        return float(strata.rank[used].sum())

    def _by_label(self, table: DomainValues) -> tuple[DomainValues, Codes]:
        """Merge the PSUs that cannot be told apart. Also gives each label's stratum."""
        label = self.strata.label
        count = int(label.max(initial=0)) + 1
        return table.sum_by(label, count), per_group(self.strata.stratum, label, count)

    def in_two_psus(self, domains: DomainRows) -> Floats:
        # A row of a certain PSU was not drawn with it, so it counts as a PSU of its own.
        drawn = self.strata.counted(self_representing=False)
        table = self._weights(domains)
        table = self._by_label(table.where(drawn[table.row]))[0]
        psus = np.bincount(table.column, minlength=table.width)
        psus = psus + np.bincount(domains.codes, ~drawn[self.psu], domains.count + 1)[:-1]
        return np.where(psus <= 2, group_sums(table.value, table.column, table.width), 0)

    def _union(self, parts: Sequence[Part]) -> DomainValues:
        """Give the PSUs × estimates table of the PSUs that each estimate has rows in."""
        tables = [self._weights(rows) for rows, _ in parts]
        tables = [table.with_values(np.ones(len(table.row))) for table in tables]
        pairs = zip(tables, parts, strict=True)
        psus = len(self.strata.stratum)
        return DomainValues.from_table(sum(t.to_sparse(psus) @ abs(part[1]) for t, part in pairs))

    def psus_less_strata(self, parts: Sequence[Part] | None = None) -> Floats | float:
        if parts is None:
            return float(len(np.unique(self.strata.label)) - len(np.unique(self.strata.stratum)))
        psus, stratum = self._by_label(self._union(parts))
        strata = psus.sum_by(stratum, len(self.strata.rank))
        counts = [np.bincount(each.column, minlength=each.width) for each in (psus, strata)]
        return (counts[0] - counts[1]).astype(float)

    @cached_property
    def _centring(self) -> Centring:
        strata = self.strata
        return Centring.of(
            stratum=strata.stratum,
            declared=strata.declared,
            half=strata.half,
            lonely=strata.lonely,
            copies=np.ones(len(strata.stratum)),
            uncertainty=strata.uncertainty,
        )

    def contributions(self, domains: DomainRows) -> tuple[Floats, Floats]:
        cells = self.cells(domains.codes)
        totals = DomainValues(cells.psu, cells.domain, cells.weights(domains.parts), domains.count)
        sampled = self.strata.rank[self.strata.stratum[cells.psu]] > 0
        return self._centring.contributions(totals.where(sampled & (cells.domain < domains.count)))

    def df_of_union(self, parts: Sequence[Part]) -> Floats | None:
        sampled, tables = self.strata.rank[self.strata.stratum] > 0, []
        for domains, _ in parts:
            fractions = self._fractions(domains)[0]
            tables.append(self._centring.variance_shares(fractions.where(sampled[fractions.row])))
        return self._centring.satterthwaite(tables, parts)

    def domain_df(self, domains: DomainRows, self_representing: bool = False) -> DomainDf:
        counted = self.strata.counted(self_representing)
        if domains.is_everything and self._is_complete and self.strata.uncertainty is None:
            # The model gives exactly this, after many passes over a sample without clusters.
            contrasts = np.array([self.design_contrasts(self_representing)])
            return DomainDf(contrasts, contrasts)
        fractions, parts = self._fractions(domains)
        contrasts = self.strata.contrasts(fractions.where(counted[fractions.row]))
        if domains.centered:  # a mean's influence values add up to zero, which costs a contrast
            psus = np.bincount(fractions.column, minlength=domains.count)
            contrasts = np.minimum(contrasts, np.maximum(psus - 1, 0))
        shares = self._centring.shares(fractions, parts)
        df = self._centring.df(shares.where(counted[shares.row]), domains.centered)
        return DomainDf(contrasts, np.where(contrasts > 0, df, 0))

    @cached_property
    def _is_complete(self) -> bool:
        """Tell whether no PSU that adds to the variance is lonely, or empty and so uncounted."""
        strata = self.strata
        is_empty = np.bincount(self.psu, minlength=len(strata.stratum)) == 0
        lacks_rows = (is_empty & (strata.rank > 0)[strata.stratum]).any()
        return (strata.counts_empty_psus or not lacks_rows) and not strata.lonely.any()
