"""Taking a ratio to size out of the scores, which leaves their first-phase variance as it was.

A drawn PSU estimates its own area's total size without error. So any set of whole areas may have
its own ratio, and what is left adds up to about zero in each area.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Codes, Flags, Floats, divide
from ...inference.scores import Scores
from ...inputs.domains import Domains
from .sample import PpsSample


@dataclass(frozen=True, eq=False)
class Regions:
    """Sets of whole areas, each of which holds one domain or several."""

    of_areas: Codes
    of_domains: Codes


class AreaRatios:
    def __init__(self, sample: PpsSample, regions: Callable[[Domains], Regions | None]) -> None:
        self.sample, self._regions_of = sample, regions
        self._noncertainty = ~sample.certain_area[:, None]

    def has_regions(self, scores: Scores) -> bool:
        return any(self._regions_of(term.domains) is not None for term in scores.terms)

    def _regions(self, scores: Scores, run: slice) -> Iterator[Flags]:
        """Yield areas × k flags: for each estimate, the region of one domain that it uses."""
        for term in scores.terms:
            if (regions := self._regions_of(term.domains)) is not None:
                matrix = term.matrix[:, run]
                used = np.diff(matrix.indptr)
                for place in range(used.max(initial=0)):
                    wanted = matrix.indices.take(matrix.indptr[:-1] + place, mode="clip")
                    yield (regions.of_areas[:, None] == regions.of_domains[wanted]) & (place < used)

    def _sets(self, scores: Scores, run: slice) -> Iterator[Flags]:
        """Divide the areas, for each estimate, into the sets that share one ratio."""
        rest = np.ones((len(self._noncertainty), run.stop - run.start), dtype=bool)
        for region in self._regions(scores, run):
            region &= rest
            region &= (region & self._noncertainty).sum(axis=0) != 1  # one would fit itself exactly
            rest = rest & ~region
            yield region
        yield rest

    def remove(self, weighted: Floats, scores: Scores, run: slice) -> tuple[Floats, Floats]:
        """From a run's z, give units × k residuals, and each area's I / (I − 1) for its set."""
        sample = self.sample
        weighted_size = (sample.weights * sample.size)[:, None]
        totals, sizes = sample.by_area(weighted), sample.by_area(weighted_size)
        ratio, inflation = np.zeros((2, *totals.shape))
        for areas in self._sets(scores, run):
            count = (areas & self._noncertainty).sum(axis=0)
            ratio = np.where(
                areas, divide(totals.sum(axis=0, where=areas), sizes.T[0] @ areas, 0), ratio
            )
            inflation = np.where(areas, divide(count, count - 1, 1), inflation)
        return weighted - weighted_size * ratio[sample.area], inflation
