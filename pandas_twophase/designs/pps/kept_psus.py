"""PSUs that were drawn from an older frame, and kept while the units were drawn from a newer one.

A kept PSU's probability π is no longer its share of the area's size. So the first phase also
estimates the size itself with error. The working model's sums over the newer frame measure that
error.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, divide, group_sums, per_group
from ...errors import SurveyError, listing, warn
from ...inputs.columns import LabelIndex, Labels, combine
from ...inputs.table import Table
from .frame_layout import FrameColumns, FrameLayout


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
