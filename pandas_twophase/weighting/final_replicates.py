"""Replicates of the final weights, which also carry what later stages add to the variance.

Those stages are sampling within the units, and response. Each gets a few more replicates, so that
columns that are exported still give the whole variance.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import sparse

from ..arrays import Codes, Floats, Rows, adder, diagonal, divide, group_sums
from ..psus.clustering import Clustering
from ..psus.declared import VarianceStrata
from ..psus.strata import LaterStage, Strata
from ..replicates.jackknife import Jackknife, jackknife
from ..replicates.psu_factors import FactorReplicates
from ..replicates.replicate_weights import ReplicateRecipe, ReplicateSums, ReplicateWeights
from .chain import IncomingWeights, Solution, WeightingChain, WeightingStep
from .controls import in_replicates
from .nonresponse import Response, ResponseStage
from .propensity import Propensity
from .reweighted_replicates import ReweightedReplicates
from .updated_jackknife import UpdatedJackknife, can_be_updated

MOST_COLUMNS = 128  # for one supplement. Beyond that, elements share columns with random signs.
_SIZE = 0.5  # of a perturbation, which keeps every weight positive


def independent_shifts(
    weights: Floats,
    *,
    element: Codes,
    coefficient: Floats,
    parent: Codes | None = None,
    within: ReplicateRecipe | None = None,
) -> FactorReplicates:
    """Make replicates for the variance Σ coefficient × (t − t̄)², summed over elements.

    `element` gives each row's element, and t is an element's total. t̄ is the mean of t within the
    element's `parent`, or zero without parents.

    By default the result is a set of new replicates. With `within`, it is instead one perturbation
    for each of that recipe's replicates.
    """
    count, generator = len(coefficient), np.random.default_rng(len(coefficient))
    moved = np.flatnonzero(coefficient > 0)
    columns = min(len(moved), MOST_COLUMNS)
    values = generator.choice([-1.0, 1.0], len(moved)) * np.sqrt(coefficient[moved])
    shifts = sparse.csr_array((values, (np.arange(len(moved)) % columns, moved)), (columns, count))
    contrasts = diagonal(np.ones(count))
    if parent is not None:
        sizes = np.bincount(parent)
        shifts = sparse.hstack([shifts, -shifts @ adder(parent, len(sizes), 1 / sizes[parent]).T])
        contrasts = sparse.vstack([contrasts, adder(parent, len(sizes))])
    shifts = sparse.csr_array(shifts)
    if within is None:
        scale, mixing = np.full(columns, 1 / _SIZE**2), diagonal(np.full(columns, _SIZE))
    else:
        scale = within.scale
        mixing = (
            generator.choice([-1.0, 1.0], (len(scale), columns))
            / np.sqrt(len(scale) * scale)[:, None]
        )
    return FactorReplicates(
        recipe=ReplicateRecipe("supplement", scale, columns),
        weights=weights,
        unit=element,
        contrasts=sparse.csr_array(contrasts),
        pattern=lambda block: mixing[block] @ shifts,
        strata=VarianceStrata.of_totals(np.zeros(count, dtype=np.intp), np.ones(1)),
    )


def unmoved(weights: Floats, recipe: ReplicateRecipe) -> FactorReplicates:
    """Make replicates that all equal the full sample, for a later step to perturb."""
    return FactorReplicates(
        recipe=recipe,
        weights=weights,
        unit=np.zeros(len(weights), dtype=np.intp),
        contrasts=diagonal(np.zeros(1)),
        pattern=np.zeros((len(recipe.scale), 1)).__getitem__,
        strata=VarianceStrata.of_totals(np.zeros(1, dtype=np.intp), np.zeros(1)),
    )


class Stacked(ReplicateWeights):
    """Several sets of replicates of the same weights, one after another."""

    def __init__(
        self, parts: list[ReplicateWeights], recipe: ReplicateRecipe, clustering: Clustering
    ) -> None:
        self._parts, self._clustering, self.weights = parts, clustering, parts[0].weights
        self.recipe = replace(recipe, scale=np.concatenate([part.recipe.scale for part in parts]))
        self._starts = np.cumsum([0, *(part.count for part in parts)])

    def _runs(self, block: slice) -> list[tuple[int, slice]]:
        """Split a block of replicates among the parts. Gives each part's number and its slice."""
        ends = [
            np.clip(each - self._starts[:-1], 0, np.diff(self._starts))
            for each in (block.start, block.stop)
        ]
        return [(part, slice(a, b)) for part, (a, b) in enumerate(zip(*ends, strict=True)) if a < b]

    def parameters(self, step: Any, block: slice) -> Floats:
        return np.concatenate(
            [self._parts[part].parameters(step, run) for part, run in self._runs(block)]
        )

    def sums(self, columns: Iterable[Floats | None], groups: Codes, count: int) -> ReplicateSums:
        columns = list(columns)
        sums = [part.sums(columns, groups, count) for part in self._parts]

        def replicate_deviations(block: slice) -> Floats:
            return np.concatenate(
                [sums[part].replicate_deviations(run) for part, run in self._runs(block)]
            )

        return ReplicateSums(
            sums[0].full, replicate_deviations, self.count, max(each.width for each in sums)
        )

    def column(self, replicate: int, rows: Rows = slice(None)) -> Floats:
        place = int(np.searchsorted(self._starts, replicate, side="right")) - 1
        return self._parts[place].column(replicate - int(self._starts[place]), rows)

    @property
    def clustering(self) -> Clustering:
        return self._clustering

    def can_be_negative(self) -> bool:
        return any(part.can_be_negative() for part in self._parts)

    def why_undefined(self) -> str:
        return next(filter(None, (part.why_undefined() for part in self._parts)), "")


