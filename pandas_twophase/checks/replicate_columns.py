"""Warnings where published replicate columns contradict what was declared about them."""

from __future__ import annotations

import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, Floats, Rows, divide, scatter
from ..designs.published import PublishedDesign
from ..designs.published_columns import PublishedWeights
from ..errors import listing, warn
from ..replicates.replicate_weights import ReplicateRecipe

_SEEN = 200_000  # numbers, from a spread of the rows, that show what kind of factors they are
_ROUNDED = 0.002  # of a total: what rounding the weights to whole numbers may move it by
_BY_CHANCE = 6  # standard errors, which the mean of random replicates does not stray by
_PARTS = 64  # runs of the file whose totals are checked, which is enough to single out a year
_FEWEST = 4  # columns, below which they need not centre on the weight
_BALANCED = 8  # columns are balanced if one row in so many has the same mean factor
_SEVERAL = 8  # PSUs, so many of which never share a mean factor by chance
_ODD = 0.01  # the least departure of a balanced row's mean factor from 1 that is looked into
_MATTERS = 1.15  # a factor on every se that is worth a warning
# Shares that tell the kinds of columns apart, each well between what the kinds give after raking.
_PART, _SOME, _OFTEN, _NEARLY = 0.25, 0.3, 0.4, 0.9
_FAR_LESS = 0.4  # of the spread that a method's factors should have


def check_published_columns(design: PublishedDesign) -> None:
    """Warn if replicate columns do not fit the declared weight or else the declared method."""
    if _check_weight(design.published, design.mean_of_columns, design.declared["weight"]):
        _check_method(
            design.published, k=design.fay_k, scale_from_method=design.has_scale_of_method
        )


def _check_weight(replicates: PublishedWeights, mean: Floats, name: Any) -> bool:
    """Tell whether the columns, with this `mean` in each row, fit the weight. Warn if not."""
    weights = replicates.weights
    if np.abs(mean - 1).mean() < 0.5 * np.abs(mean - weights).mean():
        warn(
            f"The replicate columns average {mean.mean():.3g} and the weights "
            f"{weights.mean():.3g}, so the columns look like bare factors. Multiply each by the "
            "weight first."
        )
    elif replicates.count < _FEWEST:
        return True
    elif bare := np.count_nonzero((mean == 0) & (weights != 0)):
        warn(
            f"{bare:,} rows have a weight but are zero in every replicate, which makes every se "
            "that uses them far too large. Declare and estimate those rows apart, as a year with "
            "no replicates needs, or give them their replicate weights."
        )
    elif (rows := _rescaled(replicates, mean)) is not None:
        warn(
            f"The weight {name!r} is {divide(weights[rows].sum(), mean[rows].sum()):.4g} times "
            f"the average of the replicate columns in {len(weights[rows]):,} rows, from row "
            f"{np.arange(len(weights))[rows][0]:,} on, so standard errors are too large. If the "
            "weight was rescaled alone, rescale the columns alike, or declare the original weight "
            "and use poststratify(). Otherwise check that the columns are full weights that belong "
            "to this weight."
        )
    else:
        return True
    return False


def _rescaled(replicates: PublishedWeights, mean: Floats) -> Rows | None:
    """Find rows whose replicate totals are off centre by more than their own spread."""
    odd = _rescaled_rows(replicates, mean)
    return _rescaled_run(replicates, mean) if odd is None else odd


def _is_off_centre(replicates: PublishedWeights, rows: int, total: float, mean: float) -> bool:
    """Tell whether the `mean` of some rows' replicate totals misses their weights' `total`."""
    # A paired jackknife moves each row once, so a part of the file may be off by one column.
    least = _ROUNDED + (0 if rows == len(replicates.weights) else 1 / replicates.count)
    return abs(mean - total) > least * abs(total)


def _is_beyond_chance(totals: Floats, total: float) -> bool:
    """Tell whether replicate totals miss the weights' `total` by more than their own spread."""
    return bool(abs(totals.mean() - total) > totals.std() * max(1, _BY_CHANCE / len(totals) ** 0.5))


def _rescaled_rows(replicates: PublishedWeights, mean: Floats) -> Codes | None:
    """Look for single rows. Balanced columns give most rows their weight, so others stand out.

    Among random columns, the rows that fell short by chance would be off centre too.
    """
    weights = replicates.weights
    ratio = divide(mean, weights, 1)
    for odd in (ratio < 1 - _ODD, ratio > 1 + _ODD):
        rows = np.flatnonzero(odd)
        total = weights[rows].sum()
        if not _is_off_centre(replicates, len(rows), total, mean[rows].sum()):
            continue
        moves = _moves(replicates)
        moved = ratio[moves]
        counts = np.bincount(np.rint(1000 * np.clip(moved, 0, 10)).astype(np.intp), minlength=1)
        if _BALANCED * counts.max() <= len(moved):
            return None
        totals = np.array([each[rows].sum(dtype=float) for each in replicates.columns])
        if _is_beyond_chance(totals, total) or _one_factor(replicates, ratio, rows[moves[rows]]):
            return rows
    return None


def _rescaled_run(replicates: PublishedWeights, mean: Floats) -> slice | None:
    """Look at the whole file, then at its halves, and so on."""
    edges = np.unique(np.linspace(0, len(replicates.weights), _PARTS + 1).astype(int))
    of_weights, of_means = (np.add.reduceat(x, edges[:-1]) for x in (replicates.weights, mean))

    @cache
    def of_columns() -> Floats:
        return np.array([np.add.reduceat(x, edges[:-1], dtype=float) for x in replicates.columns])

    size = count = len(edges) - 1
    while size:
        for first in range(0, count, size):
            parts = slice(first, min(first + size, count))
            start, stop, total = edges[parts.start], edges[parts.stop], of_weights[parts].sum()
            is_off = _is_off_centre(replicates, stop - start, total, of_means[parts].sum())
            if is_off and _is_beyond_chance(of_columns()[:, parts].sum(axis=1), total):
                return slice(start, stop)
        size //= 2
    return None


