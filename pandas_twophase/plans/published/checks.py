"""Warning where a spread of the rows contradicts what was declared about the columns."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, divide
from ...errors import warn
from ...replicates.base import Recipe
from .columns import Published


def check_factors(replicates: Published, *, k: float, scale_from_method: bool) -> None:
    rows = slice(None, None, len(replicates.weights) * replicates.count // 200_000 + 1)
    weights, name = replicates.weights[rows], replicates.recipe.name
    columns = np.array([column[rows] for column in replicates.columns], dtype=float)
    typical = columns.mean(axis=0)
    if np.abs(typical - 1).mean() < 0.5 * np.abs(typical - weights).mean():
        warn(
            f"The replicate columns average {typical.mean():.3g} and the weights "
            f"{weights.mean():.3g}, so the columns look like bare factors. Multiply each by the "
            "weight first."
        )
        return
    if not 0.5 < typical.sum() / max(weights.sum(), 1e-300) < 2:
        warn(
            f"The replicate columns average {typical.mean():.3g} but the weights "
            f"{weights.mean():.3g}. Check that they are full weights that belong to this weight."
        )
        return
    shifts = divide(columns, weights, 1) - 1
    shifts = shifts[:, np.sqrt((shifts**2).mean(axis=0)) > 1e-3]
    if not scale_from_method or not shifts.size:
        return
    if name in ("bhs", "fay"):
        _check_fay(shifts, k)
    elif name in ("jackknife", "half_jackknife"):
        _check_jackknife(shifts, replicates.recipe)
    elif (spread := np.sqrt((shifts**2).mean())) < 0.4 * replicates.recipe.perturbation:
        warn(
            f"The replicate factors vary by about {spread:.2f}, far less than those of {name!r} "
            "do, so every se may be far too small. Check how they were made, and pass their own "
            "scale=. For columns from this package, pass the design's recipe."
        )


def _check_fay(shifts: Floats, k: float) -> None:
    seen = 1 - float(np.median(np.sqrt((shifts**2).mean(axis=0))))
    factor = (1 - seen) / (1 - k)
    finding = f"The replicate factors suggest Fay's k = {seen:.2f}, but k = {k:g} was declared."
    if factor >= 1.15:
        warn(
            f"{finding} That multiplies every se by about {factor:.2f}. Check k: the factors "
            "are k and 2 − k."
        )
    elif factor <= 0.87:
        warn(
            f"{finding} A finite population correction also moves factors towards 1. If the "
            "columns carry one, keep the k that they were made with, and give scale= in its place "
            f"to end this warning. If they do not, every se is {factor:.2f} times what it should "
            "be."
        )


def _check_jackknife(shifts: Floats, recipe: Recipe) -> None:
    # Deleting one of n_h PSUs raises the rest of the stratum by 1 / (n_h − 1).
    raised = float(np.median(shifts.max(axis=0)))
    # With one column for each stratum, half of the rows only ever rise.
    paired = (shifts.min(axis=0) > -0.3 * shifts.max(axis=0)).mean() > 0.25
    falls = np.median((shifts < -0.5 * np.abs(shifts).max(axis=0)).sum(axis=0))
    often = np.median((np.abs(shifts) > 0.25 * np.abs(shifts).max(axis=0)).mean(axis=0)) > 0.4
    if falls >= 2 or (often and len(shifts) > 8):
        warn(
            "Each row moves in many of these columns, as in half samples or a bootstrap. In a "
            "jackknife it falls in only one, so every se is too large. Declare the method that the "
            "survey's documentation names, such as 'bhs', 'fay' with k=, 'sdr' or 'bootstrap'."
        )
    elif recipe.name == "half_jackknife":
        if (shifts.min(axis=0) < -0.9).mean() > 0.9:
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
    elif 1 / (1 + raised) < 0.9 * recipe.scale[0]:
        warn(
            "These look like replicates of a stratified jackknife, for which the default scale of "
            "(R − 1) / R overstates the variance. Pass scale=, with (n_h − 1) / n_h for each "
            "replicate, times 1 − f_h if the survey has a finite population correction."
        )
