"""Planning and drawing a one-stage sample within strata: simple random, or in proportion to size.

With S² a stratum's variance and r its response rate, a total from a simple random sample of n of
its N units has the variance

    N² S² (1 / (r n) − 1 / N).

A PPS sample has Hájek's variance, as in planning.py. Each further unit goes to the stratum where it
lowers the variance the most. For a simple random sample that is Neyman's (1934) allocation in whole
numbers, with a stratum taken whole where it would get more than it has.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Floats, divide, group_sums, members, per_group
from ..designs.pps.draw import for_each
from ..designs.selection import Selector, inclusion_probabilities
from ..errors import SurveyError, between, listing, warn, whole_number
from ..inputs.columns import Labels
from ..inputs.table import Table
from ..results import with_all, with_labels
from ..statistics.outcomes import variable_names
from .planning import response_rates, second_phase_variances

_LEAST = 2  # units from each stratum, without which it has no variance estimate


def _sizes(n: Any, strata: Labels) -> Codes:
    """Give each stratum's sample size: the `n` asked for, or all its units if it has fewer."""
    wanted = [whole_number("n", each, 1) for each in for_each("n", n, strata.levels)]
    units = np.bincount(strata.codes)
    if (short := units < wanted).any():
        warn(f"Stratum {strata.names(short)} has fewer than n units, so it is taken whole.")
    return np.minimum(wanted, units)


def _units_with_size(table: Table, size: Any) -> Table:
    """Leave out the units that a PPS sample can never draw, with a warning."""
    if size is None or (drawable := table.amounts(size) > 0).all():
        return table
    if not drawable.any():
        raise SurveyError(f"{table.title(size)} is zero throughout. Give the sizes.")
    warn(
        f"The frame has {np.count_nonzero(~drawable):,} units with a {size!r} of zero. They can "
        "never be drawn, so no estimate covers them. Remove them, or give them a small size."
    )
    return table.where(drawable)


class StratifiedSampler:
    """A frame that is ready to have one-stage samples drawn from it."""

    def __init__(self, table: Table, strata: Any, size: Any, n: Any, **selection: Any) -> None:
        if taken := [name for name in ("weight", "unit_prob") if name in table]:
            raise SurveyError(
                f"The frame already has {listing(taken)}, which a draw adds. Rename or drop that."
            )
        self._table = table = _units_with_size(table, size)
        labels, self._selector = table.key(strata), Selector(table, **selection)
        sizes, self._strata = _sizes(n, labels), members(labels.codes, labels.count)
        self._chance = (sizes / np.bincount(labels.codes))[labels.codes]
        if size is not None:
            measure = table.amounts(size)
            for rows, wanted in zip(self._strata, sizes, strict=True):
                self._chance[rows] = inclusion_probabilities(measure[rows], wanted)

    def draw(self, generator: np.random.Generator) -> pd.DataFrame:
        """Give the sampled rows with their weights and probabilities."""
        chance, select = self._chance, self._selector.select
        drawn = [rows[select(rows, chance[rows], generator)] for rows in self._strata]
        rows = np.sort(np.concatenate(drawn))
        return (
            self._table.take(rows).frame().assign(weight=1 / chance[rows], unit_prob=chance[rows])
        )


@dataclass(frozen=True, eq=False)
class VarianceCurves:
    """Each stratum's variance with 1, 2 and so on to all its units, stratum after stratum."""

    units: Codes  # of each stratum
    variance: Floats
    gain: Floats  # by how much one more unit lowers it

    @classmethod
    def of(
        cls, values: Floats, strata: Labels, rate: Floats, size: Floats | None
    ) -> VarianceCurves:
        codes, count, units = strata.codes, strata.count, np.bincount(strata.codes)
        if size is not None:
            curves = [
                second_phase_variances(values[rows], size[rows], np.ones(len(rows)), own)
                for rows, own in zip(members(codes, count), rate, strict=True)
            ]
            # A unit that becomes certain may gain more than the one before it did.
            gains = [
                np.maximum.accumulate(-np.diff(each, append=each[-1])[::-1])[::-1]
                for each in curves
            ]
            return cls(units, np.concatenate(curves), np.concatenate(gains))
        means = group_sums(values, codes, count) / units
        spread = units**2 * divide(
            group_sums((values - means[codes]) ** 2, codes, count), units - 1, 0
        )
        stratum, n = _each_size(units)
        variance = spread[stratum] * (1 / (rate[stratum] * n) - 1 / units[stratum])
        return cls(units, variance, (spread / rate)[stratum] / (n * (n + 1.0)))

    def at(self, n: Codes) -> Floats:
        return self.variance[np.cumsum(self.units) - self.units + n - 1]