def _moves(replicates: PublishedWeights) -> Flags:
    """Mark the rows whose replicate weights are not all the same."""
    first, *others = replicates.columns
    same = np.arange(len(first))
    for column in others:
        same = same[column[same] == first[same]]
    return scatter(np.zeros(len(same), dtype=bool), same, len(first), fill=True)


def _one_factor(replicates: PublishedWeights, ratio: Floats, rows: Codes) -> bool:
    """Tell whether rows of several PSUs are off by the same factor, which chance does not do."""
    patterns = divide(replicates.signature[rows], replicates.weights[rows], 0).astype(np.float32)
    return len(pd.unique(patterns)) >= _SEVERAL and np.ptp(ratio[rows]) < _ROUNDED


def _check_method(replicates: PublishedWeights, *, k: float, scale_from_method: bool) -> None:
    rows = slice(None, None, len(replicates.weights) * replicates.count // _SEEN + 1)
    weights, name = replicates.weights[rows], replicates.recipe.name
    columns = np.array([column[rows] for column in replicates.columns], dtype=float)
    shifts = divide(columns, weights, 1) - 1
    shifts = shifts[:, np.sqrt((shifts**2).mean(axis=0)) > _ROUNDED / 2]
    if not scale_from_method or not shifts.size:
        return
    if name in ("bhs", "fay"):
        _check_fay(shifts, k)
    elif name in ("jackknife", "half_jackknife"):
        _check_jackknife(shifts, replicates.recipe)
    elif (spread := np.sqrt((shifts**2).mean())) < _FAR_LESS * replicates.recipe.perturbation:
        warn(
            f"The replicate factors vary by about {spread:.2f}, far less than those of {name!r} "
            "do, so every se may be far too small. Check how they were made, and pass their own "
            "scale=. For columns from this package, pass the design's recipe."
        )


def _check_fay(shifts: Floats, k: float) -> None:
    seen = 1 - float(np.median(np.sqrt((shifts**2).mean(axis=0))))
    factor = (1 - seen) / (1 - k)
    finding = f"The replicate factors suggest Fay's k = {seen:.2f}, but k = {k:g} was declared."
    if factor >= _MATTERS:
        warn(
            f"{finding} That multiplies every se by about {factor:.2f}. Check k: the factors "
            "are k and 2 − k."
        )
    elif factor <= 1 / _MATTERS:
        warn(
            f"{finding} A finite population correction also moves factors towards 1. If the "
            "columns carry one, keep the k that they were made with, and give scale= in its place "
            f"to end this warning. If they do not, every se is {factor:.2f} times what it should "
            "be."
        )


def _check_jackknife(shifts: Floats, recipe: ReplicateRecipe) -> None:
    # Deleting one of n_h PSUs raises the rest of the stratum by 1 / (n_h − 1).
    raised = float(np.median(shifts.max(axis=0)))
    # With one column for each stratum, half of the rows only ever rise.
    paired = (shifts.min(axis=0) > -_SOME * shifts.max(axis=0)).mean() > _PART
    falls = np.median((shifts < -0.5 * np.abs(shifts).max(axis=0)).sum(axis=0))
    often = np.median((np.abs(shifts) > _PART * np.abs(shifts).max(axis=0)).mean(axis=0)) > _OFTEN
    if falls >= 2 or (often and len(shifts) > 8):
        warn(
            "Each row moves in many of these columns, as in half samples or a bootstrap. In a "
            "jackknife it falls in only one, so every se is too large. Declare the method that the "
            "survey's documentation names, such as 'bhs', 'fay' with k=, 'sdr' or 'bootstrap'."
        )
    elif recipe.name == "half_jackknife":
        if (shifts.min(axis=0) < -_NEARLY).mean() > _NEARLY:
            warn(
                "Every row is deleted in some replicate, as in a jackknife with a column for each "
                "PSU. Declare method='jackknife', with (n_h − 1) / n_h for each replicate as "
                "scale=."
            )
    elif paired:
        warn(
            "These columns move one half of a stratum up and the other down, once for each "
            "stratum. That is the paired jackknife (JK2): declare method='half_jackknife'."
        )
    elif 1 / (1 + raised) < _NEARLY * recipe.scale[0]:
        warn(
            "These look like replicates of a stratified jackknife, for which the default scale of "
            "(R − 1) / R overstates the variance. Pass scale=, with (n_h − 1) / n_h for each "
            "replicate, times 1 − f_h if the survey has a finite population correction."
        )


def check_pattern(design: PublishedDesign) -> None:
    """Warn of columns that a pattern leaves out. In R, "W[1-9]" gives W10 to W80 as well."""
    if (pattern := design.pattern) is None:
        return
    table, weight, names = design.table, design.declared["weight"], design.declared["replicates"]
    stems = {str(name).rstrip("0123456789") for name in names}
    numbered = [name for name in table.data.columns if re.search(r"[1-9]\d*$", str(name))]
    left_out = [
        n for n in numbered if str(n).rstrip("0123456789") in stems and n not in [*names, weight]
    ]
    if left_out:
        warn(
            f"replicates={pattern!r} must match whole names, so it takes {len(names)} columns and "
            rf"leaves out {listing(left_out)}. End it in \d+ to take them all, or list the columns."
        )