class Perturbation(WeightingStep):
    """A step used only in replicates, which multiplies the weights by the factors of `shifts`.

    After a nonresponse adjustment, the factors are centred so that each class keeps its total, as
    it would whichever of its units had responded.
    """

    title = "perturbation"

    def __init__(
        self, shifts: FactorReplicates, classes: Codes | None = None, measure: Floats | None = None
    ) -> None:
        self._shifts, self._classes, self.measure = shifts, classes, measure
        self.cells = len(shifts.weights)
        self.cell = np.arange(self.cells)

    def solve(self, incoming: IncomingWeights) -> Solution:
        """The parameters are each class's mean shift."""
        count = 1 if self._classes is None else int(self._classes.max()) + 1
        if incoming.block is None:
            return Solution(np.zeros((1, count)))
        if self._classes is None:
            return Solution(np.zeros((incoming.block.stop - incoming.block.start, 1)))
        weights, shifts = incoming.totals().T, self._shifts.columns_of(incoming.block).T - 1
        moved = group_sums(weights * shifts, self._classes, count)
        return Solution(divide(moved, group_sums(weights, self._classes, count), 0).T)

    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        if incoming.block is None:
            return np.ones((1, self.cells))
        factors = self._shifts.columns_of(incoming.block)
        return factors if self._classes is None else factors - parameters[:, self._classes]

    def copies(self, block: slice) -> Floats:
        return self._shifts.columns_of(block)


class _Refitted(Perturbation):
    """A perturbation after a response propensity model, which is refitted to first order.

    `left` and `right` are the matrices A and B of `Propensity.refitting`.
    """

    def __init__(self, shifts: FactorReplicates, left: Floats, right: Floats) -> None:
        super().__init__(shifts)
        self._left, self._right = left, right

    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        factors = super().factors(parameters, incoming)
        return factors - (factors - 1) @ self._left @ self._right


def _of_response(
    stage: ResponseStage, within: ReplicateRecipe | None
) -> tuple[Perturbation, ReplicateRecipe]:
    """Give the perturbation that carries one response stage's variance, and its recipe.

    With `within`, the perturbation goes into that recipe's replicates and not into new ones.
    """
    applied, step = stage.applied, cast(Response, stage.applied.step)
    group = stage.applied.on_own_rows(stage.group)[step.responded]
    shifts = independent_shifts(
        np.ones(len(group)), element=group, coefficient=stage.coefficient, within=within
    )
    if isinstance(step, Propensity):
        refitting = step.refitting(applied.on_own_rows(applied.before), applied.parameters)
        return _Refitted(shifts, *refitting), shifts.recipe
    measure = None if step.measure is None else step.measure[step.responded]
    return Perturbation(shifts, step.labels.codes[step.responded], measure), shifts.recipe


