"""The precision that a PPS sample would give a total, worked out from the frame alone.

The first phase's variance is exactly Σ_psu π (Y_psu / π − Y_area)². The second phase's is Hájek's,
averaged over the PSUs that might be drawn. With p = min(λ size / π, 1), z = y / (π p), and λ such
that the expected sample size is n, that is, over the frame's units of an industry,

    Σ π p (1 − p)(z − z̄)²,    where z̄ is the mean of z under those same weights.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, divide, group_sums, members, per_group
from ..designs.pps.draw import for_each, sample_sizes
from ..designs.pps.frame import COUNT
from ..designs.pps.frame_layout import FrameColumns, FrameLayout
from ..errors import SurveyError, between, warn
from ..inputs.columns import Labels
from ..inputs.table import Table
from ..resources import reserve
from ..results import ALL, with_all, with_labels
from ..statistics.outcomes import variable_names

# The rounding error allowed in a sum of probabilities, so that it does not add a unit to n.
_ROUNDING = 1e-9
_AT_CERTAINTY = 1 - 1e-12  # a probability that is 1 but for rounding


def response_rates(response: Any, levels: list[Any]) -> Floats:
    """Give the expected response rate of each stratum or industry, which is 1 by default."""
    rates = for_each("response", 1 if response is None else response, levels)
    return np.array([1.0 if r == 1 else between("response", r, 0, 1) for r in rates])


def first_phase_variances(layout: FrameLayout, values: Floats) -> Floats:
    """Give the variance of each industry's total, and last that of the overall total."""
    reserve(
        "The totals of each PSU and industry",
        len(layout.psus),
        4 * len(layout.industries),  # and room for their deviations
        "Plan for fewer industries at a time.",
    )
    totals = np.zeros((len(layout.psus), len(layout.industries)))
    totals[layout.cell_psu, layout.cell_industry] = group_sums(
        values, layout.cell, len(layout.cell_psu)
    )
    totals = np.column_stack([totals, totals.sum(axis=1)])
    of_area = group_sums(totals, layout.psu_area, len(layout.areas))[layout.psu_area]
    return layout.psu_prob @ (divide(totals, layout.psu_prob[:, None], 0) - of_area) ** 2


def second_phase_variances(
    values: Floats, size: Floats, psu_prob: Floats, response: float
) -> Floats:
    """Give one industry's variance for n = 1, 2 and so on, until every listed unit is taken."""
    order = np.argsort(size / psu_prob)
    pi, measure = psu_prob[order], (size / psu_prob)[order]
    y = (values - size * values.sum() / size.sum())[order]  # a ratio to size adds no variance

    def up_to(terms: Floats) -> Floats:
        return np.append(0, np.cumsum(terms))

    # At λ = 1 / measure a unit becomes certain, and between such points n is linear in λ.
    listed, expanded = up_to(pi), up_to(pi * measure)
    at_certainty = (listed[-1] - listed[1:] + expanded[1:] / measure)[::-1]
    n = np.arange(1, np.ceil(listed[-1] - _ROUNDING) + 1)
    rate = np.interp(n, np.append(0, at_certainty), np.append(0, 1 / measure[::-1]))  # λ
    rest = np.searchsorted(measure, _AT_CERTAINTY / rate)  # the units that are not certain
    # With w = π p (1 − p), the variance is Σ w z² − (Σ w z)² / Σ w. Each sum is a running total.
    sum_wzz = up_to(y**2 / (pi * measure))[rest] / rate - up_to(y**2 / pi)[rest]
    sum_wz = up_to(y)[rest] - rate * up_to(y * measure)[rest]
    sum_w = rate * expanded[rest] - rate**2 * up_to(pi * measure**2)[rest]
    # The respondents are weighted up for the nonrespondents. At a response rate of r, that adds
    # (1 / r − 1) Σ π p z².
    nonresponse = (
        up_to(y**2 / (pi * measure))[rest] / rate + (y**2 / pi).sum() - up_to(y**2 / pi)[rest]
    )
    return np.maximum(sum_wzz - divide(sum_wz**2, sum_w, 0), 0) + (1 / response - 1) * nonresponse


