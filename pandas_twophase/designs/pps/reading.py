"""The reading of a two-phase PPS sample into arrays, and the checks against its frame."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import (
    Codes,
    Flags,
    Floats,
    cross,
    crossed,
    is_constant,
    per_group,
    values_at,
)
from ...errors import SurveyError, listing, require, warn
from ...inputs.columns import Labels, combine
from ...inputs.domains import with_missing_level
from ...inputs.ids import declared_order
from ...inputs.table import Table
from ...psus.strata import LaterStage, Strata
from ..sampling_design import carrying, read_weights
from .frame import Frame
from .frame_layout import FrameColumns
from .sample import PpsSample


class Units:
    """The sampled units, which may have several rows each, such as jobs or years.

    Without `unit`, each row is a unit. A unit's y is the sum of its rows' weighted influence values
    over its design weight, and every method starts from that y. Where the rows are a sample of
    subunits, a method already captures most of their variance. It misses Σ V̂_k / w_k, where V̂_k
    is the with-replacement variance of the unit's weighted total.
    """

    def __init__(self, table: Table, area: Labels, *, unit: Any, subunit: Any) -> None:
        self._rows = table
        self.labels: Labels | None = None
        self.examples: Codes | None = None  # one row of each unit
        self.subunit: Codes | None = None  # each row's subunit
        if unit is None:
            if subunit is not None:
                require("subunit=", unit=unit)
            return
        self.labels = labels = combine([area, table.key(unit)])
        self.examples = per_group(np.arange(len(table)), labels.codes, labels.count)
        if subunit is not None:
            # A nonrespondent may have listed no subunits, and then has one without a label.
            parts = [with_missing_level(table.labels(name)) for name in table.names(subunit)]
            unnamed = np.any(
                [table.labels(name).codes < 0 for name in table.names(subunit)], axis=0
            )
            if not is_constant(unnamed, labels.codes, labels.count):
                table.key(subunit)  # this raises the error that explains the missing labels
            self.subunit, (self._unit_of_subunit, *_) = crossed(
                [(each.codes, each.count) for each in [labels, *parts]]
            )

    @property
    def of_rows(self) -> Codes | None:
        return None if self.labels is None else self.labels.codes

    def table(self, rows: Table, columns: Iterable[Any] = ()) -> Table:
        """Give one row for each unit. The `columns` must not vary within any."""
        if self.labels is None or self.examples is None:
            return rows
        for name in columns:
            rows.constant(name, rows.labels(name).codes, self.labels, "unit")
        return rows.take(self.examples)

    def read(self, name: Any, values: Floats, remedy: str = "Give it one value in each.") -> Floats:
        """Reduce a column that describes the units to one value for each."""
        if self.labels is None:
            return values
        return self._rows.constant(name, values, self.labels, "unit", remedy)

    def count_subunits(self, kept: Codes | None) -> Codes:
        """Count each unit's subunits that have any of the `kept` rows."""
        assert self.subunit is not None and self.labels is not None
        answered = np.bincount(self.subunit if kept is None else self.subunit[kept]) > 0
        units = self._unit_of_subunit[np.flatnonzero(answered)]
        return np.bincount(units, minlength=self.labels.count)

    def later_stage(self, missed: Floats) -> LaterStage | None:
        """Give the stage of subunits. A method omits the share `missed` of each unit's V̂."""
        if self.subunit is None:
            return None
        sizes = np.bincount(self._unit_of_subunit)
        missed = np.where(sizes > 1, np.minimum(missed, 1), 0)
        strata = Strata(
            self.subunit, self._unit_of_subunit, sizes, 1 - missed, np.zeros(len(sizes), bool)
        )
        return LaterStage(strata) if missed.any() else None


_CERTAIN = 0.001  # a unit is certain when weight × psu_prob is this close to 1
_SINGLE = 2e-7  # the relative error of a number that was stored in single precision
_TWO_PLACES = 0.005  # probabilities with fewer places, such as 0.5, are exact and not rounded
# A file with no more than this share of the frame's size is taken to lack its nonrespondents.
_WHOLE = 0.99
_FINAL_WEIGHTS = (
    "Without unit_prob=, it must be the unit's design weight. To use final weights, also pass the "
    "second-phase probability as unit_prob=."
)


