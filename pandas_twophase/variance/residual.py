"""The residual variance, which is this project's own. docs/new-estimators.md derives it.

The design estimates the total of size without error, so y may be replaced by y − R × size. Those
residuals add up to about zero in every area, and their squared area totals then estimate the
first-phase variance with no frame and no collapsing.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Codes, Flags, Floats, divide, per_group
from ..errors import SurveyError
from .pps import PpsMethod, PpsSample
from .scores import Scores, Variance


class Residual(PpsMethod):
    """`domains` gives each row's domain where those are made of whole areas, as regions are."""

    def __init__(self, sample: PpsSample, domains: Codes | None = None) -> None:
        self.sample = sample
        self._domains = None
        if domains is not None:
            self._domains = per_group(domains, sample.area, len(sample.psu_prob), -1)
        if np.count_nonzero(~sample.certain_area) == 1:
            raise SurveyError(
                "Only one area is not a certainty, and 'residual' needs two to compare. Use "
                "method='hybrid' with a frame, or 'unclustered'."
            )

    def variance(self, scores: Scores) -> Variance:
        member = scores.member
        involved = member.involved(self.sample.industry, len(self.sample.industries))
        return Variance.join(
            [
                self._of(matrix, involved[:, run], self._parts(run, member.baseline))
                for run, matrix in scores.dense()
            ]
        )

    def _parts(self, run: slice, baseline: int | None) -> list[Flags]:
        """Divide the areas, for each estimate, into the sets that share one ratio to size."""
        varies = ~self.sample.certain_area[:, None]
        rest = np.ones((len(varies), run.stop - run.start), dtype=bool)
        if self._domains is None:
            return [rest]
        parts = []
        for wanted in [np.arange(run.start, run.stop), *([] if baseline is None else [baseline])]:
            part = rest & (self._domains[:, None] == wanted)
            part &= (part & varies).sum(axis=0) != 1  # one area alone would fit itself exactly
            parts.append(part)
            rest = rest & ~part
        return [*parts, rest]

    def _of(self, scores: Floats, involved: Flags, parts: list[Flags]) -> Variance:
        sample = self.sample
        sized = (sample.weights * sample.size)[:, None]
        totals, sizes = sample.by_area(scores), sample.by_area(sized)
        ratio, inflation = np.zeros((2, *totals.shape))
        for part in parts:
            areas = (part & ~sample.certain_area[:, None]).sum(axis=0)
            ratio += part * divide((part * totals).sum(axis=0), (part * sizes).sum(axis=0), 0)
            inflation += part * divide(areas, areas - 1, 1)
        residuals = scores - sized * ratio[sample.area]
        excess = sample.by_area(residuals) ** 2 - sample.hajek_by_area(residuals)
        by_area = inflation * np.nan_to_num(1 - sample.psu_prob)[:, None] * excess
        return sample.with_hajek(scores, involved, by_area)
