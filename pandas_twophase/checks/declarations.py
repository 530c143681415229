"""Warnings where a sample's rows contradict how it was declared to have been drawn."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import (
    Codes,
    Floats,
    cross,
    crossed,
    divide,
    is_constant,
    per_group,
)
from ..designs.ordinary import OrdinaryDesign
from ..designs.pps.frame import Frame
from ..designs.pps.pps_design import PpsDesign
from ..designs.published import PublishedDesign
from ..designs.sampling_design import MethodOptions, SamplingDesign
from ..designs.state import DesignState
from ..designs.stratification import Stratification
from ..designs.two_phase.two_phase_design import TwoPhaseDesign
from ..errors import SurveyError, collect_warnings, warn
from ..inputs.columns import Labels, combine
from ..inputs.domains import Key
from ..inputs.table import Table
from .replicate_columns import check_pattern, check_published_columns

_MOST = 0.8  # a sampling fraction above which a stage adds little variance
_RECORDED = "psu_prob"  # the column that draw() writes
_ROUNDING = 0.005  # which saving a probability with two decimals may move it by
_LEAST_LOSS = 0.1  # of a period's variance, below which its se is within 5%
_NEAR = 0.25  # of the way from the whole population to an ordinary domain's part of it
# Rows seem to repeat their units if this many times more pairs match than chance would give.
_BEYOND_CHANCE = 3
_FEW_PAIRS = 10  # up to this many matching pairs of rows may be a coincidence


def check_declaration(design: SamplingDesign) -> None:
    """Warn of whatever in a sample's rows suggests that it was not drawn as declared."""
    if isinstance(design, OrdinaryDesign):
        remedy = "Give the number of units in each PSU as unit_fpc=."
        check_first_stage(design, design.weights, remedy)
    elif isinstance(design, TwoPhaseDesign):
        remedy = "Leave out fpc=, which then errs on the safe side."
        check_first_stage(design, design.first_weights, remedy)
    elif isinstance(design, PpsDesign):
        if "unit" not in design.declared:
            _check_repeats(design)
        if design.frame is not None:
            _check_coverage(design, design.frame)
        _check_recorded_probabilities(design)
    elif isinstance(design, PublishedDesign):
        check_pattern(design)
        check_published_columns(design)


def check_first_stage(
    design: OrdinaryDesign | TwoPhaseDesign, weights: Floats, remedy: str
) -> None:
    """Warn of a second stage that was not declared. The `remedy` says how to declare one."""
    declared = design.declared
    if (psu := declared.get("psu", declared.get("unit"))) is not None:
        _check_list_of_stages(design.first_stage, declared.get("strata"), psu)
    if {"psu", "fpc"} <= set(declared) and "unit_fpc" not in declared:
        _check_missing_stage(design.first_stage, weights, remedy)


def _check_list_of_stages(declared: Stratification, strata: Any, psu: Any) -> None:
    """Warn if a `psu` of several columns looks like a list of sampling stages."""
    table = declared.listed
    first, *later = table.names(psu)
    rows = len(table) if table.stands_for is None else table.stands_for.sum()
    if not later or declared.listed_psus.count < rows:
        return
    with collect_warnings():  # the labels have been read before
        by_first = combine([table.strata(strata), table.key(first)])
    if by_first.count < len(table):
        warn(
            f"psu={psu!r} is one key of several columns, and it makes each row a PSU. If these are "
            f"stages of sampling, as in R's ids=, write psu={first!r}. An ordinary design takes "
            f"the next stage as unit={later[0]!r}."
        )


def _check_missing_stage(first: Stratification, weights: Floats, remedy: str) -> None:
    """Warn if weights above N / n show an undeclared second stage that matters.

    That stage matters where most of a stratum's PSUs were taken.
    """
    labels, chances = first.labels, first.strata.psu_fraction[first.strata.psu]
    fraction = first.strata.fraction[: labels.count]
    rows = np.bincount(labels.codes, first.table.stands_for, labels.count)
    # This is the second stage's sampling fraction.
    within = divide(rows, np.bincount(labels.codes, weights * chances, labels.count), 1)
    missed, seen = rows @ (fraction * (1 - within)), rows @ (1 - fraction)  # of its variance
    if (subsampled := (within < _MOST) & ((fraction >= _MOST) | (missed > 2 * seen))).any():
        warn(
            f"Stratum {labels.names(subsampled)} has all or most of its PSUs, but its weights "
            "show that only some of their units were drawn. The variance leaves that stage "
            f"out. {remedy}"
        )


def _check_recorded_probabilities(design: PpsDesign) -> None:
    """Warn if the PSUs' recorded probabilities suggest another frame than the declared one."""
    if _RECORDED not in design.table or design.declared.get("psu_prob") is not None:
        return
    recorded = pd.to_numeric(design.table.column(_RECORDED), errors="coerce")
    sample = design.sample
    implied = sample.on_rows(sample.psu_prob[sample.area])
    differs = np.abs(recorded.to_numpy(dtype=float, na_value=np.nan) - implied) > _ROUNDING
    if differs.any():
        warn(
            f"The sample's column {_RECORDED!r} differs from the frame's shares of size in "
            f"{differs.sum():,} rows. If the PSUs were kept from an older frame, pass that as "
            "psu_frame=, or the standard errors will be too small. If the column means something "
            "else, rename it."
        )


