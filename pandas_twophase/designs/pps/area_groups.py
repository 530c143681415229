"""How a variance method compares the areas' totals: within groups, and allowing for leverage.

Both rules are this project's own, and docs/methods/new-estimators.md describes them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import SLIGHT, TINY, Codes, Flags, Floats, divide, group_sums, members
from ...errors import SurveyError
from ...inputs.columns import Labels
from ...inputs.table import Table, as_list
from ...weighting.linearisation import Linearisation
from ..collapse.collapsed import GroupReader, GroupSource
from .frame import Frame
from .frame_layout import FrameColumns
from .reading import PpsReading
from .sample import PpsSample

# This is the number of areas in a default group. Pairs understate the variance, and the areas of a
# larger group differ more.
_GROUP_SIZE = 4
_ALL_TAKEN = 1e-6  # an area that is a class by itself keeps less than this share of its variance


@dataclass(frozen=True, eq=False)
class AreaGroups:
    """Groups of similar areas, within which a variance method compares the areas' totals.

    Comparing areas only within a group keeps real differences between the groups out of the
    variance.

    With t an area's total and m its share of its group's √(1 − π) × size, the group's part is

        Σ (t − m Σ t)² / (1 − m),    in place of Σ t².
    """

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


@dataclass(frozen=True, eq=False)
class AreaLeverage:
    """The leverage correction for the part of each area's error that the weighting steps absorb.

    Benchmarking k areas to one total makes their residuals add up to zero, so the squared residuals
    are too small. Let T_ij be the part of area j's error that the steps take out of area i's total.
    If every unit's error is proportional to its weight × size, an area's variance v is proportional
    to the sum of the squares of those products. The expected square of area i's total is then

        Σ_j (I − T)_ij² v_j / v_i

    times what it should be, as for a regression residual (Bell and McCaffrey 2002). Call that ratio
    1 − m, scaled so that a single class for the whole sample makes m the area's share of the size.
    A variance method has already corrected for its own centring, which takes the share m₀. So the
    square is multiplied by (1 − m₀) / (1 − m), but never by less than 1.
    """

    sample: PpsSample
    taken: Floats | None = None  # T, areas × areas, or None if there is no step

    @classmethod
    def of(cls, sample: PpsSample, steps: Linearisation) -> AreaLeverage:
        """Compute T, assuming that an area's error is spread over its units by their size."""
        area, weights = sample.on_rows(sample.area), np.abs(steps.chain.on_all_rows)
        # A unit's size is shared among its rows.
        sizes = sample.on_rows(sample.size * sample.weights / sample.unit_sums(sample.row_weights))
        return cls(sample, steps.taken(area, len(sample.psu_prob), weights * sizes))

    @cached_property
    def _share(self) -> Floats:
        """Each unit's part of its area's size, as a column."""
        sizes = self.sample.weights * self.sample.size
        return (sizes / self.sample.by_area(sizes)[self.sample.area])[:, None]

    @cached_property
    def _left(self) -> Floats | float:
        """The share 1 − m that the steps leave of each area's variance, as a column.

        It is scaled so that one class for all the areas absorbs just what the variance methods
        already allow for.
        """
        if self.taken is None:
            return 1.0
        v, part = self.sample.by_area((self.sample.weights * self.sample.size) ** 2), self._part
        left, by_one = ((np.eye(len(v)) - taken) ** 2 @ v for taken in (self.taken, part))
        return (1 - part) * divide(left, np.minimum(by_one, v), 1)[:, None]

    @cached_property
    def _part(self) -> Floats:
        """Each area's part of the whole size, as a column."""
        sizes = self.sample.by_area(self.sample.weights * self.sample.size)
        return (sizes / sizes.sum())[:, None]

    def restoring(self, centring_share: Floats) -> Floats:
        """Give each area's max((1 − m₀) / (1 − m), 1), from m₀ as areas × 1 or areas × k."""
        left = self._left
        return np.maximum(divide(1 - centring_share, np.where(left > _ALL_TAKEN, left, 0), 1), 1)

    def of_units(self, restored: Floats) -> Floats:
        """Give the factors for the units' squares, from the areas' factors `restored`.

        Each unit bears a part of its area's loss, in proportion to its weighted size.
        """
        return 1 / (1 - self._share * (1 - 1 / restored)[self.sample.area])

    @cached_property
    def of_second_phase(self) -> Floats:
        """The factors on the units' influence values, units × 1, without groups of areas."""
        return np.sqrt(self.of_units(self.restoring(self._part)))

    def restored_influence(self, z: Floats, involved: Flags) -> Floats:
        """Multiply z by `of_second_phase`, unless an estimate is of one industry among several.

        The error of such an estimate comes mostly from each class's mix of industries.
        Linearisation overstates that error by about as much as the fit takes away.
        """
        across = involved.sum(axis=0) >= min(len(involved), 2)
        return np.where(across, self.of_second_phase, 1) * z

    def without_class_ratios(self, residuals: Floats) -> Floats:
        """Remove from units × k residuals the part that the weighting steps absorb.

        The error in a benchmark's estimated ratio is common to all its units, and is no PSU effect.
        """
        if self.taken is None:
            return residuals
        taken = self.taken @ self.sample.by_area(residuals)
        return residuals - self._share * taken[self.sample.area]

    def with_class_ratios_damped(self, contrasts: Floats) -> Floats:
        """Damp contrasts of areas, so that they move a class's size as independent units would."""
        if self.taken is None:
            return contrasts
        independent = np.sqrt(self.sample.by_area(self._share**2))
        return contrasts - contrasts @ ((1 - independent) * self.taken)
