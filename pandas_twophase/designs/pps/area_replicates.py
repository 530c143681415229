"""Half samples and the jackknife over areas: (5) to (8) of Wang, Dorfman and Ernst.

    (5)  v_BHS  = (1 − f) / Q × Σ_q (T̂_q − T̂)²,   with adjacent areas paired
    (6)  v_Jack = (1 − f)(1 − 1 / I) Σ_i (T̂_(i) − T̂)²,   deleting one area at a time

f = Σ n_j / Σ N_j over the industries involved, which gives (7) and (8) for one industry.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Codes, compress, rank_within
from ...errors import SurveyError, listing
from ...psus.declared import VarianceStrata
from ...psus.strata import Strata
from ...replicates.halves import Contrasts, adjacent_pairs, half_samples
from ...replicates.jackknife import jackknife
from ...replicates.psu_factors import FactorReplicates
from ..collapse.collapsed import StratumGrouping
from ..sampling_design import MethodOptions
from .area_groups import group_reader
from .frame import Frame
from .frame_layout import FrameColumns
from .reading import PpsReading


class AreaUnits:
    """The replication units: sets of rows whose weights a replicate multiplies by one factor.

    They are numbered in this order: the noncertainty areas, two halves of each certainty PSU, and
    one last set for the certainty units of certainty PSUs, whose weights never change.
    """

    def __init__(self, reading: PpsReading, names: FrameColumns, frame: Frame | None) -> None:
        self._reading, self._names, self._frame = reading, names, frame
        sample = self._sample = reading.sample
        self._areas = np.flatnonzero(~sample.certain_area)
        in_certain = sample.certain_area[sample.area]
        split = np.flatnonzero(in_certain & ~sample.certain)
        psu, psus = compress(sample.area[split], len(sample.certain_area))
        self._split = len(psus)
        self._count = len(self._areas) + 2 * self._split + 1
        replication_unit = np.where(
            in_certain, self._count - 1, np.searchsorted(self._areas, sample.area)
        )
        if len(split):
            # The halves alternate down a list sorted by industry, to split each industry evenly.
            ties = reading.unit_order()[split]
            order = np.argsort(np.lexsort((ties, sample.size[split], sample.industry[split])))
            replication_unit[split] = len(self._areas) + 2 * psu + rank_within(psu, order) % 2
        self.unit: Codes = sample.on_rows(replication_unit)

    def _check(self, areas: int) -> None:
        """Refuse a sample with only one noncertainty area."""
        if areas == 1:
            raise SurveyError(
                "Only one area is not a certainty, and replicates need two to compare. Use "
                "method='hybrid' with a frame, or 'unclustered'."
            )

    def jackknife(self) -> FactorReplicates:
        """Delete each noncertainty area in turn, and then each half of a certainty PSU."""
        self._check(len(self._areas))
        sizes = np.array([len(self._areas), *[2] * self._split, 1])
        sizes = sizes[sizes > 0]
        stratum = np.repeat(np.arange(len(sizes)), sizes)
        strata = Strata(
            self.unit, stratum, sizes, (sizes == 1).astype(float), np.zeros(len(sizes), bool)
        )
        inside = np.arange(len(sizes)) >= min(len(self._areas), 1)
        built = jackknife(self._sample.row_weights, strata, self_representing=inside & (sizes > 1))
        built.strata = replace(built.strata, counts_empty_psus=True)
        return built

    def half_samples(self, options: MethodOptions) -> FactorReplicates:
        """Build balanced half samples, or Fay's replicates, from the contrasts of the areas."""
        contrasts = self.contrasts(options)
        return half_samples(
            options.method,
            options.fay_k,
            weights=self._sample.row_weights,
            unit=self.unit,
            contrasts=contrasts,
            replicates=options.replicates,
        )

    def contrasts(self, options: MethodOptions) -> Contrasts:
        """Give one contrast for each group of areas, and one for each certainty PSU's halves."""
        options.only("groups", "measure", *options.of_halves)
        grouping = self._grouping(options)
        known = len(self._sample.certain_area)
        wanted = np.append(~self._sample.certain_area, np.ones(len(grouping.group) - known, bool))
        self._check(int(wanted.sum()))
        if (ungrouped := wanted & (grouping.group < 0)).any():
            named = [grouping.levels[place] for place in np.flatnonzero(ungrouped)]
            raise SurveyError(
                f"groups= gives no group for area {listing(named)}. Every area that is not a "
                "certainty needs one, even if it has no sampled unit: use a column of the frame, "
                "or the table from collapse()."
            )
        places, group, coefficient = grouping.coefficients(wanted)
        areas, halves = len(self._areas), np.arange(2 * self._split)
        units = np.arange(self._count)
        strata = VarianceStrata.of_totals(units, np.zeros(self._count), units >= areas)
        return Contrasts.of_halves(
            replace(strata, counts_empty_psus=True),
            psus=units[:-1],
            group=np.append(group[:areas], len(places) + halves // 2),
            coefficient=np.append(coefficient[:areas], np.where(halves % 2, -1, 1)),
            most=options.replicates and options.replicates - 1,
        )

    def _grouping(self, options: MethodOptions) -> StratumGrouping:
        """Read `groups=` and `measure=`. By default, adjacent noncertainty areas are paired."""
        frame = self._frame
        given = options.groups is not None or options.measure is not None
        reader = group_reader(self._reading, self._names, frame if given else None, options.table)
        if options.groups is None:
            group, second = np.full(len(reader.levels), -1), None
            group[self._areas] = adjacent_pairs(len(self._areas))
        else:
            group, second = reader.read(options.groups, complete=frame is not None)
        grouping = StratumGrouping(reader.levels, group, second)
        by_size = isinstance(options.measure, str | int) and options.measure == self._names.size
        if frame is not None and by_size:
            return replace(grouping, measure=frame.layout.area_size)
        return replace(grouping, measure=reader.measure(options.measure, options.groups))
