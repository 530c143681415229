"""Reading strata and PSUs, and dealing with strata that have only one PSU."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Codes, Flags, Floats, compress, cross, group_sums, per_group
from ..errors import SurveyError, collect_warnings, listing
from ..inputs.labels import Labels
from ..inputs.table import Table
from ..replicates.halves import adjacent_pairs
from ..strata import Strata
from .base import Outline, carrying

LONELY = ("error", "certain", "center", "collapse")


@dataclass(frozen=True, eq=False)
class Stratification:
    """Strata as the user declared them."""

    table: Table
    labels: Labels  # of the rows that carry weight
    strata: Strata
    has_psus: bool

    @classmethod
    def read(
        cls,
        table: Table,
        positive: Flags | None,
        *,
        strata: Any,
        psu: Any,
        fpc: Any,
        psu_count: Any = None,
    ) -> Stratification:
        """A PSU whose rows all have zero weight still counts. Without `psu`, each row is one."""
        if positive is not None:
            placed = _in_weighted_strata(table, positive, strata, psu)
            table, positive = table.where(placed), positive[placed]
        labels = table.strata(strata)
        if psu is None:
            row_psu, stratum = np.arange(len(table)), labels.codes
        else:
            ids = table.key(psu)
            row_psu, stratum, _ = cross(labels.codes, labels.count, ids.codes, ids.count)
        sizes = np.bincount(stratum, minlength=labels.count)
        if psu_count is not None:
            stated = read_counts(table, psu_count, labels, "stratum", sizes, "PSUs").astype(np.intp)
            stratum = np.append(stratum, np.repeat(np.arange(labels.count), stated - sizes))
            sizes = stated
        fraction = np.zeros(labels.count)
        if fpc is not None:
            fraction = sizes / read_counts(
                table, fpc, labels, "stratum", sizes, "PSUs", whole=False
            )
        if positive is not None:
            row_psu, labels = row_psu[positive], Labels(labels.codes[positive], labels.levels)
        declared = Strata(row_psu, stratum, sizes, fraction, np.zeros(labels.count, dtype=bool))
        return cls(carrying(table, positive), labels, declared, psu is not None)

    @property
    def lonely(self) -> Flags:
        return (self.strata.sizes == 1) & (self.strata.fraction < 1)

    def base_weights(self) -> Floats:
        """N_h / n_h."""
        return 1 / self.strata.fraction[self.labels.codes]

    def order(self) -> Codes:
        """Rank the PSUs in a way that does not depend on the order of the rows."""
        psus = len(self.strata.stratum)
        if self.has_psus:
            return np.arange(psus)
        return per_group(self.table.content_order(), self.strata.psu, psus, empty=psus)

    def resolved(self, treatment: str, grouped: Flags | None = None) -> Strata:
        """Treat the strata with one PSU, apart from those that are already `grouped`."""
        strata = self.strata
        free = np.ones(strata.count, dtype=bool) if grouped is None else ~grouped
        lonely = self.lonely & free
        if not lonely.any():
            return strata
        if treatment == "certain":
            return replace(strata, fraction=np.where(lonely, 1, strata.fraction))
        others = np.flatnonzero(free & ~lonely & (strata.fraction < 1))
        if treatment == "center" and len(strata.stratum) > 1:
            return replace(strata, centered=lonely)
        if treatment == "collapse" and lonely.sum() + len(others) > 1:
            return _merged(strata, np.flatnonzero(lonely), others)
        raise SurveyError(
            f"These strata have only one PSU, so their variance cannot be estimated: "
            f"{self.labels.names(lonely)}. Declare the design with lonely_psu='certain' (they add "
            "no variance), 'center' (compare each with the grand mean) or 'collapse' (join "
            "neighbours), or pair them with collapse() and replicate(groups=...)."
        )

    def outline(self) -> Outline:
        strata = self.strata
        stratum = strata.stratum[strata.psu]
        certain = (strata.fraction == 1)[stratum]
        return Outline(
            groups=self.labels,
            stratum=stratum,
            psu=strata.psu,
            certain_psu=certain,
            strata=strata.count,
            psus=len(strata.stratum),
        )


def _in_weighted_strata(table: Table, positive: Flags, strata: Any, psu: Any) -> Flags:
    """Mark the rows that carry weight, and others that have a PSU in a stratum with weight."""
    keys = [*table.names(strata), *table.names(psu)]
    placed = positive | np.all([table.labels(name).codes >= 0 for name in keys], axis=0)
    with collect_warnings():  # the labels are read again
        codes = table.where(placed).strata(strata).codes
    placed[placed] = np.bincount(codes, positive[placed])[codes] > 0
    return placed


def _merged(strata: Strata, lonely: Codes, others: Codes) -> Strata:
    """Pair the lonely strata in sorted order. A single one joins its nearest neighbour."""
    target = np.arange(strata.count)
    if len(lonely) > 1:
        target[lonely] = lonely[2 * adjacent_pairs(len(lonely))]
    else:
        target[lonely] = others[np.argmin(np.abs(others - lonely[0]))]
    target, kept = compress(target, strata.count)
    sizes = np.bincount(target[strata.stratum])
    with np.errstate(divide="ignore"):
        fraction = sizes / group_sums(strata.sizes / strata.fraction, target, len(kept))
    centered = per_group(strata.centered, target, len(kept))
    return Strata(strata.psu, target[strata.stratum], sizes, fraction, centered)


def read_counts(
    table: Table, name: Any, groups: Labels, kind: str, least: Codes, of: str, whole: bool = True
) -> Floats:
    """Read a count for each group, which must be at least the number that is in the sample."""
    counts = table.constant(name, table.amounts(name), groups, kind)
    if (short := counts < least).any():
        raise SurveyError(
            f"{table.title(name)} is below the number of sampled {of} in {kind} "
            f"{groups.names(short)}: it has {listing(counts[short])} where the sample has "
            f"{listing(least[short])}. Give counts of {of}, not sampling fractions."
        )
    if whole and (counts % 1 != 0).any():
        raise SurveyError(
            f"{table.title(name)} has {listing(counts[counts % 1 != 0])}. Give whole numbers."
        )
    return counts
