"""The collapsed stratum variance, (2.1), and its within-PSU correction, (2.7).

`GroupReader` reads `groups=` and `measure=`: which strata are collapsed together, and their sizes.

Ernst, L. R., Huggins, V. J. and Bailie, D. E. (1986). Two new variance estimation techniques.
Bureau of the Census, report RR-86/14. Groups of any size follow Judkins (1990), section 5.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Codes, Flags, Floats, Groups, compress, per_group
from ...errors import SurveyError, listing, warn
from ...inputs.columns import LabelIndex, Labels
from ...inputs.table import Table
from ...psus.clustering import Clustering
from ...psus.declared import DeclaredPsus
from ...replicates.halves import Contrasts, adjacent_pairs, in_order, judkins_coefficients
from ...variance.influence_values import InfluenceValues
from ...variance.method import LinearisedMethod, VarianceEstimate


@dataclass(frozen=True)
class Collapsed(LinearisedMethod):
    """Σ_g (k_g1 Ŷ_g1 − k_g2 Ŷ_g2)² + Σ (1 − k²) σ̂², on the contrasts of some half samples.

    `shortfall` is each PSU's 1 − k², or None for (2.1) alone. σ̂² treats the rows of a PSU as
    drawn with replacement.
    """

    unit: Codes  # each row's PSU or half of a PSU, as a column of the contrasts
    contrasts: Contrasts
    shortfall: Floats | None = None

    @cached_property
    def _units(self) -> Groups:
        return Groups(self.unit, self.contrasts.matrix.shape[1])

    def variance(self, influence: InfluenceValues) -> VarianceEstimate:
        unit, (groups, units) = self.unit, self.contrasts.matrix.shape
        tables = [each.combined(self.contrasts.matrix) for each in influence.tables(self._units)]
        total, inside = (
            np.concatenate([each.squares(coefficient) for each in tables])
            for coefficient in (np.ones(groups), 1.0 * self.contrasts.self_representing)
        )
        if self.shortfall is not None:
            rows = np.bincount(unit, minlength=units)
            share = self.shortfall * rows / np.maximum(rows - 1, 1)
            total += np.concatenate([e.squares(share[unit], unit) for e in influence.tables()])
        return VarianceEstimate(total, groups, self_representing=inside)

    @cached_property
    def clustering(self) -> Clustering:
        return DeclaredPsus(self.unit, self.contrasts.strata)


def _one_sided(group: Codes, second: Flags) -> Flags:
    """Mark the strata whose group has all its members in one half."""
    return np.bincount(group, second)[group] % np.bincount(group)[group] == 0


@dataclass(frozen=True, eq=False)
class StratumGrouping:
    """The groups into which strata are collapsed. Each array has one entry for each stratum."""

    levels: list[Any]
    group: Codes  # -1 for a stratum in no group
    second: Flags | None = None  # strata in their group's second half; None splits them in order
    measure: Floats | None = None  # the measure of size; None means equal sizes

    def _halves(self, places: Codes) -> tuple[Codes, Flags]:
        """Give the groups and halves of the strata at `places`.

        If leaving out the other strata empties one half of a group, its members are regrouped.
        """
        group, count = self.group[places], int(self.group.max(initial=0)) + 1
        second = in_order(group, places) if self.second is None else self.second[places]
        whole = np.bincount(self.group + 1)[group + 1]
        broken = (np.bincount(group)[group] < whole) & _one_sided(group, second)
        if broken.any() and len(group) > 1:
            warn(
                f"{Labels(places, self.levels).names(places[broken])} were grouped with strata "
                "that have no first-phase variance, and have been regrouped in order. For the best "
                "pairing, leave those certainties out before collapse()."
            )
            if broken.sum() > 1:
                group[broken] = count + adjacent_pairs(int(broken.sum()))
            else:
                others = np.flatnonzero(~broken)
                group[broken] = group[others[np.argmin(np.abs(places[others] - places[broken]))]]
            second = np.where(np.isin(group, group[broken]), in_order(group, places), second)
        return compress(group, count + len(group))[0], second

    def coefficients(self, wanted: Flags) -> tuple[Codes, Codes, Floats]:
        """List the wanted strata with their groups and Judkins's coefficients."""
        places = np.flatnonzero(wanted)
        labels = Labels(places, self.levels)
        group, second = self._halves(places)
        if (alone := _one_sided(group, second)).any():
            raise SurveyError(
                f"{labels.names(places[alone])} cannot be compared with any other stratum. Give "
                "each group a stratum in both halves."
            )
        measure = np.ones(len(places)) if self.measure is None else self.measure[places]
        if (unknown := ~(measure > 0)).any():
            raise SurveyError(
                f"measure= has no positive value for {labels.names(places[unknown])}. Give one "
                "for each stratum, for instance as a column of the groups table."
            )
        return places, group, judkins_coefficients(group, second, measure)


