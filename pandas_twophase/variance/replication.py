"""The variance of replicate estimates: Σ scale × (replicate − centre)²."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..arrays import Floats
from ..replicates.base import Recipe
from .scores import Membership, Variance


def replicate_variances(
    recipe: Recipe, changes: Iterable[tuple[slice, Floats]], members: Sequence[Membership]
) -> list[Variance]:
    """Accumulate runs of replicates × components × domains differences from the estimate."""
    squares, weighted, plain = np.zeros((3, len(members), members[0].count))
    for block, change in changes:
        change, scale = members[0].contrast(change), recipe.scale[block]
        squares += np.einsum("r,rkd,rkd->kd", scale, change, change)
        if recipe.center == "replicates":
            weighted += np.einsum("r,rkd->kd", scale, change)
            plain += np.einsum("r,rkd->kd", 1.0 * (scale > 0), change)
    mean = plain / max(int(np.count_nonzero(recipe.scale)), 1)
    totals = np.maximum(squares - 2 * mean * weighted + recipe.scale.sum() * mean**2, 0)
    if (correction := recipe.correction) is not None:
        for total, member in zip(totals, members, strict=True):
            total *= correction.factor(
                member.involved(correction.industry, len(correction.sampled))
            )
    return [Variance(total, recipe.degrees_of_freedom) for total in totals]
