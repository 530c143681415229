"""What the PPS design can know about a call's domains beyond which sampled rows they hold."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Codes, cross, is_constant
from ..columns.conditions import LevelTest
from ..columns.table import as_list
from ..domains import Condition
from ..errors import listing, warn
from ..frame.first_phase import FirstPhase
from ..frame.frame import Frame, FrameModel
from ..frame.layout import Names
from .plan import Request
from .pps_reading import PpsReading

ByDomain = Callable[[int], FirstPhase]


class PpsDomains:
    def __init__(
        self, request: Request, reading: PpsReading, names: Names, frame: Frame | None
    ) -> None:
        self._request, self._reading, self._names, self._frame = request, reading, names, frame
        self._tests = [(c.query or self._explain(c)) for c in request.domains.conditions]
        # The declared columns that decide a row's domain, or none if anything else does.
        self.columns: set[Any] = set(request.domains.labels)
        for test in self._tests:
            if test is None or not test.row_by_row:
                self.columns = set()
                break
            self.columns.update(test.columns(request.table))
        if self.columns & request.assigned:
            self.columns = set()

    def _explain(self, condition: Condition) -> LevelTest | None:
        """Recognise a mask such as ``sample.region == "North"``, so that it equals `by=`."""
        table, frame, names = self._request.table, self._frame, self._names
        shared = as_list(names.area) if frame is None else filter(frame.describes, table.data)
        for test in LevelTest.matching(condition.mask, table, shared):
            if len(test.levels) == 1 and test.column != names.size or frame is None:
                return test
            # Otherwise the mask does not say what it would do with levels that were not sampled.
            if frame.table.labels(test.column).count == table.labels(test.column).count:
                return test
        return None

    def whole_areas(self) -> Codes | None:
        """Give the rows' domains if no area is split by them. A sample alone cannot show that."""
        frame, codes, sample = self._frame, self._request.domains.codes, self._reading.sample
        whole = self.columns and is_constant(codes, sample.area, len(sample.psu_prob))
        others = self.columns - set(as_list(self._names.area))
        return codes if whole and all(frame and frame.fixed_in_areas(c) for c in others) else None

    def in_frame(self, model: FrameModel) -> ByDomain | None:
        """Give each domain's sums over the frame, if the frame has its columns and is needed."""
        frame, domains = self._frame, self._request.domains
        assert frame is not None
        # For whole industries the indicator gives (19) exactly, with no second reading.
        needless = self.columns <= set(as_list(self._names.industry))
        if needless or not all(map(frame.describes, self.columns)):
            return None
        sums = frame.sums(model, tuple(domains.labels), tuple(filter(None, self._tests)))
        place, inside = sums.index.find(domains.levels), domains.codes < domains.count
        cells = self._reading.cell[inside], len(sums.layout.cell_psu)
        piece, domain, cell = cross(domains.codes[inside], domains.count, *cells)
        short = np.bincount(piece, minlength=len(cell)) > sums.count_at(place[domain], cell)
        if not short.any() and len(set(place)) == len(place):
            return lambda domain: sums.first_phase(int(place[domain]))
        warn(
            f"The frame's {listing(self.columns)} does not agree with the sample's: it has too "
            f"few units in {domains.name(np.unique(domain[short]))}. The frame is not used for "
            "these domains. Code the column alike in both, or drop it from the frame."
        )
        return None