def _each_size(units: Codes) -> tuple[Codes, Codes]:
    """List every stratum with every sample size that it could have."""
    stratum = np.repeat(np.arange(len(units)), units)
    return stratum, np.arange(len(stratum)) - (np.cumsum(units) - units)[stratum] + 1


def plan_stratified(
    table: Table, strata: Any, y: Any, *, n: Any, cv: Any, response: Any, size: Any
) -> pd.DataFrame:
    table = _units_with_size(table, size)
    measure = None if size is None else table.amounts(size)
    """Tabulate n and the coefficient of variation of a total, by stratum and overall."""
    labels = table.key(strata)
    codes, count = labels.codes, labels.count
    units, rate = np.bincount(codes), response_rates(response, labels.levels)
    examples = table.take(per_group(np.arange(len(table)), codes, count))
    shown = {
        name: with_all(examples.column(name), np.arange(count + 1)) for name in table.names(strata)
    }
    tables = []
    for name in variable_names(table, y):
        values = table.complete(name)
        totals = group_sums(values, codes, count)
        curves = VarianceCurves.of(values, labels, rate, measure)
        if isinstance(n, Mapping | pd.Series):
            sizes = _sizes(n, labels)
        else:
            room = None if cv is None else (between("cv", cv, 0, np.inf) * totals.sum()) ** 2
            sizes = _allocation(curves, n=n, room=room)
        variance, floor = curves.at(sizes), curves.at(units)
        scale = np.abs(np.append(totals, totals.sum()))
        columns = {
            "variable": [name] * (count + 1),
            "n": np.append(sizes, sizes.sum()),
            "cv": divide(np.sqrt(np.append(variance, variance.sum())), scale),
            "cv_floor": divide(np.sqrt(np.append(floor, floor.sum())), scale),
            "units": np.append(units, units.sum()),
        }
        tables.append(with_labels(shown, np.arange(count + 1), columns))
    return pd.concat(tables, ignore_index=True)


def _allocation(curves: VarianceCurves, *, n: Any, room: float | None) -> Codes:
    """Allocate n units, or else the fewest that bring the variance down to `room`.

    `spread` is each stratum's N² S², and `rate` is its response rate.
    """
    units, (stratum, held) = curves.units, _each_size(curves.units)
    least = np.minimum(units, _LEAST)
    can_grow = (held >= _LEAST) & (held < units[stratum])
    falls = -np.diff(curves.variance, append=0)[can_grow]
    stratum, held = stratum[can_grow], held[can_grow]
    priority = np.lexsort((stratum, held / units[stratum], -curves.gain[can_grow]))
    if room is None:
        further = whole_number("n", n, 1) - least.sum()
        if not 0 <= further <= len(priority):
            raise SurveyError(
                f"n={n} is the whole sample's size, which must lie between {least.sum():,}, for "
                f"two from each stratum, and the frame's {units.sum():,}."
            )
    else:
        floor = curves.at(units).sum()
        if floor > room:
            raise SurveyError(
                "No n reaches that cv, since nonresponse leaves more even in a census. Give n= to "
                "see cv_floor, and ask for more than that."
            )
        remaining = floor + np.append(np.cumsum(falls[priority][::-1])[::-1], 0)
        further = np.argmax(remaining <= room)
    return least + np.bincount(stratum[priority[:further]], minlength=len(units))
