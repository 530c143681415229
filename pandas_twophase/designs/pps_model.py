"""Sets up the working model of a PPS design, and decides which domains the frame knows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ..arrays import cross
from ..columns.table import Table, as_list
from ..errors import SurveyError, listing, warn
from ..formulas.formula import Formula, quadratic, working_formula
from ..formulas.terms import Terms
from ..frame.first_phase import FirstPhase
from ..frame.frame import Frame, FrameModel, remembered
from ..frame.layout import Names
from ..variance.scores import Scores
from ..variance.working_model import ModelMatrix, WorkingModel
from .plan import Request
from .pps_reading import PpsReading

ByDomain = Callable[[int], FirstPhase]


class Models:
    """The working models that a design has been asked for."""

    def __init__(self, reading: PpsReading, names: Names, frame: Frame | None, text: Any) -> None:
        self._reading, self._names, self._frame, self.text = reading, names, frame, text
        self._matrices: dict[FrameModel, ModelMatrix] = {}
        self._default: FrameModel | None = None
        if text is not None:  # fixed now, while the user's variables have their present values
            self.working_model(reading.table).matrix.overall  # noqa: B018

    def _formula(self, text: Any, table: Table, assigned: frozenset[Any]) -> Formula:
        formula = (
            text if isinstance(text, Formula) else working_formula(text, table, self._names.size)
        )
        if self._frame is not None and (changed := [c for c in formula.columns if c in assigned]):
            raise SurveyError(
                f"The formula names {listing(changed)}, which assign() set in the sample but not "
                "in the frame. Write the transformation in the formula, or add the column to both "
                "before declaring the design."
            )
        return formula

    def _frame_model(self, table: Table, assigned: frozenset[Any], text: Any) -> FrameModel:
        assert self._frame is not None
        if text is not None:
            return self._frame.model(self._formula(text, table, assigned), table)
        if self._default is None:
            text = self._frame.form.default_formula() if self.text is None else self.text
            self._default = self._frame_model(self._reading.table, frozenset(), text)
        return self._default

    def _evaluate(
        self, terms: Terms, table: Table, sums: Callable[[], FirstPhase] | None = None
    ) -> ModelMatrix:
        matrix = terms.evaluate(terms.formula.complete_operands(table), len(table), "sample")
        return ModelMatrix(self._reading.sample, matrix, terms.names, sums)

    def matrix(self, table: Table, assigned: frozenset[Any], text: Any) -> ModelMatrix:
        """Give the sample's model matrix, which needs no frame."""
        if self._frame is not None:
            return self.working_model(table, assigned, text).matrix
        formula = self._formula(
            quadratic(self._names.size) if text is None else text, table, assigned
        )
        return self._evaluate(Terms(formula, formula.complete_operands(table), "sample"), table)

    def working_model(
        self,
        table: Table,
        assigned: frozenset[Any] = frozenset(),
        text: Any = None,
        request: Request | None = None,
    ) -> WorkingModel:
        frame, model = self._frame, self._frame_model(table, assigned, text)
        assert frame is not None
        build = partial(self._evaluate, model.terms, table, partial(frame.overall, model))
        matrix = remembered(self._matrices, model, build)
        by_domain = cache(partial(self._by_domain, model))

        def in_frame(scores: Scores) -> ByDomain | None:
            if request is None or scores.calibration is not None:
                return None
            # A domain that is chosen by the outcome does not follow the model of the whole.
            fixed = {*self._names.keys, self._names.size, *model.terms.formula.columns}
            columns = self._domain_columns(request)
            if not columns or (columns - fixed) & set(scores.reads) or not scores.extends():
                return None
            return by_domain(request)

        return WorkingModel(matrix, in_frame)

    def _domain_columns(self, request: Request) -> set[Any]:
        """Give the columns that define the domains, if the frame has them all and is needed."""
        assert self._frame is not None
        columns = request.domain_columns()
        known = all(map(self._frame.form.describes, columns))
        # For whole industries the indicator gives (19) exactly, with no second reading.
        return columns if known and not columns <= set(as_list(self._names.industry)) else set()

    def _by_domain(self, model: FrameModel, request: Request) -> ByDomain | None:
        assert self._frame is not None
        domains = request.domains
        queries = tuple(c.query for c in domains.conditions if c.query is not None)
        sums = self._frame.sums(model, tuple(domains.labels), queries)
        place = sums.index.find(domains.levels)
        inside = domains.codes < domains.count
        piece, domain, cell = cross(
            domains.codes[inside],
            domains.count,
            self._reading.cell[inside],
            len(sums.layout.cell_psu),
        )
        short = np.bincount(piece, minlength=len(cell)) > sums.count_at(place[domain], cell)
        if not short.any() and len(set(place)) == len(place):
            return lambda domain: sums.first_phase(int(place[domain]))
        warn(
            f"The frame's {listing(self._domain_columns(request))} does not agree with the "
            f"sample's: it has too few units in {domains.name(np.unique(domain[short]))}. The "
            "frame is not used for these domains. Code the column alike in both, or drop it from "
            "the frame."
        )
        return None