class PpsReading:
    """The sample as arrays. With a frame, its areas and industries are numbered as the frame's."""

    def __init__(
        self, table: Table, names: FrameColumns, frame: Frame | None, columns: dict[str, Any]
    ) -> None:
        weight, psu_prob, unit_prob = (
            columns[name] for name in ("weight", "psu_prob", "unit_prob")
        )
        self._columns = [*names.keys, names.size, *columns.values()]
        row_weights, positive = read_weights(table, weight)
        assert row_weights is not None
        areas = table.key(names.area)  # an area counts even if its rows have no weight
        psus = _drawn_psus(table, areas, names)
        declared_prob = np.full(areas.count, np.nan)
        if psu_prob is not None:
            declared_prob = table.constant(psu_prob, table.probabilities(psu_prob), areas, "area")
        self.table = table = carrying(table, positive)
        row_area = Labels(areas.codes if positive is None else areas.codes[positive], areas.levels)
        self.units = units = Units(
            table, row_area, unit=columns["unit"], subunit=columns["subunit"]
        )

        industries = table.key(names.industry)
        area, industry = units.read(names.area, row_area.codes), industries.codes
        industry = units.read(table.names(names.industry)[0], industry)
        size = np.full(len(area), np.nan)
        if names.size is not None:
            size = units.read(names.size, table.amounts(names.size, zero=False))
        if unit_prob is None:
            weights = units.read(weight, row_weights, _FINAL_WEIGHTS)

        self.areas, levels = areas.levels, industries.levels
        area_prob, certain_area, population = (
            declared_prob,
            declared_prob == 1,
            np.full(len(levels), np.inf),
        )
        frame_psu = area
        if frame is not None:
            layout = frame.layout
            psu, frame_industry = frame.locate(psus, levels)
            _check_areas(Labels(layout.psu_area[psu], layout.areas))
            area_prob = _reconcile(declared_prob, layout.psu_prob[psu], areas, psu_prob)
            area_prob = per_group(area_prob, layout.psu_area[psu], len(layout.areas), np.nan)
            industry, levels, population = (
                frame_industry[industry],
                layout.industries,
                layout.industry_count,
            )
            self.drawn, frame_psu = psu, psu[area]  # as the frame numbers the PSUs
            self.cell = _frame_cells(frame, frame_psu, industry)
            self.areas, area = layout.areas, layout.psu_area[psu][area]
            certain_area = np.bincount(layout.psu_area, layout.psu_prob > 0) <= 1

        if unit_prob is None:
            certain = _certain_units(table, weight, weights, area_prob[area], size, industry)
        else:
            second_phase_prob = units.read(unit_prob, table.probabilities(unit_prob))
            weights, certain = (
                1 / (np.nan_to_num(area_prob[area], nan=1) * second_phase_prob),
                second_phase_prob >= 1 - _CERTAIN,
            )
        if columns["certainty"] is not None:
            certain = units.read(columns["certainty"], table.flags(columns["certainty"]))
        self.estimated_size = weights @ size  # before any allowance for nonresponse
        if frame is not None and unit_prob is not None:
            weights = weights / _response_rates(frame, self.drawn, industry, weights * size)
        self.sample = PpsSample(
            weights=weights,
            size=size,
            certain=certain,
            industry=industry,
            industries=levels,
            population=population,
            area=area,
            psu_prob=area_prob,
            certain_area=certain_area,
            frame_psu=frame_psu,
            row_unit=units.of_rows,
            row_weights=row_weights,
        )

    def unit_order(self) -> Codes:
        """Rank the units by their ids or, where each row is one, by the declared columns."""
        if self.units.labels is not None:
            return np.arange(self.units.labels.count)
        return declared_order(self.table, self._columns)


def _drawn_psus(table: Table, areas: Labels, names: FrameColumns) -> list[Any]:
    """List the sampled PSUs as pairs of area and PSU labels."""
    if names.psu is None:
        return []
    ids = table.key(names.psu)
    _, area, psu_id = cross(areas.codes, areas.count, ids.codes, ids.count)
    _check_areas(Labels(area, areas.levels))
    return [(areas.levels[a], ids.levels[p]) for a, p in zip(area, psu_id, strict=True)]


def _check_areas(of_psus: Labels) -> None:
    """Refuse an area with more than one sampled PSU."""
    if (several := np.bincount(of_psus.codes, minlength=of_psus.count) > 1).any():
        raise SurveyError(
            f"Area {of_psus.names(several)} has two or more sampled PSUs, but this design draws "
            "one PSU from each area. If the areas are strata from which several were drawn, "
            "declare the sample with df.survey(strata=..., psu=..., weight=...) or "
            "df.survey.two_psu(...). Otherwise give each PSU its own area."
        )


