"""The selection of the two-phase PPS sample of Wang, Dorfman and Ernst (2004), section 1.

(1)  p = n_j α / Σ α,   with α = size / π, over industry j's units in the drawn PSUs
(2)  (1) is repeated without the units whose p reached 1, until no further unit's does
(3)  w = 1 / (π p)

The PSUs may instead have been drawn from an older frame, and kept while the units were drawn from
a newer one.

A kept PSU's probability π is no longer its share of the area's size. So the first phase also
estimates the size itself with error. The working model's sums over the newer frame measure that
error.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Codes, Floats, divide, group_sums, members, per_group
from ...errors import SurveyError, listing, warn, whole_number
from ...inputs.columns import LabelIndex, Labels, combine
from ...inputs.table import Table
from ...results import ALL
from ..selection import Selector, inclusion_probabilities
from .frame import COUNT
from .frame_layout import FrameColumns, FrameLayout

ADDED = ("weight", "psu_prob", "unit_prob")


def draw_psus(layout: FrameLayout, generator: np.random.Generator) -> Codes:
    """Draw one PSU from each area, with probability π.

    Each PSU gets an exponential waiting time with rate π, and the shortest in each area is drawn.
    """
    possible = np.flatnonzero(layout.psu_prob > 0)
    finish = generator.exponential(size=len(possible)) / layout.psu_prob[possible]
    order = possible[np.lexsort((finish, layout.psu_area[possible]))]
    return order[np.unique(layout.psu_area[order], return_index=True)[1]]


def for_each(argument: str, given: Any, levels: list[Any]) -> list[Any]:
    """Read an argument that gives one value for all strata, or one for each of `levels`.

    The values may come from a planned allocation, whose last row is a total and is skipped.
    """
    if isinstance(given, pd.DataFrame):
        raise SurveyError(
            f"{argument}= is a table. Pass one of its columns with the strata as its index, as in "
            f"planned.set_index('stratum')[{argument!r}]."
        )
    if not isinstance(given, Mapping | pd.Series):
        return [given] * len(levels)
    is_margin = {label: np.all(np.array(label, object) == ALL) for label, _ in given.items()}
    entries = [(k, v) for k, v in given.items() if k in levels or not is_margin[k]]
    places = LabelIndex(levels, "the frame").find(label for label, _ in entries)
    # An allocation's total row turns its other labels into text, so they are also matched as text.
    texts = {_as_text(level): place for place, level in enumerate(levels)}
    places = np.where(places < 0, [texts.get(_as_text(label), -1) for label, _ in entries], places)
    if places.min(initial=0) >= 0 and len(set(places)) < len(places):
        raise SurveyError(
            f"{argument}= has several values for one stratum, as a plan of several outcomes has. "
            f"Keep the largest of each, as in planned.groupby('stratum')[{argument!r}].max()."
        )
    if sorted(places) != list(range(len(levels))):
        raise SurveyError(
            f"{argument}= has values for {listing((k for k, _ in entries), most=10)} but the "
            f"frame has {listing(levels, most=10)}. Give one for each, or a single number."
        )
    return [entries[place][1] for place in np.argsort(places)]


def _as_text(label: Any) -> tuple[str, ...]:
    return tuple(map(str, label if isinstance(label, tuple) else [label]))


def sample_sizes(layout: FrameLayout, n: Any) -> list[int]:
    """Read `n` as the number of units to draw in each industry."""
    return [whole_number("n", each, 1) for each in for_each("n", n, layout.industries)]


class Sampler:
    """A frame that is ready to have samples drawn from it."""

    def __init__(
        self,
        table: Table,
        names: FrameColumns,
        layout: FrameLayout,
        n: Any,
        selector: Selector,
        psus: Any = None,
    ) -> None:
        if COUNT in table:
            raise SurveyError("A sample cannot be drawn from a summary. Use the frame's unit rows.")
        if taken := [name for name in ADDED if name in table]:
            raise SurveyError(
                f"The frame already has {listing(taken)}, which a draw adds. Rename or drop that."
            )
        self._table, self._layout = table, layout
        self._size = table.amounts(names.size)
        self._psu = layout.cell_psu[layout.cell]
        self._industry = layout.cell_industry[layout.cell]
        self._n = sample_sizes(layout, n)
        self._selector = selector
        # This holds the earlier probability of each PSU that is kept, and zero for the others.
        self._kept = (
            np.zeros(len(layout.psus)) if psus is None else read_kept_psus(psus, names, layout)
        )

    def draw(self, generator: np.random.Generator) -> pd.DataFrame:
        """Draw both phases, and return the sampled rows with their weights and probabilities."""
        layout = self._layout
        chosen = np.zeros(len(layout.psus), dtype=bool)
        chosen[draw_psus(layout, generator)] = True
        has_kept = np.bincount(layout.psu_area, self._kept)[layout.psu_area] > 0
        chosen = np.where(has_kept, self._kept > 0, chosen)
        listed = np.flatnonzero(chosen[self._psu] & (self._size > 0))
        psu_prob = np.where(has_kept, self._kept, layout.psu_prob)[self._psu[listed]]
        measure, unit_prob = self._size[listed] / psu_prob, np.empty(len(listed))
        drawn, short = [], []
        for label, n, rows in zip(
            layout.industries, self._n, members(self._industry[listed], len(self._n)), strict=True
        ):
            unit_prob[rows] = inclusion_probabilities(measure[rows], n)
            drawn.append(rows[self._selector.select(listed[rows], unit_prob[rows], generator)])
            if len(rows) < n:
                short.append(label)
        if short:
            warn(
                f"The drawn PSUs hold fewer than n units of industry {listing(short)}, so all of "
                "those were taken. Lower n if the sample size must be fixed."
            )
        rows = np.sort(np.concatenate(drawn))
        sample = self._table.take(listed[rows]).frame()
        values = np.column_stack(
            [1 / (psu_prob[rows] * unit_prob[rows]), psu_prob[rows], unit_prob[rows]]
        )
        return pd.concat([sample, pd.DataFrame(values, sample.index, list(ADDED))], axis=1)


def _read_psus(data: Any, role: str, names: FrameColumns) -> tuple[Table, Labels]:
    """Read a table, and label its rows with pairs of area and PSU."""
    table = Table.read(data, role, keep=False)
    area, psu = table.key(names.area), table.key(names.psu)
    both = combine([area, psu])
    examples = per_group(np.arange(len(table)), both.codes, both.count)
    pairs = zip(area.codes[examples].tolist(), psu.codes[examples].tolist(), strict=True)
    return table, Labels(both.codes, [(area.levels[a], psu.levels[p]) for a, p in pairs])


def read_kept_psus(earlier: Any, names: FrameColumns, layout: FrameLayout) -> Floats:
    """Give the earlier probability of each PSU of the frame that is kept, and 0 for the rest."""
    if not isinstance(earlier, pd.DataFrame):
        raise SurveyError("psus= takes the earlier sample, as the DataFrame that draw() gave.")
    table, psus = _read_psus(earlier, "earlier sample", names)
    chances = table.constant("psu_prob", table.probabilities("psu_prob"), psus, "PSU")
    places = layout.psu_index.find(psus.levels)
    if (absent := (places < 0) | (layout.psu_prob[places] == 0)).any():
        raise SurveyError(
            f"The frame has no units in these kept PSUs (area, PSU): {psus.names(absent)}. Label "
            "them as the earlier sample does. If one has really lost all its units, leave it out "
            "of psus=, and its area gets a new PSU."
        )
    kept = np.bincount(layout.psu_area[places], minlength=len(layout.areas))
    areas = Labels(layout.psu_area, layout.areas)
    if (kept > 1).any():
        raise SurveyError(
            f"psus= has several PSUs of area {areas.names(kept > 1)}, but this design keeps one in "
            "each. Pass one earlier sample, or samples that share their PSUs."
        )
    if (unknown := (kept == 0) & (np.bincount(layout.psu_area, layout.psu_prob > 0) > 1)).any():
        warn(
            f"The earlier sample has no unit in area {areas.names(unknown)}, so a PSU is drawn "
            "there from this frame. To keep the earlier one, add a row with its area, PSU and "
            "psu_prob to psus=. A larger draw from the earlier frame, with the same seed, has the "
            "same PSUs and shows it."
        )
    return per_group(chances, places, len(layout.psus))


def with_older_probabilities(layout: FrameLayout, psu_frame: Any, names: FrameColumns) -> None:
    """Give a frame's PSUs the probabilities that they had in the frame that they were drawn from.

    An area that is new keeps its present shares. A PSU that has since lost all its units is added,
    since it might have been drawn.
    """
    table, psus = _read_psus(psu_frame, "older frame", names)
    sizes = group_sums(table.amounts(names.size), psus.codes, psus.count)
    area = LabelIndex(layout.areas, "the frame").find(area for area, _ in psus.levels)
    if (area < 0).all():
        raise SurveyError(
            f"psu_frame= has none of the frame's areas, such as {listing(layout.areas[:3])}. Label "
            "the areas and PSUs of both frames alike."
        )
    chances = divide(sizes, np.bincount(area + 1, sizes)[area + 1], 0)
    places = layout.psu_index.find(psus.levels)
    is_older = np.isin(layout.psu_area, area[chances > 0])
    older = per_group(chances[places >= 0], places[places >= 0], len(layout.psus))
    if (unreachable := is_older & (older == 0) & (layout.psu_prob > 0)).any():
        warn(
            f"These PSUs (area, PSU) are not in psu_frame=: "
            f"{Labels(places, layout.psus).names(unreachable)}. They could not be drawn, so no "
            "estimate covers their units. Give each the label of an older PSU of its area."
        )
    lost = np.flatnonzero((places < 0) & (area >= 0) & (chances > 0))
    layout.psu_prob = np.append(np.where(is_older, older, layout.psu_prob), chances[lost])
    layout.psu_area = np.append(layout.psu_area, area[lost])
    layout.psus = [*layout.psus, *(psus.levels[each] for each in lost)]
    layout.has_older_psus = True
