"""One PSU from each area and then units within industries, both in proportion to size."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..columns.labels import Labels
from ..columns.table import Table
from ..errors import SurveyError, refuse, require
from ..frame.frame import Frame
from ..frame.layout import Names
from ..replicates.base import Replicates
from ..replicates.generalised import generalised
from ..variance.area_ratios import AreaRatios
from ..variance.collapsed import Collapsed
from ..variance.hybrid import Hybrid, Unclustered
from ..variance.hybrid_shifts import HybridShifts
from ..variance.residual import Residual
from ..variance.robust import Robust
from ..variance.scores import Linearised
from .plan import Options, Outline, Plan, Request
from .pps_domains import PpsDomains
from .pps_model import Models
from .pps_reading import PpsReading
from .pps_replicates import AreaUnits

_WITH_FRAME = ("hybrid", "hybrid_robust", "hybrid_sum")
_REPLICATES = ("bhs", "fay", "jackknife")


class PpsPlan(Plan):
    title = "Two-phase PPS sample"

    def __init__(
        self,
        table: Table,
        names: Names,
        weight: Any,
        frame: Any = None,
        frame_count: Any = None,
        psu_prob: Any = None,
        certainty: Any = None,
        formula: Any = None,
    ) -> None:
        self.declare(**vars(names), weight=weight, psu_prob=psu_prob, certainty=certainty)
        require("The PPS design", area=names.area, weight=weight)
        self.replicate_methods = _REPLICATES
        if frame is not None:
            require("A design with a frame", psu=names.psu, size=names.size)
            frame = frame if isinstance(frame, Frame) else Frame(frame, names, frame_count)
            self.methods = (*_WITH_FRAME, "residual", "unclustered", *_REPLICATES)
            self.replicate_methods = (*_REPLICATES, "hybrid_replicates")
            self.formula_methods = (*_WITH_FRAME, "unclustered")
        else:
            refuse("A design without frame=", formula=formula, frame_count=frame_count)
            self.methods = ("bhs", "unclustered", "fay", "jackknife")
            if psu_prob is not None:
                require("A design with psu_prob=", size=names.size)
                self.methods = ("residual", "unclustered", *_REPLICATES)
            else:
                self.caution_for_totals = (
                    "With neither frame= nor psu_prob=, the default is 'bhs', which often "
                    "overstates a total's se several times. Pass one of them, or ask for "
                    "method='bhs' to accept that."
                )
        self._names, self._frame = names, frame
        self._reading = PpsReading(table, names, weight, psu_prob, certainty, frame)
        self.sample, self.table = self._reading.sample, self._reading.table
        self.weights = self.sample.weights
        self.models = Models(self._reading, names, frame, formula)

    def linearised(self, name: str, request: Request) -> Linearised:
        if name == "unclustered":
            if self._frame is None:
                return Unclustered(self.sample, None)
            matrix = self.models.matrix(request.table, request.assigned, request.formula)
            return Unclustered(self.sample, matrix)
        domains = PpsDomains(request, self._reading, self._names, self._frame)
        if name == "residual":
            return Residual(AreaRatios(self.sample, domains.whole_areas()))
        model = self.models.working_model(request, domains)
        return Robust(model) if name == "hybrid_robust" else Hybrid(model, name == "hybrid_sum")

    def replicates(self, options: Options) -> Replicates:
        if options.method == "hybrid_replicates":
            return self._hybrid_replicates(options)
        units = AreaUnits(self._reading, self._names, self._frame)
        if options.method == "jackknife":
            options.only()
        built = units.jackknife() if options.method == "jackknife" else units.half_samples(options)
        if options.fpc:
            built.recipe = replace(built.recipe, correction=self.sample.correction)
        return built

    def _hybrid_replicates(self, options: Options) -> Replicates:
        options.only(*(["replicates", "seed"] if options.replicates else []))
        if not options.fpc or options.center != "estimate":
            raise SurveyError("Hybrid replicates take neither fpc= nor center=. Leave them out.")
        matrix = self.models.matrix(self.table)
        shifts = HybridShifts(matrix.ordinary, matrix.overall)
        freedom = float(matrix.degrees_of_freedom((self.sample.sampled > 0)[:, None])[0])
        if options.replicates is None:
            return generalised(self.weights, shifts.exact(), 1.0, freedom)
        count = options.replicates
        order = np.argsort(np.argsort(self.table.content_order(), kind="stable"))
        # Drawing the replicates adds its own noise to the variance, as `count` more degrees would.
        freedom = 1 / (1 / freedom + 1 / count)
        return generalised(
            self.weights, shifts.random(count, order, options.seed or 0), 1 / count, freedom
        )

    def collapsed(self, options: Options) -> Linearised:
        if options.method == "collapsed_corrected":
            raise SurveyError(
                "The correction (2.7) assumes that PSUs are subsampled independently, which this "
                "design does not do. Use corrected=False, or method='hybrid'."
            )
        units = AreaUnits(self._reading, self._names, self._frame)
        return Collapsed(units.unit, units.contrasts(options))

    def why_not(self, name: str) -> str:
        if name.startswith("hybrid"):
            return (
                "It needs the population frame: pass frame=. Without one, pass psu_prob= and use "
                "method='residual'."
            )
        return "It needs the first-phase probabilities: pass psu_prob= or frame=." * (
            name == "residual"
        )

    def notes(self) -> dict[str, str]:
        if self._frame is None:
            return {"frame": "none"}
        layout = self._frame.layout
        notes = {"frame": f"{layout.cell_count.sum():,.0f} units in {len(layout.psus):,} PSUs"}
        return notes if self.models.text is None else {**notes, "formula": self.models.text}

    def outline(self) -> Outline:
        sample, areas = self.sample, len(self._reading.areas)
        groups, in_certain = (
            Labels(sample.industry, sample.industries),
            sample.certain_area[sample.area],
        )
        return Outline(groups, sample.area, sample.area, in_certain, sample.certain, areas, areas)