def _reconcile(given: Floats, implied: Floats, areas: Labels, name: Any) -> Floats:
    """Prefer the frame's probabilities, unless the given ones differ by more than rounding."""
    if (never := implied == 0).any():
        raise SurveyError(
            f"The sampled PSU of area {areas.names(never)} has no size in the frame, so it could "
            "not have been drawn. Pass the frame that the sample was drawn from."
        )
    if name is None:
        return implied
    if not (differs := np.abs(given - implied) > _rounding(given) + 5 * _SINGLE).any():
        return implied
    warn(
        f"Column {name!r} differs from the frame's shares of size in area {areas.names(differs)}: "
        f"{listing(given[differs].round(4))} against {listing(implied[differs].round(4))}. The "
        "first-phase variance follows the frame, so check that it is the one that was drawn from. "
        "If the PSUs were kept from an older frame, pass that as psu_frame=."
    )
    return given


def _frame_cells(frame: Frame, psu: Codes, industry: Codes) -> Codes:
    """Give each unit's cell of the frame, and refuse cells with more units in the sample."""
    layout, width = frame.layout, len(frame.layout.industries)
    keys, wanted = layout.cell_psu * width + layout.cell_industry, psu * width + industry
    cell, units = np.searchsorted(keys, wanted), values_at(keys, layout.cell_count, wanted)
    if (short := np.bincount(cell)[cell] > units).any():
        places = dict.fromkeys(zip(psu[short].tolist(), industry[short].tolist(), strict=True))
        named = listing((*layout.psus[p], layout.industries[j]) for p, j in places)
        raise SurveyError(
            f"The frame has fewer units than the sample in these (area, PSU, industry): {named}. "
            "It must list every population unit, sampled or not. If its rows are counts, name the "
            "count with frame_count=. If a sampled unit has several rows, name it with unit=."
        )
    return cell


def _response_rates(frame: Frame, drawn: Codes, industry: Codes, weighted_size: Floats) -> Floats:
    """Give each unit the share of its industry's size that the file holds.

    A file of final weights has only the respondents. A respondent's chance of being in the file is
    unit_prob times that share. Without this correction, the working model would mistake the
    respondents' larger weights for larger values of y.
    """
    layout = frame.layout
    if weighted_size.sum() > _WHOLE * layout.expected_size(drawn):
        return np.ones(len(industry))
    expansion, count = layout.expansion(drawn), len(layout.industries)
    whole = np.bincount(layout.cell_industry, layout.cell_size * expansion[layout.cell_psu], count)
    return np.minimum(np.bincount(industry, weighted_size, count)[industry] / whole[industry], 1)


def _rounding(values: Floats) -> float:
    """Give half a unit in the last decimal place, or zero if the values were not rounded."""
    for places in range(5):
        if np.allclose(values, values.round(places), rtol=_SINGLE, atol=0):
            return 0.5 * 10.0**-places
    return 0.0


def _certain_units(
    table: Table, name: Any, weights: Floats, psu_prob: Floats, size: Floats, industry: Codes
) -> Flags:
    """Find the units whose second-phase probability, 1 / (weight × psu_prob), is one."""
    excess = weights * psu_prob - 1
    certain = excess <= _CERTAIN
    if np.isnan(excess).all():
        return certain
    known = psu_prob[~np.isnan(psu_prob)]
    rounding = _rounding(weights) * psu_prob + min(_rounding(known), _TWO_PLACES) * weights
    tolerance = _CERTAIN + rounding
    if (above := excess < -tolerance).any():
        warn(
            f"{table.title(name)} implies a second-phase probability above 1 in {above.sum():,} "
            f"rows, such as {listing((1 / (1 + excess[above][:3])).round(3))}. They count as "
            "certain. Check that it is the final weight, 1 / (psu_prob × unit_prob)."
        )
    if (unclear := ~certain & (excess <= tolerance)).any():
        # These units may be certainties that rounding has hidden. In a PPS draw the industry's
        # other units all have weight × size equal to the sampling interval, and a certainty's
        # size / psu_prob is at least that interval.
        clear = excess > tolerance
        products = pd.Series((weights * size)[clear]).groupby(industry[clear])
        interval = products.median().where(products.count() > 2).reindex(industry).to_numpy()
        strays = clear & ~(np.abs(interval / size - weights) <= 2 * tolerance / psu_prob)
        regular = np.bincount(industry, strays)[industry] == 0
        certain |= unclear & regular & (size / psu_prob >= interval)
    return certain