def warn_of_rotation(state: DesignState, keys: Sequence[Key]) -> None:
    """Warn of periods with different PSUs under one finite population correction.

    The correction counts every PSU in the file as drawn in every period. A rotating sample shows
    itself by its weights: each period has only some of the PSUs, and yet they stand for the whole
    population. An ordinary domain that has only some of the PSUs stands for only so much of it.
    """
    if not keys or "fpc" not in state.sampling_design.declared or state.table.condensed is not None:
        return
    levels = state.sampling_design.levels(MethodOptions(state.methods[0], state.sampled))
    fraction, outline = levels[0].missed, state.sampling_design.outline()
    if fraction.max() < _LEAST_LOSS or outline.psu is None:
        return
    # A PSU's own weight is that of its rows, without any declared second stage.
    weights = state.weights * state.chain.of_kept(divide(levels[-1].missed, fraction, 1))
    count = int(outline.psu.max()) + 1
    fraction = per_group(fraction, outline.psu, count)
    # A PSU stands for 1 / f of the population's PSUs. Certain ones are in every period.
    stands_for = np.where(fraction < 1, divide(1, fraction, 0), 0)
    psu = state.chain.of_kept(outline.psu)
    responding = stands_for * (np.bincount(psu, minlength=count) > 0)
    if not responding.any():
        return
    f = np.average(fraction, weights=responding)
    for key in keys:
        cell, level, own = cross(key.labels.codes, key.labels.count, psu, count)
        weight = np.bincount(cell, weights) / np.bincount(cell) * (stands_for[own] > 0)
        covered = np.bincount(level, weight) / stands_for.sum()
        present = np.bincount(level, responding[own]) / responding.sum()
        loss = 1 - (1 - f) / (1 - f * present)
        periods = (np.abs(covered - 1) < _NEAR * (1 - present)) & (loss > _LEAST_LOSS)
        # Periods make up the file. One or two levels among many may fit by chance.
        if periods.sum() >= max(2, len(periods) / 2):
            warn(
                f"The levels of {key.name!r} each have only some of the PSUs, with weights for the "
                "whole population, as the periods of a rotating sample do. fpc= counts all the "
                "PSUs in each, so se is too small, above all for a change. Leave fpc= out, which "
                "errs on the safe side."
            )


def _check_repeats(design: PpsDesign) -> None:
    """Warn if most rows share their size with another of their PSU and industry, beyond chance."""
    table, area, industry = design.table, design.sample.area, design.sample.industry
    size = design.sample.size if "size" in design.declared else design.weights
    value, distinct = pd.factorize(size, use_na_sentinel=False)
    cell, (cell_area, _) = crossed(
        [(area, int(area.max()) + 1), (industry, int(industry.max()) + 1)]
    )
    alike = cross(cell, len(cell_area), value, len(distinct))[0]
    if (np.bincount(alike)[alike] > 1).mean() < 0.5:
        return

    def pairs(codes: Codes) -> float:
        counts = np.bincount(codes).astype(float)
        return float(counts @ (counts - 1))

    # The rate of chance matches is that between rows of one industry in different areas.
    alike_in_industry = cross(industry, int(industry.max()) + 1, value, len(distinct))[0]
    elsewhere = pairs(alike_in_industry) - pairs(alike)
    by_chance = divide(elsewhere, pairs(industry) - pairs(cell), 1)
    if pairs(alike) / pairs(cell) > _BEYOND_CHANCE * by_chance and pairs(alike) > _FEW_PAIRS:
        warn(
            "Most rows share their PSU, industry and size with another row, as the jobs or years "
            "of one unit would. Each row counts as a unit unless unit= says "
            f"otherwise.{_suggested_unit(table, area, alike)}"
        )


def _suggested_unit(table: Table, area: Codes, alike: Codes) -> str:
    """Suggest a column for `unit=`: the one whose groups best match the rows that are `alike`."""
    candidates = []
    for name in table.data.columns:
        with contextlib.suppress(SurveyError):
            labels = table.labels(name)
            key, areas, _ = cross(area, int(area.max()) + 1, labels.codes + 1, labels.count + 1)
            not_float = table.column(name).dtype.kind != "f"
            if not_float and len(areas) < len(area) and is_constant(alike, key, len(areas)):
                candidates.append((len(areas), labels.count, name))
    return (
        f" Did you mean unit={max(candidates, key=lambda each: each[:2])[2]!r}?"
        if candidates
        else ""
    )


# The weighted size may differ from the frame's by this share without a warning. In a whole sample
# the two are equal, but for certainties and rounding.
_OFF = 0.1


def _check_coverage(design: PpsDesign, frame: Frame) -> None:
    """Warn if an industry has no sample, or if the weighted size is far from the frame's."""
    layout, industry = frame.layout, design.sample.industry
    estimated, expected = design.reading.estimated_size, layout.expected_size(design.reading.drawn)
    # A file with unit_prob= may hold only the respondents.
    least = 0 if "unit_prob" in design.declared else 1 - _OFF
    absent = (np.bincount(industry, minlength=len(layout.industries)) == 0) & (
        layout.industry_count > 0
    )
    if absent.any():
        warn(
            f"The frame's industry {Labels(industry, layout.industries).names(absent)} has no "
            "sampled unit, so no estimate covers it. Pass the whole sample, and use query() to "
            "narrow it."
        )
    elif not least < estimated / expected < 1 + _OFF:
        warn(
            f"The weighted sample has a total {frame.names.size!r} of {estimated:,.0f} and the "
            f"frame {expected:,.0f}, though the design makes them equal. Check "
            "that weight= is the final weight and that the frame and the sample are whole. If a "
            "unit has several rows, name it with unit=."
        )
