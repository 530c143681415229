"""The variance by replication: Σ scale × (replicate estimate − centre)²."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..arrays import Codes, Floats, as_dense, divide
from ..psus.clustering import Clustering
from ..replicates.replicate_weights import ReplicateRecipe, ReplicateWeights
from ..statistics.proportions import Proportion
from ..statistics.statistic import (
    Deviations,
    FunctionOfTotals,
    Statistic,
    all_deviations,
    deviations_in_runs,
    sum_together,
)
from .influence_values import InfluenceValues
from .method import InfluenceOf, VarianceEstimate, VarianceMethod


class Replication(VarianceMethod):
    """Any set of replicate weights, as a variance method."""

    recipe: ReplicateRecipe

    def __init__(self, replicates: ReplicateWeights) -> None:
        self.replicates, self.recipe = replicates, replicates.recipe
        self.counts_psus = replicates.counts_psus

    def variances(self, statistic: Statistic, influence: InfluenceOf) -> list[VarianceEstimate]:
        components = [influence(component) for component in range(len(statistic.components))]
        replicates = self.replicates
        if isinstance(statistic, FunctionOfTotals) and not isinstance(statistic, Proportion):
            replicates = replicates.for_each_of(statistic.domains)
        deviations = _deviations(statistic, components, replicates)
        return _variances(replicates.recipe, deviations, components)

    def covariances(self, statistic: Statistic, influence: InfluenceValues) -> Floats:
        if not _is_corrected(statistic, [influence]):
            all_deviations(statistic, self.replicates)  # this refuses a table that is too large
        runs = _deviations(statistic, [influence], self.replicates)
        deviations = np.concatenate([deviation[:, 0] for _, deviation in runs])
        return _covariance(self.recipe, deviations, influence)

    def psus(self, kept: Codes | None) -> Clustering:
        return self.replicates.clustering  # the replicates already have only the kept rows

    def prepare(self, statistics: list[Statistic]) -> None:
        sum_together(statistics, self.replicates)

    def keep(self, statistic: Statistic) -> None:
        all_deviations(statistic, self.replicates)

    def why_undefined(self) -> str:
        cause = (
            self.replicates.why_undefined() or "a denominator is zero or a model has no solution"
        )
        return f"{cause}. {self.recipe.remedy_if_undefined}"


def _is_corrected(statistic: Statistic, components: Sequence[InfluenceValues]) -> bool:
    terms = (term for each in components for term in each.terms)
    return statistic.linearisable and any(term.is_corrected for term in terms)


def _deviations(
    statistic: Statistic, components: Sequence[InfluenceValues], replicates: ReplicateWeights
) -> Deviations:
    """Give a statistic's deviations.

    The correction for small cells applies to influence values. So a corrected ratio has the
    deviations of the total of those values.
    """
    if not _is_corrected(statistic, components):
        return deviations_in_runs(statistic, replicates)
    by_component = [
        sum(all_deviations(t.statistic, replicates)[:, t.place] @ t.matrix for t in each.terms)
        for each in components
    ]
    return iter([(slice(0, replicates.count), np.stack(by_component, axis=1))])


def _variances(
    recipe: ReplicateRecipe, deviations: Deviations, components: Sequence[InfluenceValues]
) -> list[VarianceEstimate]:
    """Accumulate runs of replicates × components × domains differences from the estimate."""
    squares, weighted, plain = np.zeros((3, len(components), components[0].width))
    picker = recipe.self_representing if recipe.contrasts is None else recipe.contrasts
    inside = np.zeros((1, 1))
    for block, deviation in deviations:
        if picker is not None:
            inside = inside + picker[:, block] @ deviation.reshape(len(deviation), -1)
        scale = recipe.scale[block]
        if sparse.issparse(scale):  # each domain has replicates of its own
            squares += np.einsum("rd,rkd,rkd->kd", as_dense(scale), deviation, deviation)
            continue
        squares += np.einsum("r,rkd,rkd->kd", scale, deviation, deviation)
        if recipe.center == "replicates":
            weighted += np.einsum("r,rkd->kd", scale, deviation)
            plain += deviation[scale > 0].sum(axis=0)
    totals = squares
    if recipe.center == "replicates":
        mean = plain / max(int(np.count_nonzero(recipe.scale)), 1)
        totals = np.maximum(squares - 2 * mean * weighted + recipe.scale.sum() * mean**2, 0)
    if recipe.contrasts is not None:
        return _with_satterthwaite(totals, inside**2, recipe.degrees_of_freedom)
    within = np.broadcast_to((inside**2).sum(axis=0), totals.size).reshape(totals.shape)
    variances = []
    for total, part, influence in zip(totals, within, components, strict=True):
        if (fpc := recipe.correction) is not None:
            factor = fpc.factor(influence.involved(fpc.industry, len(fpc.sampled)))
            total, part = factor * total, factor * part
        variances.append(
            VarianceEstimate(
                total, recipe.degrees_of_freedom, self_representing=None if picker is None else part
            )
        )
    return variances


def _with_satterthwaite(totals: Floats, shares: Floats, most: float) -> list[VarianceEstimate]:
    """Count V² / Σ u² degrees of freedom, where each u is one contrast's share of V."""
    df = divide(1, (divide(shares, shares.sum(axis=0), 0) ** 2).sum(axis=0), np.inf)
    df = np.clip(np.nan_to_num(df, nan=most), 1, most).reshape(totals.shape)
    return [VarianceEstimate(*each) for each in zip(totals, df, strict=True)]


def _covariance(recipe: ReplicateRecipe, deviations: Floats, influence: InfluenceValues) -> Floats:
    """Give the covariance matrix of some estimates, from replicates × estimates deviations."""
    if recipe.center == "replicates":
        deviations = deviations - deviations[recipe.scale > 0].mean(axis=0)
    if (fpc := recipe.correction) is not None:
        deviations = deviations * np.sqrt(
            fpc.factor(influence.involved(fpc.industry, len(fpc.sampled)))
        )
    return deviations.T @ (recipe.scale[:, None] * deviations)