@dataclass(frozen=True, eq=False)
class GroupSource:
    """A table whose rows each lie in one stratum."""

    table: Table
    stratum: Codes


class GroupReader:
    """Finds a value for each stratum in a table of groups, the frame or the sample."""

    def __init__(self, levels: list[Any], column: Any, sources: list[GroupSource]) -> None:
        self.levels, self._column, self._sources = list(levels), column, sources

    def read(self, groups: Any, complete: bool) -> tuple[Codes, Flags | None]:
        """Give each stratum's group and half. `complete` says that every stratum is known."""
        if not isinstance(groups, pd.DataFrame):
            return self._lookup(groups, lambda table: table.labels(groups).codes), None
        if self._column is None:
            raise SurveyError("A table of groups needs strata. Declare the design with strata=.")
        table = Table.read(groups, "groups table")
        key, group = table.key(self._column), table.key("group")
        if key.count < len(table):
            raise SurveyError(
                f"The groups table repeats {key.repeated()}. Give one row for each stratum."
            )
        stratum = LabelIndex(self.levels, "the design").match(key.levels)[key.codes]
        if complete and stratum.min() < 0:
            raise SurveyError(
                f"The groups table has areas that are not in the frame or census: "
                f"{key.names(key.codes[stratum < 0])}. Make it from the same areas."
            )
        # The partner of a sampled stratum counts as a zero even if it has no rows.
        extra = (stratum < 0) & np.isin(group.codes, group.codes[stratum >= 0])
        stratum[extra] = len(self.levels) + np.arange(extra.sum())
        self.levels += [key.levels[code] for code in key.codes[extra]]
        used = stratum >= 0
        self._sources = [GroupSource(table.where(used), stratum[used]), *self._sources]
        second = None
        if "half" in table:
            half = table.key("half")
            if half.count != 2:
                raise SurveyError(f"{table.title('half')} has {listing(half.levels)}. Use 1 and 2.")
            second = per_group(half.codes[used] == 1, stratum[used], len(self.levels))
        return per_group(group.codes[used], stratum[used], len(self.levels), -1), second

    def measure(self, measure: Any, groups: Any) -> Floats | None:
        """Give each stratum's measure of size, or None if `measure` was not given."""
        if measure is None:
            if isinstance(groups, pd.DataFrame) and (name := groups.attrs.get("measure")):
                warn(
                    f"These pairs were chosen with measure={name!r}, so their strata may differ "
                    "greatly in size, and without it the standard error can be many times too "
                    "large. Pass measure= here too: a column that holds each stratum's size, or a "
                    "Series of the sizes, indexed by stratum."
                )
            return None
        if isinstance(measure, Mapping | pd.Series):
            given = dict(measure.items())
            stratum = LabelIndex(self.levels, "the design").match(given)
            table = Table(pd.DataFrame({"measure": list(given.values())}), "call")
            known = stratum >= 0
            return per_group(table.amounts("measure")[known], stratum[known], len(self.levels), -1)
        remedy = "Pass a Series of the strata's own sizes, indexed by stratum."
        return self._lookup(measure, lambda table: table.amounts(measure), remedy)

    def _lookup(self, name: Any, read: Callable[[Table], Any], *remedy: str) -> Any:
        """Read one value for each stratum, from the first source that has the column."""
        source = next((s for s in self._sources if name in s.table), self._sources[-1])
        labels = Labels(source.stratum, self.levels)
        return source.table.constant(name, read(source.table), labels, "stratum", *remedy)
