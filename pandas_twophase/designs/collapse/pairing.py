"""A table of strata with census values, and the pairing tables that are made from it."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Codes, Flags, Floats, members
from ...errors import SurveyError, between, listing, require, warn
from ...inputs.table import Table, as_list
from ...resources import reserve, waiting
from .collapsed import GroupReader, StratumGrouping
from .matching import assignment, best_matching, in_sequence
from .prices import CollapsingBias


class CensusStrata:
    """The strata to pair, with their census values. They are sorted, so row order is irrelevant."""

    def __init__(
        self, data: Any, *, area: Any, on: Any, measure: Any, importance: Any, within: Any
    ) -> None:
        require("Collapsing", area=area, on=as_list(on) or None)
        table = Table.read(data, "table of strata", keep=False)
        self._areas = table.key(area)
        if self._areas.count < len(table):
            raise SurveyError(
                f"The table of strata repeats {self._areas.repeated()}. Give one row for each "
                "stratum, for instance with groupby(...).sum()."
            )
        if taken := [name for name in as_list(area) if name in ("group", "half")]:
            raise SurveyError(f"area={listing(taken)} has the name of a result column. Rename it.")
        self._table = table = table.take(np.argsort(self._areas.codes))
        self._area, self._size = area, as_list(on)[0] if measure is None else measure
        regions = table.strata(within)
        self._regions = members(regions.codes, regions.count)
        if (alone := np.bincount(regions.codes) < 2).any():
            raise SurveyError(
                f"Region {regions.names(alone)} has one stratum, which leaves nothing to pair it "
                "with. Merge it with another region."
            )
        reserve("Collapsing", len(table), 4 * len(table), "Collapse each region in its own call.")
        values = np.column_stack([table.complete(name) for name in as_list(on)])
        sizes = np.ones(len(table)) if measure is None else table.amounts(measure, zero=False)
        self._bias = CollapsingBias.weighted(
            values, sizes, _read_importance(importance, as_list(on))
        )

    def _optimal(self, time_limit: float) -> tuple[Codes, Flags]:
        """Pair each region's strata, and give each stratum's group and whether it is in half 2."""
        deadline = time.monotonic() + between("time_limit", time_limit, 0, np.inf)
        with waiting("Pairing"):
            matchings = [best_matching(self._bias.among(rows), deadline) for rows in self._regions]
        if not all(each.proved for each in matchings):
            gap = 1 - sum(each.bound for each in matchings) / sum(each.cost for each in matchings)
            warn(
                f"The time limit of {time_limit:g} s stopped the proof. This is the best pairing "
                f"found, with a gap of {gap:.3%}: no pairing has a bias lower by more than that. "
                "Raise time_limit=, or collapse within= regions."
            )
        return self._spread([each.groups for each in matchings])

    def _spread(self, by_region: list[Codes]) -> tuple[Codes, Flags]:
        """Give each stratum its group, numbered by first member, and mark the second halves."""
        pairs = zip(self._regions, by_region, strict=True)
        groups = np.concatenate([np.append(rows, -1)[local] for rows, local in pairs])
        row, slot = np.nonzero(groups >= 0)
        order = np.argsort(groups[row, slot])
        return pd.factorize(row[order])[0], slot[order] > 0

    def collapse(self, time_limit: float) -> pd.DataFrame:
        """Give the optimal pairing as a table of each stratum's group and half."""
        group, second = self._optimal(time_limit)
        areas = self._table.frame()[as_list(self._area)].reset_index(drop=True)
        pairing = areas.assign(group=group + 1, half=np.where(second, 2, 1))
        if np.ptp(self._bias.measure):
            pairing.attrs["measure"] = str(self._size)
        return pairing

    @waiting("Comparing")
    def compare(self, size: Any, pairing: Any, time_limit: float) -> pd.DataFrame:
        """Give the optimal pairing's bias, its lower bound, and the biases of other pairings."""
        bias, sizes = self._bias, self._table.complete(self._size if size is None else size)
        by_size = [in_sequence(np.argsort(sizes[rows], kind="stable")) for rows in self._regions]
        regions = [bias.among(rows) for rows in self._regions]
        biases = {
            "optimal": bias.of(*self._optimal(time_limit)),
            "lower_bound": sum(assignment(region)[0] for region in regions),
            "size_order": bias.of(*self._spread(by_size)),
            "random": sum(region.at_random().sum() for region in regions),
        }
        if pairing is not None:
            biases["stored"] = bias.of(*self._stored(pairing))
        return pd.DataFrame([biases])

    def _stored(self, pairing: Any) -> tuple[Codes, Flags]:
        """Read the groups and halves from a table that `collapse` made."""
        if not isinstance(pairing, pd.DataFrame):
            raise SurveyError("pairing= must be a table from collapse().")
        reader = GroupReader(self._areas.levels, self._area, [])
        group, second = reader.read(pairing, complete=True)
        if group.min() < 0:
            raise SurveyError(f"pairing= lacks {self._areas.names(group < 0)}. It must cover all.")
        _, group, coefficients = StratumGrouping(reader.levels, group, second).coefficients(
            group >= 0
        )
        return group, coefficients < 0


def _read_importance(importance: Any, on: list[Any]) -> Floats:
    if importance is None:
        return np.ones(len(on))
    if isinstance(importance, Mapping | pd.Series):
        if unknown := [name for name, _ in importance.items() if name not in on]:
            raise SurveyError(f"importance= names {listing(unknown)}, which on= does not have.")
        importance = [importance.get(name, 1) for name in on]
    values = Table(pd.DataFrame({"importance": as_list(importance)}), "call").amounts("importance")
    if len(values) != len(on) or not values.any():
        raise SurveyError(f"importance= needs a number for each of {listing(on)}, not all zero.")
    return values
