"""Taking a ratio to size out of the scores, which leaves their first-phase variance as it was.

A drawn PSU estimates its own area's total size without error. So any set of whole areas may have
its own ratio, and what is left adds up to about zero in each area.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Codes, Flags, Floats, divide, per_group
from .pps import PpsSample


class AreaRatios:
    """`domains` gives each row's domain where those are made of whole areas, as regions are."""

    def __init__(self, sample: PpsSample, domains: Codes | None = None) -> None:
        self.sample, self.regional = sample, domains is not None
        self._varies = ~sample.certain_area[:, None]
        if domains is not None:
            self._domains = per_group(domains, sample.area, len(sample.psu_prob), -1)[:, None]

    def _parts(self, run: slice, baseline: int | None) -> list[Flags]:
        """Divide the areas, for each estimate, into the sets that share one ratio."""
        parts, rest = [], np.ones((len(self._varies), run.stop - run.start), dtype=bool)
        compared = [np.arange(run.start, run.stop), *([] if baseline is None else [baseline])]
        for wanted in compared if self.regional else []:
            part = rest & (self._domains == wanted)
            part &= (part & self._varies).sum(axis=0) != 1  # one area would fit itself exactly
            parts.append(part)
            rest = rest & ~part
        return [*parts, rest]

    def remove(self, scores: Floats, run: slice, baseline: int | None) -> tuple[Floats, Floats]:
        """Give the rows × k weighted residuals, and each area's I / (I − 1) for its set."""
        sample = self.sample
        sized = (sample.weights * sample.size)[:, None]
        totals, sizes = sample.by_area(scores), sample.by_area(sized)
        ratio, inflation = np.zeros((2, *totals.shape))
        for part in self._parts(run, baseline):
            areas = (part & self._varies).sum(axis=0)
            ratio += part * divide((part * totals).sum(axis=0), (part * sizes).sum(axis=0), 0)
            inflation += part * divide(areas, areas - 1, 1)
        return scores - sized * ratio[sample.area], inflation
