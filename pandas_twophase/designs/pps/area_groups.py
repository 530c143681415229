"""Groups of similar areas, within which a variance method compares the areas' totals.

Comparing areas only within a group keeps real differences between the groups out of the variance.

With t an area's total and m its share of its group's √(1 − π) × size, the group's part is

    Σ (t − m Σ t)² / (1 − m),    in place of Σ t².

The rule is this project's own, and docs/methods/new-estimators.md describes it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import SLIGHT, TINY, Codes, Flags, Floats, divide, group_sums, members
from ...errors import SurveyError
from ...inputs.columns import Labels
from ...inputs.table import Table, as_list
from ..collapse.grouping import GroupReader, GroupSource
from .frame import Frame
from .frame_layout import FrameColumns
from .reading import PpsReading
from .sample import PpsSample

# This is the number of areas in a default group. Pairs understate the variance, and the areas of a
# larger group differ more.
_GROUP_SIZE = 4


@dataclass(frozen=True, eq=False)
class AreaGroups:
    """Each area's group, and the area's share of that group."""

    group: Codes  # each area's group
    share: Floats  # m, which is zero for an area that has no other to be compared with

    @classmethod
    def of(cls, group: Codes, psu_prob: Floats, area_size: Floats) -> AreaGroups:
        """Compute the shares. An area whose `group` is negative forms a group by itself."""
        alone = group.max(initial=0) + 1 + np.arange(len(group))
        group = np.where(group < 0, alone, group)
        measure = np.sqrt(np.nan_to_num(1 - psu_prob)) * area_size
        share = divide(measure, np.bincount(group, measure)[group], 0)
        return cls(group, np.where(share > 1 - TINY, 0, share))

    @property
    def compared(self) -> Flags:
        """A mask of the areas that have another area in their group to be compared with."""
        return self.share > 0

    def centered(self, totals: Floats) -> Floats:
        """From areas × k totals, give (t − m Σ t) / √(1 − m)."""
        sums = group_sums(totals, self.group, int(self.group.max()) + 1)[self.group]
        share = self.share[:, None]
        return (totals - share * sums) / np.sqrt(1 - share)

    @property
    def dependence(self) -> Floats:
        """Each area's k / (k − 1): the k areas of a group make only k − 1 independent contrasts."""
        k = np.bincount(self.group, self.compared)[self.group]
        return np.where(self.compared, divide(k, k - 1, 1), 1)

    def contrasts(self) -> sparse.csr_array:
        """Give contrasts × areas coefficients, whose squares add up to those of `centered`.

        There is one contrast for each degree of freedom, so that the sizes of the contrasts can
        show an estimate's effective degrees of freedom.
        """
        groups = list(filter(len, members(self.group, int(self.group.max()) + 1)))
        triangles, first_areas = [], []
        for areas in groups:
            share = self.share[areas, None]
            centering = (np.eye(len(areas)) - share) / np.sqrt(1 - share)
            triangle = np.asarray(np.linalg.qr(centering, mode="r"))
            triangles.append(triangle[np.abs(triangle).max(axis=1) > SLIGHT])
            first_areas.append(areas[(np.abs(triangles[-1]) > SLIGHT).argmax(axis=1)])
        contrasts = sparse.csr_array(sparse.block_diag(triangles))
        # The contrasts follow the order of the areas, so that the groups' labels do not matter.
        order = np.argsort(np.concatenate(first_areas), kind="stable")
        return contrasts[order][:, np.argsort(np.concatenate(groups))]


def group_reader(
    reading: PpsReading, names: FrameColumns, frame: Frame | None, table: Table
) -> GroupReader:
    """Make a reader of groups, which searches the frame first because that has every area."""
    sample = reading.sample
    sources = [] if frame is None else [GroupSource(frame.table, frame.row_areas())]
    return GroupReader(
        reading.areas, names.area, [*sources, GroupSource(table, sample.on_rows(sample.area))]
    )


def read_groups(reader: GroupReader, sample: PpsSample, groups: Any, complete: bool) -> Codes:
    """Give each area's group, or −1 for a certainty area. Refuse a sampled area without one."""
    group = reader.read(groups, complete=complete)[0][: len(sample.certain_area)]
    if (
        ungrouped := (group < 0) & ~sample.certain_area & (sample.by_area(sample.weights) > 0)
    ).any():
        raise SurveyError(
            "The groups give none for area "
            f"{Labels(group, reader.levels).names(np.flatnonzero(ungrouped))}. Give one for every "
            "area that is not a certainty."
        )
    return np.where(sample.certain_area, -1, group)


def adjacent_groups(reading: PpsReading, names: FrameColumns) -> Codes:
    """Cut the sorted areas into groups of about four, within the regions that their key names."""
    areas = np.flatnonzero(~reading.sample.certain_area)
    borders = [0]
    if len(as_list(names.area)) > 1:
        regions = [reading.areas[area][:-1] for area in areas]
        for place in range(2, len(areas) - 1):  # an area alone could be compared with nothing
            if regions[place] != regions[place - 1] and place - borders[-1] >= 2:
                borders.append(place)
    group, made = np.full(len(reading.areas), -1), 0
    for block in np.split(areas, borders[1:]):
        count = max(round(len(block) / _GROUP_SIZE), 1)
        group[block] = made + np.arange(len(block)) * count // max(len(block), 1)
        made += count
    return group