def plan_sample(
    table: Table, names: FrameColumns, y: Any, *, n: Any, cv: Any, response: Any
) -> pd.DataFrame:
    """Tabulate n and the coefficient of variation of a total, by industry and overall.

    The user gives either the sample sizes `n` or a target `cv`.
    """
    if COUNT in table:
        raise SurveyError(
            "plan() needs each unit's outcome. Use the frame's unit rows, not a summary."
        )
    layout, size = FrameLayout(table, names), table.amounts(names.size)
    industry, psu_prob = (
        layout.cell_industry[layout.cell],
        layout.psu_prob[layout.cell_psu[layout.cell]],
    )
    count = len(layout.industries)
    units = members(np.where(size > 0, industry, count), count)
    examples = table.take(per_group(np.arange(len(table)), industry, count))
    labels = {
        name: with_all(examples.column(name).reset_index(drop=True), np.arange(count + 1))
        for name in table.names(names.industry)
    }
    tables = []
    for name in variable_names(table, y):
        values = np.where(size > 0, table.complete(name), 0)
        totals = np.abs(np.append(group_sums(values, industry, count), values.sum()))
        first = first_phase_variances(layout, values)
        # Each industry's curve is its second-phase variance for n = 1, 2 and so on.
        curves = [
            second_phase_variances(values[r], size[r], psu_prob[r], rate) if len(r) else np.zeros(1)
            for r, rate in zip(units, response_rates(response, layout.industries), strict=True)
        ]
        # Nonresponse leaves some variance even when every listed unit is taken. No n removes that
        # part, so it is counted with the first phase's.
        least = np.array([curve[-1] for curve in curves]) * (response is not None)
        first, curves = first + np.append(least, least.sum()), list(map(np.subtract, curves, least))
        if cv is None:
            sizes = np.array(sample_sizes(layout, n), dtype=float)
            second = _variances_at(curves, sizes)
            sizes, second, shared = (
                np.append(sizes, sizes.sum()),
                np.append(second, second.sum()),
                {},
            )
        else:
            # This is the variance that the target leaves for the second phase.
            room = (between("cv", cv, 0, np.inf) * totals) ** 2 - first
            sizes, second, allocation = _sizes_for_target(curves, room)
            shared = {"n_for_overall": _whole(np.append(allocation, sizes[-1]))}
            if (room < 0).any():
                floors = [f"{floor:.3g}" for floor in (np.sqrt(first) / totals)[room < 0]]
                warn(
                    f"No n reaches cv={cv:g} for {name!r} in "
                    f"{Labels(industry, [*layout.industries, ALL]).names(room < 0)}: the first "
                    f"phase alone sets a floor of {', '.join(floors[:5])}. The remedy is more "
                    "areas, not more units."
                )
        columns = {
            "variable": [name] * (count + 1),
            "n": _whole(sizes),
            "cv": divide(np.sqrt(first + second), totals),
            "cv_floor": divide(np.sqrt(first), totals),
            **shared,
        }
        tables.append(with_labels(labels, np.arange(count + 1), columns))
    return pd.concat(tables, ignore_index=True)


def _whole(sizes: Floats) -> Floats:
    """Give sample sizes as integers, unless some are NaN because no n reaches the target."""
    return sizes if np.isnan(sizes).any() else sizes.astype(np.int64)


def _variances_at(curves: list[Floats], sizes: Floats) -> Floats:
    """Read each industry's second-phase variance off its curve, at its sample size."""
    return np.array(
        [
            c[min(int(n), len(c)) - 1] if n > 0 else np.nan
            for c, n in zip(curves, sizes, strict=True)
        ]
    )


def _sizes_for_target(curves: list[Floats], room: Floats) -> tuple[Floats, Floats, Floats]:
    """Find each industry's least n, and last the least total n for the overall target.

    `room` is the second-phase variance that each target allows. The result is the sizes, their
    second-phase variances, and the best allocation of the total n to the industries. Each industry
    gets at least two units, without which it has no variance estimate.
    """
    least = [
        max(np.argmax(c <= r) + 1, 2) if r >= 0 else np.nan
        for c, r in zip(curves, room, strict=False)
    ]
    sizes, allocation = np.array(least, dtype=float), np.full(len(curves), np.nan)
    if room[-1] >= 0:
        allocation[:] = 2
        gains = [-np.diff(curve[1:]) for curve in curves]
        # Each further unit goes to the industry where it lowers the variance most. The running
        # minimum keeps an industry's k-th unit ahead of its next.
        priority = np.argsort(
            -np.concatenate([np.minimum.accumulate(each) for each in gains]), kind="stable"
        )
        remaining = _variances_at(curves, allocation).sum() - np.append(
            0, np.cumsum(np.concatenate(gains)[priority])
        )
        taken = priority[
            : np.argmax(remaining <= room[-1]) if (remaining <= room[-1]).any() else None
        ]
        allocation += np.bincount(
            np.repeat(np.arange(len(gains)), list(map(len, gains)))[taken], minlength=len(gains)
        )
    second = np.append(_variances_at(curves, sizes), _variances_at(curves, allocation).sum())
    return np.append(sizes, allocation.sum()), second, allocation
