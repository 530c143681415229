"""Reading strata and PSUs, and dealing with strata that have only one PSU."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import (
    Codes,
    Flags,
    Floats,
    compress,
    cross,
    group_sums,
    is_constant,
    per_group,
)
from ..errors import SurveyError, collect_warnings, listing
from ..inputs.columns import Labels
from ..inputs.ids import declared_order, random_keys
from ..inputs.table import Table
from ..psus.strata import Strata
from ..replicates.halves import adjacent_pairs
from .sampling_design import DesignOutline, carrying


@dataclass(frozen=True, eq=False)
class Stratification:
    """The strata and PSUs as the user declared them."""

    table: Table  # the rows that carry weight
    labels: Labels  # the stratum of each of those rows
    strata: Strata
    has_psus: bool  # False if each row is its own PSU
    listed: Table  # every row that counts, also those of zero weight
    listed_psus: Labels  # the PSU of each listed row
    positive: Flags | None  # the listed rows that carry weight, or None if all do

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
        unequal: bool = False,
    ) -> Stratification:
        """Read the strata, the PSUs and the sampling fractions.

        A PSU whose rows all have zero weight still counts. Without `psu`, each row is a PSU.

        With `unequal`, `fpc` may give each PSU its own inclusion probability.
        """
        if positive is not None:
            placed = _in_weighted_strata(table, positive, strata, psu)
            table, positive = table.where(placed), positive[placed]
        labels, rows = table.strata(strata), table.stands_for
        if psu is None:
            row_psu, stratum, names = np.arange(len(table)), labels.codes, []
        else:
            ids = table.key(psu)
            row_psu, stratum, psu_id = cross(labels.codes, labels.count, ids.codes, ids.count)
            names = [
                (labels.levels[h], ids.levels[p])
                for h, p in zip(stratum.tolist(), psu_id.tolist(), strict=True)
            ]
        sizes = np.bincount(stratum, rows if psu is None else None, labels.count).astype(np.intp)
        if psu_count is not None:
            stated = read_counts(table, psu_count, labels, "stratum", sizes, "PSUs").astype(np.intp)
            stratum = np.append(stratum, np.repeat(np.arange(labels.count), stated - sizes))
            sizes = stated
        listed_psus = Labels(row_psu, names)
        declared = Strata(
            row_psu, stratum, sizes, np.zeros(labels.count), np.zeros(labels.count, bool)
        )
        chances = _read_chances(table, fpc, labels, listed_psus) if unequal else None
        if chances is not None:
            declared = _with_chances(declared, chances)
        elif fpc is not None:
            drawn = "rows" if psu is None else "PSUs"
            fraction = read_fractions(table, fpc, labels, kind="stratum", sampled=sizes, of=drawn)
            declared = replace(declared, fraction=fraction)
        if positive is not None:
            declared = replace(declared, psu=row_psu[positive])
            labels = Labels(labels.codes[positive], labels.levels)
        return cls(
            table=carrying(table, positive),
            labels=labels,
            strata=declared,
            has_psus=psu is not None,
            listed=table,
            listed_psus=listed_psus,
            positive=positive,
        )

    @property
    def lonely(self) -> Flags:
        """A mask of the strata that have a single PSU, which was not certain."""
        return (self.strata.sizes == 1) & (self.strata.fraction < 1)

    def base_weights(self) -> Floats:
        """Give each row its stratum's N_h / n_h."""
        if (fraction := self.strata.psu_fraction).min() == 0:
            raise SurveyError("A sampling fraction of 0 gives no weight. Pass weight= as well.")
        return 1 / fraction[self.strata.psu]

    def order(self, columns: list[Any]) -> Codes:
        """Rank the PSUs by their ids or, where each row is one, by the declared `columns`."""
        psus = len(self.strata.stratum)
        if self.has_psus:
            return np.arange(psus)
        return per_group(declared_order(self.table, columns), self.strata.psu, psus, empty=psus)

    def listed_order(self, table: Table, names: Any, ties: Codes) -> Codes:
        """Rank the PSUs as the list was sorted when they were drawn from it, and then by `ties`."""
        if names is None:
            raise SurveyError(
                "Successive differences compare neighbours in the list that the sample was drawn "
                "from. Name the columns that it was sorted by in order=. If the file is still in "
                "that order, number its rows with assign() first."
            )
        psu, count, keys = self.strata.psu, len(self.strata.stratum), []
        for name in table.names(names):
            codes = table.key(name).codes
            if not is_constant(codes, psu, count):
                raise SurveyError(
                    f"{table.title(name)} varies within a PSU, so it cannot give the PSUs' order. "
                    "Give it one value in each."
                )
            keys.append(per_group(codes, psu, count, len(table)))
        return np.argsort(np.lexsort([ties, *keys[::-1]]))

    def random_keys(self, columns: list[Any], weights: Floats, seed: int) -> Codes:
        """Draw the numbers that split each stratum's PSUs at random."""
        strata = self.strata
        sizes = group_sums(weights, strata.psu, len(strata.stratum))
        order = self.order(columns)
        return random_keys(strata.stratum, order=order, sizes=sizes, seed=seed)

    def resolved(self, treatment: str, grouped: Flags | None = None) -> Strata:
        """Apply the `lonely_psu` treatment to strata with one PSU, unless already `grouped`."""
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
        noun = "PSU" if self.has_psus else "row"
        if len(strata.stratum) == 1:
            raise SurveyError(
                f"The sample has only one {noun}, so its variance cannot be estimated. Check the "
                "declaration, or pass lonely_psu='certain' if nothing was left to chance."
            )
        noun += "" if strata.chances is None else " that was not certain"
        raise SurveyError(
            f"These strata have only one {noun}, so their variance cannot be estimated: "
            f"{self.labels.names(np.flatnonzero(lonely))}. Declare the design with "
            "lonely_psu='certain' (they add "
            "no variance), 'center' (compare each with the grand mean) or 'collapse' (join "
            "neighbours). Or pair them on census values, with pairs = census.survey.collapse(...), "
            "and use design.replicate('fay', groups=pairs)."
        )

    def outline(self) -> DesignOutline:
        strata = self.strata
        stratum = strata.stratum[strata.psu]
        certain = (strata.fraction == 1)[stratum]
        return DesignOutline(
            groups=self.labels,
            stratum=self.labels.codes,
            psu=strata.psu,
            certain_psu=certain,
            strata=self.labels.count,
            psus=len(strata.stratum),
        )


