"""The audit of a pattern: what a reader or an insider could learn of each withheld cell.

A reader can work out the least and the most that each withheld cell could be, given all that is
published.

Each bound is a linear program over the changes of the withheld cells. Most need not be solved.
Passing intervals through the relations gives limits that no cell can cross, and the solution of
each program is a table that a reader cannot rule out. Where such a table reaches a cell's limit,
that limit is the bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..arrays import SLIGHT, Codes, Flags, Floats, members
from ..resources import tracked
from .cells import TableCells
from .changes import TOLERANCE, Change, Changes, Demand, relations_among, solve, without_fixed

# HiGHS has an absolute tolerance of 1e-7. With the largest cell near 2²⁴, that is just above the
# rounding of a sum, and so small cells are resolved as finely as they can be.
_LARGEST = 24
_NOISE = 1e-7
_PASSES = 20  # of the intervals through the relations. Stopping early costs only time.
_FALL, _RISE = 0, 1
_TOGETHER = 30  # cells that one program pushes


@dataclass(frozen=True, eq=False)
class Findings:
    """Each array has an entry for each cell. The bounds of a published cell are its total."""

    lower: Floats
    upper: Floats
    exact: Flags  # any reader can work the cell out
    to_reader: Flags  # any reader can place a sensitive cell closer than its protection
    to_insider: Flags  # only another cell's sole contributor can


def audit_pattern(changes: Changes, listed: Flags, withheld: Flags) -> Findings:
    """Audit a pattern. A reader knows the cells that are `listed` and not `withheld`.

    The reader's bounds are worked out afresh, whatever `changes` holds. Against insiders, a change
    that is already known counts as proof only once its arithmetic has been checked.
    """
    totals, unknown = changes.totals, withheld | ~listed
    lower, upper = reader_bounds(changes.cells, totals, unknown, withheld & listed)
    to_reader, to_insider = np.zeros((2, len(totals)), dtype=bool)
    for demand in changes.demands:
        bound = upper if demand.sign > 0 else lower
        distance = abs(bound[demand.cell] - totals[demand.cell])
        to_reader[demand.cell] |= distance < demand.distance * (1 - TOLERANCE)

    def search(demand: Demand, insider: int) -> Change | None:
        costs, near = np.ones(len(totals)), changes.nearby(demand.cell, unknown)
        change = changes.cheapest(demand, insider, near & unknown, costs)
        if change is None and not near.all():
            change = changes.cheapest(demand, insider, unknown, costs)
        return change

    for demand in tracked(changes.demands, "Auditing against sole contributors"):
        if not (to_reader[demand.cell] or to_insider[demand.cell]):
            proof = changes.proof(demand, unknown, search)
            to_insider[demand.cell] = proof is None or not all(map(changes.holds, proof))
    return Findings(lower, upper, upper - lower <= SLIGHT * totals, to_reader, to_insider)


def reader_bounds(cells: TableCells, totals: Floats, withheld: Flags, wanted: Flags) -> Floats:
    """Give the lower and the upper bounds of the `wanted` cells, as 2 × cells."""
    bounds = np.array([totals, totals])
    free = without_fixed(cells, withheld)
    if not len(free):
        return bounds
    links = abs(relations_among(cells, free))
    graph = sparse.bmat([[None, links.T], [links, None]])
    count, part = csgraph.connected_components(graph, directed=False)
    parts = [free[each] for each in members(part[: len(free)], count)]
    programs = [
        _LinkedCells(relations_among(cells, each), totals[each], wanted[each]) for each in parts
    ]
    tasks = [
        (program, place, cell)
        for program, own in zip(programs, parts, strict=True)
        for place, cell in enumerate(own)
        if wanted[cell]
    ]
    for program, place, cell in tracked(tasks, "Auditing cells"):
        bounds[:, cell] += -program.farthest(place, _FALL), program.farthest(place, _RISE)
    return np.maximum(bounds, 0)


class _LinkedCells:
    """Withheld cells that are tied to each other by relations, and to no others."""

    def __init__(self, relations: sparse.csc_array, totals: Floats, wanted: Flags) -> None:
        self._relations, self._entries = relations, relations.tocoo()
        self._unit = 2.0 ** (np.frexp(totals.max())[1] - _LARGEST)
        self._totals = totals / self._unit
        # How far each cell can fall (the first row) and rise: at most, and at least.
        self._limits = np.array([self._totals, np.full(len(totals), np.inf)])
        self._tighten()
        self._reached = np.where(np.isinf(self._limits), np.inf, 0)
        self._untried = np.array([wanted, wanted])

    def farthest(self, cell: int, side: int) -> float:
        """Give the distance by which a cell can fall or rise.

        The first try pushes many cells at once, most of which reach their limits. A cell that does
        not gets a program of its own.
        """
        if self._is_open()[side, cell] and self._untried[side, cell]:
            waiting = np.flatnonzero(self._is_open()[side] & self._untried[side])
            together = waiting[:: 1 + len(waiting) // _TOGETHER]
            self._untried[side, together] = False
            self._push(together, side)
        if self._is_open()[side, cell]:
            self._push(np.array([cell]), side)
        distance = self._reached[side, cell]
        return distance * self._unit if distance > _NOISE else 0

    def _is_open(self) -> Flags:
        return self._reached + _NOISE < self._limits * (1 - SLIGHT)

    def _push(self, cells: Codes, side: int) -> None:
        """Move some cells as far towards their limits as they can go together."""
        limits, costs = self._limits[side, cells], np.zeros(len(self._totals))
        costs[cells] = (-1 if side == _RISE else 1) * limits.min() / limits
        bounds = np.column_stack([-self._totals, np.full(len(costs), np.inf)])
        change = solve(costs, self._relations, bounds)
        assert change is not None  # to change nothing is always possible
        self._reached = np.maximum(self._reached, [-change, change])
        if len(cells) == 1:
            self._limits[side, cells] = self._reached[side, cells]
            self._tighten()

    def _tighten(self) -> None:
        """A cell can move only as far as the others of a relation can move to make up for it."""
        relation, cell = self._entries.row, self._entries.col
        is_part = (self._entries.data > 0).astype(np.intp)
        for _ in range(_PASSES):
            before = self._limits.copy()
            for side in (is_part, 1 - is_part):
                room = self._limits[1 - side, cell]
                endless = np.isinf(room)
                finite = np.where(endless, 0, room)
                others = np.bincount(relation, finite)[relation] - finite
                others[np.bincount(relation, endless)[relation] > endless] = np.inf
                np.minimum.at(self._limits.ravel(), side * len(self._totals) + cell, others)
            if (self._limits >= before * (1 - SLIGHT)).all():
                return
