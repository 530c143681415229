"""The variance of replicate estimates: Σ scale × (replicate − centre)²."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..arrays import Floats, as_dense, divide
from ..estimators.base import Changes
from ..replicates.base import Recipe
from .scores import Scores
from .variance import Variance


def replicate_variances(
    recipe: Recipe, changes: Changes, components: Sequence[Scores]
) -> list[Variance]:
    """Accumulate runs of replicates × components × domains differences from the estimate."""
    squares, weighted, plain = np.zeros((3, len(components), components[0].width))
    picker = recipe.self_representing if recipe.contrasts is None else recipe.contrasts
    inside = np.zeros((1, 1))
    for block, change in changes:
        if picker is not None:
            inside = inside + picker[:, block] @ change.reshape(len(change), -1)
        scale = recipe.scale[block]
        if sparse.issparse(scale):  # each domain has replicates of its own
            squares += np.einsum("rd,rkd,rkd->kd", as_dense(scale), change, change)
            continue
        squares += np.einsum("r,rkd,rkd->kd", scale, change, change)
        if recipe.center == "replicates":
            weighted += np.einsum("r,rkd->kd", scale, change)
            plain += change[scale > 0].sum(axis=0)
    totals = squares
    if recipe.center == "replicates":
        mean = plain / max(int(np.count_nonzero(recipe.scale)), 1)
        totals = np.maximum(squares - 2 * mean * weighted + recipe.scale.sum() * mean**2, 0)
    if recipe.contrasts is not None:
        return _with_satterthwaite(totals, inside**2, recipe.degrees_of_freedom)
    within = np.broadcast_to((inside**2).sum(axis=0), totals.size).reshape(totals.shape)
    variances = []
    for total, part, scores in zip(totals, within, components, strict=True):
        if (fpc := recipe.correction) is not None:
            factor = fpc.factor(scores.involved(fpc.industry, len(fpc.sampled)))
            total, part = factor * total, factor * part
        variances.append(
            Variance(
                total, recipe.degrees_of_freedom, self_representing=None if picker is None else part
            )
        )
    return variances


def _with_satterthwaite(totals: Floats, shares: Floats, most: float) -> list[Variance]:
    """Count V² / Σ u² degrees of freedom, where each u is one contrast's share of V."""
    freedom = divide(1, (divide(shares, shares.sum(axis=0), 0) ** 2).sum(axis=0), np.inf)
    freedom = np.clip(np.nan_to_num(freedom, nan=most), 1, most).reshape(totals.shape)
    return [Variance(*each) for each in zip(totals, freedom, strict=True)]


def replicate_covariance(recipe: Recipe, changes: Floats, scores: Scores) -> Floats:
    """Give the covariance matrix of some estimates, from their replicates × estimates changes."""
    if recipe.center == "replicates":
        changes = changes - changes[recipe.scale > 0].mean(axis=0)
    if (fpc := recipe.correction) is not None:
        changes = changes * np.sqrt(fpc.factor(scores.involved(fpc.industry, len(fpc.sampled))))
    return changes.T @ (recipe.scale[:, None] * changes)