def _read_chances(table: Table, fpc: Any, strata: Labels, psus: Labels) -> Floats | None:
    """Read each PSU's inclusion probability, if `fpc` holds ones that vary in a stratum."""
    if fpc is None or isinstance(fpc, Constant) or fpc not in table:
        return None
    given = table.amounts(fpc)
    if given.max() > 1 or is_constant(given, strata.codes, strata.count):
        return None
    chances = table.probabilities(fpc)
    return table.constant(fpc, chances, psus, "PSU") if psus.levels else chances


def _with_chances(strata: Strata, chances: Floats) -> Strata:
    """Give the PSUs their own probabilities. The certain ones leave for one further stratum."""
    certain = chances == 1
    is_mixed = np.bincount(strata.stratum, ~certain) > 0
    stratum = np.where(certain & is_mixed[strata.stratum], strata.count, strata.stratum)
    sizes = np.bincount(stratum)
    fraction = np.bincount(stratum, chances) / sizes
    return Strata(strata.psu, stratum, sizes, fraction, np.zeros(len(sizes), bool), chances)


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
    sizes = np.bincount(target, strata.sizes).astype(np.intp)
    with np.errstate(divide="ignore"):
        fraction = sizes / group_sums(strata.sizes / strata.fraction, target, len(kept))
    centered = per_group(strata.centered, target, len(kept))
    return Strata(strata.psu, target[strata.stratum], sizes, fraction, centered, strata.chances)


@dataclass(frozen=True)
class Constant:
    """One value for every row, where an argument would otherwise name a column.

    Examples
    --------
    >>> import pandas as pd
    >>> import pandas_twophase as tp
    >>> pd.DataFrame({"y": [1, 2, 6]}).survey(fpc=tp.Constant(30)).total("y")["estimate"].item()
    90.0
    """

    value: float


def read_fractions(
    table: Table, fpc: Any, groups: Labels, *, kind: str, sampled: Codes, of: str
) -> Floats:
    """Read each group's sampling fraction, given as such or as its count in the population."""
    if isinstance(fpc, Constant):
        table, fpc = Table(pd.DataFrame({"fpc": [fpc.value] * len(table)}), "call"), "fpc"
    elif isinstance(fpc, Real) and fpc not in table:
        raise SurveyError(
            f"fpc={fpc!r} is not a column. For one number, write tp.Constant({fpc!r})."
        )
    given = table.amounts(fpc)
    if given.max() <= 1:
        return np.maximum(table.constant(fpc, given, groups, kind), 0)
    return sampled / np.maximum(read_counts(table, fpc, groups, kind, sampled, of, whole=False), 1)


def read_counts(
    table: Table, name: Any, groups: Labels, kind: str, least: Codes, of: str, whole: bool = True
) -> Floats:
    """Read a count for each group, which must be at least the number that is in the sample."""
    counts = table.constant(name, table.amounts(name), groups, kind)
    if (short := counts < least).any():
        raise SurveyError(
            f"{table.title(name)} is below the number of sampled {of} in {kind} "
            f"{groups.names(short)}: it has {listing(counts[short])} where the sample has "
            f"{listing(least[short])}. Give counts of {of} throughout."
        )
    if whole and (counts % 1 != 0).any():
        raise SurveyError(
            f"{table.title(name)} has {listing(counts[counts % 1 != 0])}. Give whole numbers."
        )
    return counts
