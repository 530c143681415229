"""The two-phase PPS design: its declaration, and the variance methods that it offers."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Codes, Floats
from ...errors import SurveyError, refuse, require
from ...inputs.columns import Labels
from ...inputs.ids import ids_of_rows
from ...inputs.table import Table, as_list
from ...psus.clustering import Clustering
from ...psus.strata import LaterStage, ResponseLevel
from ...replicates.replicate_weights import ReplicateWeights
from ...variance.influence_values import InfluenceValues
from ...variance.method import LinearisedMethod
from ...variance.overlap import SamplingStage
from ...variance.small_cells import SmallCells
from ..collapse.collapsed import Collapsed
from ..sampling_design import CallContext, DesignOutline, MethodOptions, SamplingDesign
from .area_groups import AreaGroups, AreaLeverage, adjacent_groups, group_reader, read_groups
from .area_ratios import AreaRatios
from .area_replicates import AreaUnits
from .diagnosis import IndustryFits
from .draw import with_older_probabilities
from .first_phase_change import FirstPhaseErrors
from .frame import COUNT, Frame
from .frame_domains import PpsDomains
from .frame_layout import FrameColumns
from .frame_summary import summarize_frame
from .hybrid import Hybrid, Unclustered
from .hybrid_replicates import hybrid_replicates
from .hybrid_robust import HybridRobust
from .reading import PpsReading
from .residual import Residual
from .restratified import restratified
from .working_model import WorkingModel, WorkingModels

_COLUMNS = ("weight", "psu_prob", "certainty", "unit", "subunit", "unit_prob")
_WITH_FRAME = ("hybrid", "hybrid_robust", "hybrid_sum")
# These methods assume that the first phase estimates the size exactly, which is false of kept PSUs.
_OF_ONE_FRAME = ("residual", "restratified")
_REPLICATES = ("bhs", "fay", "jackknife")


class PpsDesign(SamplingDesign):
    """A sample of one PSU from each area and then of units within industries, both by size.

    The methods on offer depend on whether a frame, or else the PSUs' probabilities, were given.
    """

    title = "Two-phase PPS sample"

    def __init__(
        self,
        table: Table,
        names: FrameColumns,
        *,
        frame: Any = None,
        frame_count: Any = None,
        formula: Any = None,
        psu_frame: Any = None,
        **given: Any,
    ) -> None:
        columns = {**dict.fromkeys(_COLUMNS), **given}
        self.declare(**vars(names), **columns)
        weight, psu_prob = columns["weight"], columns["psu_prob"]
        require("The PPS design", area=names.area, weight=weight)
        self.replicate_methods = _REPLICATES
        if frame is not None:
            require("A design with a frame", psu=names.psu, size=names.size)
            if hasattr(frame, "to_delayed"):  # a Dask DataFrame is summarised by partition
                summed = frame_count is not None or COUNT in frame.columns
                frame = (
                    frame.compute()
                    if summed
                    else summarize_frame(frame, **vars(names), formula=formula)
                )
            frame = frame if isinstance(frame, Frame) else Frame(frame, names, frame_count)
            self.methods = (*_WITH_FRAME, "residual", "unclustered", *_REPLICATES, "restratified")
            self.replicate_methods = (*_REPLICATES, "restratified", "hybrid_replicates")
            self.formula_methods = (*_WITH_FRAME, "unclustered")
            if psu_frame is not None:
                with_older_probabilities(frame.layout, psu_frame, names)
                self.methods = tuple(each for each in self.methods if each not in _OF_ONE_FRAME)
                self.replicate_methods = (*_REPLICATES, "hybrid_replicates")
        else:
            refuse(
                "A design without frame=",
                formula=formula,
                frame_count=frame_count,
                psu_frame=psu_frame,
            )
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
        self._names, self.frame = names, frame
        self._groups: Codes | None = None  # each area's group, from group_areas()
        self.reading = PpsReading(table, names, frame, columns)
        self.sample, self.table = self.reading.sample, self.reading.table
        self.weights = self.sample.row_weights
        self._models = WorkingModels(self.reading, names, frame, formula)

    def _read_groups(self, groups: Any, table: Table) -> Codes:
        reader = group_reader(self.reading, self._names, self.frame, table)
        return read_groups(reader, self.sample, groups, complete=self.frame is not None)

    def with_area_groups(self, groups: Any, table: Table) -> SamplingDesign:
        if not {"residual", "hybrid_robust"} & set(self.methods):
            return super().with_area_groups(groups, table)
        sampling_design = copy.copy(self)
        sampling_design._groups = self._read_groups(groups, table)
        return sampling_design

    def _area_groups(self) -> AreaGroups | None:
        if self._groups is None:
            return None
        sample = self.sample
        size = (
            sample.by_area(sample.weights * sample.size)
            if self.frame is None
            else self.frame.layout.area_size
        )
        return AreaGroups.of(self._groups, sample.psu_prob, size)

    def _leverage(self, call: CallContext) -> AreaLeverage:
        return (
            AreaLeverage(self.sample)
            if call.steps is None
            else AreaLeverage.of(self.sample, call.steps())
        )

    def missed_within_units(self, options: MethodOptions) -> Floats:
        """Give the share of the variance within each unit that a method leaves out."""
        sample, name = self.sample, options.method
        if name in ("hybrid_robust", "residual", "restratified"):
            return 1 / sample.weights
        if name.startswith("hybrid"):  # Â includes all of it for the noncertainty units
            return np.where(sample.certain, 1 / sample.weights, 0)
        if name == "unclustered":
            return sample.certain.astype(float)
        # No replicate changes the weight of a certainty unit in a certainty area.
        return (sample.certain & sample.certain_area[sample.area]).astype(float)

    def later_stage(self, options: MethodOptions) -> LaterStage | None:
        return self.reading.units.later_stage(self.missed_within_units(options))

    def levels(self, options: MethodOptions) -> list[ResponseLevel]:
        sample = self.sample
        missed = sample.on_rows(np.minimum(self.missed_within_units(options), 1))
        if sample.row_unit is None:
            return [ResponseLevel(None, missed)]
        # The variance between sampled subunits already has all of theirs.
        within = missed if self.reading.units.subunit is None else np.zeros(len(missed))
        return [ResponseLevel(sample.row_unit, missed), ResponseLevel(None, within)]

    def stages(self, options: MethodOptions) -> list[SamplingStage]:
        """Describe the second phase, for changes between periods.

        The first phase has its own covariance, in first_phase_change.py.
        """
        sample, unit = self.sample, as_list(self.declared.get("unit"))
        stage = SamplingStage(
            element=sample.row_unit,
            identifiers=[[], unit, [*as_list(self._names.area), *unit]],
            stratum=sample.industry,
            chance=np.nan_to_num(1 - sample.unit_fpc),
            missed=np.ones(len(sample.area)),
        )
        return [stage]

    def first_phase_errors(
        self, name: str, call: CallContext, influence: InfluenceValues
    ) -> FirstPhaseErrors:
        """Split some estimates' first-phase error into what the frame explains, and residuals."""
        domains, table = self.domains_in(call), self.table
        ratios = AreaRatios(self.sample, domains.regions)
        drawn = ids_of_rows(table, [*as_list(self._names.area), *as_list(self._names.psu)])
        if name.startswith("hybrid") and self.frame is not None:
            model = self._models.working_model(call, domains, ratios)
            return FirstPhaseErrors.of_model(model, self.frame.layout, influence, drawn)
        return FirstPhaseErrors.of_ratios(ratios, influence, drawn)

    def psus(self, options: MethodOptions) -> Clustering | None:
        return None if options.method in (*_REPLICATES, "collapsed") else self.sample.areas_as_psus

    def keeps_codes(self, column: Any) -> bool:
        """Tell whether a column must keep its codes, and not take the words of a codebook.

        The sample's domains are looked up in the frame, which has the codes.
        """
        return column in self.columns or (self.frame is not None and self.frame.form.has(column))

    def linearised(self, name: str, call: CallContext) -> LinearisedMethod:
        if name == "unclustered":
            if self.frame is None:
                return Unclustered(self.sample, None)
            return Unclustered(
                self.sample, self._models.matrix(call.table, call.assigned, call.formula)
            )
        domains = self.domains_in(call)
        ratios = AreaRatios(self.sample, domains.regions)
        if name == "residual":
            return Residual(ratios, self._area_groups(), self._leverage(call))
        model = self._models.working_model(call, domains, ratios)
        if name == "hybrid_robust":
            return self.robust_method(model, call)
        return Hybrid(model, by_industry=name == "hybrid_sum")

    def robust_method(self, model: WorkingModel, call: CallContext) -> HybridRobust:
        return HybridRobust(model, self._area_groups(), self._leverage(call))

    def domains_in(self, call: CallContext) -> PpsDomains:
        """Give what the design and its frame can know of a call's domains."""
        return PpsDomains(call, self.reading, self._names, self.frame)

    def cell_leverage(self, call: CallContext) -> SmallCells:
        """Give the full correction for small cells. In a certainty area each unit is a PSU."""
        unit = call.of_kept(self.sample.unit_of_rows)
        return SmallCells(psu=self.sample.variance_strata.label[unit], unit=unit)

    def small_cells(self, options: MethodOptions, call: CallContext) -> SmallCells | None:
        """Give a method's rule for small cells.

        The paper's hybrids keep their variances, and only their degrees of freedom are limited.
        """
        if options.method in ("hybrid_robust", "residual", "restratified"):
            return self.cell_leverage(call)
        if options.method in ("hybrid", "hybrid_sum"):
            domains = self.domains_in(call)
            return replace(
                self.cell_leverage(call), corrects_influence=False, exempt=domains.are_industries
            )
        return None

    @cached_property
    def _adjacent_groups(self) -> Codes:
        return adjacent_groups(self.reading, self._names)

    def replicate_groups(self, options: MethodOptions) -> Codes:
        """Give each area's group: from `groups=`, from `group_areas`, or else by adjacency."""
        if options.groups is not None:
            return self._read_groups(options.groups, options.table)
        return self._adjacent_groups if self._groups is None else self._groups

    def replicate_name(self, name: Any) -> Any:
        return "hybrid_replicates" if isinstance(name, str) and name == "hybrid" else name

    def _fits(self, call: CallContext, y: Any) -> IndustryFits:
        matrix = self._models.matrix(call.table, call.assigned, call.formula)
        return IndustryFits(
            matrix, call, y, industry=self._names.industry, units=self.reading.units
        )

    def diagnose(self, call: CallContext, y: Any) -> pd.DataFrame:
        if self._names.size is None:
            return super().diagnose(call, y)
        return self._fits(call, y).by_industry()

    def residuals(self, call: CallContext, y: Any) -> pd.DataFrame:
        if self._names.size is None:
            return super().residuals(call, y)
        return self._fits(call, y).by_unit()

    def replicates(self, options: MethodOptions, call: CallContext) -> ReplicateWeights:
        if options.method == "hybrid_replicates":
            matrix = self._models.matrix(self.table)
            return hybrid_replicates(matrix, options, self.reading.unit_order)
        if options.method == "restratified":
            group = self.replicate_groups(options)
            return restratified(
                self.reading, self.frame.layout, group, options, self._leverage(call)
            )
        units = AreaUnits(self.reading, self._names, self.frame)
        if options.method == "jackknife":
            options.only()
        built = units.jackknife() if options.method == "jackknife" else units.half_samples(options)
        if options.fpc:
            fpc = self.sample.industry_fpc
            built.recipe = replace(
                built.recipe,
                correction=fpc and replace(fpc, columns=self.table.names(self._names.industry)),
            )
        return built

    def collapsed(self, options: MethodOptions) -> LinearisedMethod:
        if options.method == "collapsed_corrected":
            raise SurveyError(
                "The correction (2.7) assumes that PSUs are subsampled independently, which this "
                "design does not do. Use corrected=False, or method='hybrid'."
            )
        units = AreaUnits(self.reading, self._names, self.frame)
        return Collapsed(units.unit, units.contrasts(options))

    def why_not(self, name: str) -> str:
        """Explain why a method is not on offer, and name a remedy."""
        if name in _OF_ONE_FRAME and self.frame is not None:
            return (
                "It cannot allow for PSUs that were kept from an older frame. Use 'hybrid_robust'."
            )
        if name == "hybrid_replicates" and self.frame is not None:
            return "Build them first, with replicate('hybrid')."
        if name.startswith(("hybrid", "restratified")) and self.frame is None:
            return (
                "It needs the population frame: pass frame=. Without one, pass psu_prob= and use "
                "method='residual'."
            )
        if name == "residual":
            return "It needs the first-phase probabilities: pass psu_prob= or frame=."
        return ""

    def notes(self) -> dict[str, str]:
        notes = {"frame": "none"}
        if self.frame is not None:
            layout = self.frame.layout
            notes["frame"] = f"{layout.cell_count.sum():,.0f} units in {len(layout.psus):,} PSUs"
        if self._models.text is not None:
            notes["formula"] = self._models.text
        if self._groups is not None:
            notes["area groups"] = str(len(np.unique(self._groups[self._groups >= 0])))
        return notes

    def outline(self) -> DesignOutline:
        sample, areas = self.sample, len(self.reading.areas)
        area = sample.on_rows(sample.area)
        return DesignOutline(
            groups=Labels(sample.on_rows(sample.industry), sample.industries),
            stratum=area,
            psu=area,
            certain_psu=sample.certain_area[area],
            certain_unit=sample.on_rows(sample.certain),
            strata=areas,
            psus=areas,
            unit=sample.row_unit,
            unit_weight=sample.on_rows(sample.weights),
        )
