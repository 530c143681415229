"""Replicates for any variance that is a sum of squares: Fay's generalised replication."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from .base import Recipe
from .factors import Factors, diagonal


def generalised(weights: Floats, shifts: Floats, scale: float, freedom: float) -> Factors:
    """Make replicates w + δ_r from the rows of `shifts`, whose variance is scale × Σ (δ_r′ y)².

    The shifts are shrunk, and the scale enlarged to match, until each factor is within 1 ± ½.
    """
    shifts /= weights
    shrink = max(2 * shifts.max(initial=0), -2 * shifts.min(initial=0), 1.0)
    shifts /= shrink
    recipe = Recipe("hybrid_replicates", np.full(len(shifts), scale * shrink**2), freedom)
    rows = len(weights)
    return Factors(recipe, weights, np.arange(rows), diagonal(np.ones(rows)), shifts.__getitem__)