def _of_sampling(
    weights: Floats, strata: Strata, within: ReplicateRecipe | None
) -> FactorReplicates:
    """Give replicates for the variance of sampling within the PSUs or units."""
    coefficient = ((1 - strata.fraction) * strata.inflation)[strata.stratum]
    return independent_shifts(
        weights, element=strata.psu, coefficient=coefficient, parent=strata.stratum, within=within
    )


def _adjusted(
    base: ReplicateWeights, steps: Sequence[WeightingStep], chain: WeightingChain
) -> ReplicateWeights:
    """Redo the steps, if there are any, in each of the `base` replicates."""
    if can_be_updated(base, chain) and chain.is_of(base.weights, steps):
        return UpdatedJackknife(cast(Jackknife, base), chain)
    return ReweightedReplicates(base, steps, solved=chain) if steps else base


def final_replicates(
    base: ReplicateWeights,
    chain: WeightingChain,
    sampling: LaterStage | None,
    responses: list[ResponseStage],
) -> ReplicateWeights:
    """Give the replicates of the final weights, from the replicates of the base weights.

    Every step of `chain` is redone in every replicate. The variance of the later `sampling` stage
    and of the `responses` goes into further replicates. If the recipe fixes the number of
    replicates, that variance goes into perturbations of the existing ones instead.
    """
    steps = [in_replicates(applied.step, base.first_phase) for applied in chain.steps]
    recipe = base.recipe
    if recipe.fixed_count:
        for stage in reversed(responses):
            steps.insert(stage.place + 1, _of_response(stage, recipe)[0])
        if sampling is not None:
            steps.insert(
                0, Perturbation(_of_sampling(np.ones(len(base.weights)), sampling.strata, recipe))
            )
        adjusted = _adjusted(base, steps, chain)
        if sampling is None or not base.counts_psus:
            return adjusted
        # The units of certain PSUs now vary too, though in no columns of their own.
        clustering = base.clustering.with_stage(sampling)
        return Stacked(
            [adjusted], recipe, clustering if chain.rows is None else clustering.on(chain.rows)
        )
    parts, clustering = [_adjusted(base, steps, chain)], base.clustering
    # The further replicates leave any first phase as it is, and so the totals that it estimates.
    steps = [applied.step for applied in chain.steps]
    within_certain = range(0)  # the replicates within self-representing PSUs
    if sampling is not None:
        strata, certain = sampling.strata, sampling.self_representing
        kinds = [np.zeros(strata.count, dtype=bool)] if certain is None else [certain, ~certain]
        for left_out in kinds:
            stage_strata = replace(strata, fraction=np.where(left_out, 1, strata.fraction))
            if stage_strata.degrees_of_freedom:
                stage_replicates = (
                    jackknife(base.weights, stage_strata)
                    if recipe.name == "jackknife"
                    else _of_sampling(base.weights, stage_strata, None)
                )
                if certain is not None and left_out is not certain:
                    first = sum(part.count for part in parts)
                    within_certain = range(first, first + stage_replicates.count)
                    df = recipe.degrees_of_freedom + min(
                        stage_strata.degrees_of_freedom, stage_replicates.count
                    )
                    recipe = replace(recipe, degrees_of_freedom=df)
                parts.append(_adjusted(stage_replicates, steps, chain))
        clustering = clustering.with_stage(sampling)
    for stage in responses:
        perturbation, response_recipe = _of_response(stage, None)
        after = stage.place + 1
        parts.append(
            ReweightedReplicates(
                unmoved(base.weights, response_recipe),
                [*steps[:after], perturbation, *steps[after:]],
            )
        )
    if len(parts) == 1:
        return parts[0]

    scale = np.concatenate([part.recipe.scale for part in parts])
    picker = recipe.self_representing
    if within_certain:
        picker = sparse.csc_array(
            diagonal(np.sqrt(scale))[within_certain.start : within_certain.stop]
        )
    elif picker is not None:
        picker = sparse.csc_array(
            sparse.hstack([picker, sparse.csc_array((picker.shape[0], len(scale) - base.count))])
        )
    df = recipe.degrees_of_freedom or sum(part.count for part in parts[1:]) - 1
    first_stage = within_certain.stop if within_certain else base.count
    recipe = replace(
        recipe, self_representing=picker, degrees_of_freedom=df, first_stage=first_stage
    )
    return Stacked(parts, recipe, clustering if chain.rows is None else clustering.on(chain.rows))
