"""The two-phase design: a stratified simple random sample of PSUs, then of units in new strata.

kott.py has the linearised variance. The replicate methods follow this paper:

Stukel, D. M. and Kott, P. S. Jackknife variance estimation under two-phase sampling: an empirical
investigation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Codes, DomainValues, Flags, Floats, divide, group_sums
from ...errors import SurveyError, choice, refuse, require
from ...inputs.columns import Labels
from ...inputs.table import Table
from ...psus.clustering import Clustering
from ...psus.declared import DeclaredPsus
from ...psus.strata import ResponseLevel, Strata
from ...replicates.halves import half_samples, stratum_contrasts
from ...replicates.jackknife import jackknife
from ...replicates.psu_factors import FactorReplicates
from ...replicates.replicate_weights import ReplicateSums, ReplicateWeights
from ...variance.method import LinearisedMethod
from ...weighting.chain import IncomingWeights, Solution, WeightingStep
from ...weighting.controls import FirstPhase
from ...weighting.reweighted_replicates import ReweightedReplicates, replicate_totals
from ..sampling_design import (
    CallContext,
    DesignOutline,
    MethodOptions,
    SamplingDesign,
    read_weights,
)
from ..stratification import Stratification, read_counts
from .kott import FirstPhaseWeights, Kott


@dataclass(eq=False)
class Reweighting(WeightingStep):
    """The weighting step that redoes the second-phase weights in each replicate.

    With S_g and s_g the first-phase and second-phase units of second-phase stratum g, Stukel and
    Kott multiply a replicate's weights w by

        (9)   Σ_{S_g} w / Σ_{s_g} w     for the reweighted estimator
        (11)  M_g / m_g, recounted without the deleted PSU, for variant 2 of the double expansion

    The step leaves the full sample alone, because the design's weights already have its factors.

    `first` holds the first-phase sums. Without `second` they are sums of weights, as in (9). With
    `second`, both are counts, and their ratio replaces the full sample's, as in (11).
    """

    cell: Codes  # the second-phase stratum of each second-phase row
    names: list[str]
    first: ReplicateSums
    second: ReplicateSums | None = None
    title = "reweighting"

    def __post_init__(self) -> None:
        self.cells = len(self.names)

    def solve(self, incoming: IncomingWeights) -> Solution:
        block = incoming.block
        if block is None:
            return Solution(np.ones((1, self.cells)))
        first_phase = replicate_totals(self.first, block)
        if self.second is None:
            second_phase = incoming.totals()
        else:
            second_phase = replicate_totals(self.second, block) * (
                self.first.full / self.second.full
            )
        # A stratum that the replicate removes from both phases has nothing left to represent.
        factors = np.where(first_phase == 0, 0, divide(first_phase, second_phase))
        empty = np.array(self.names)[np.isnan(factors).any(axis=0)]
        return Solution(factors, [f"{name} has no second-phase unit" for name in empty])

    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        return parameters


_METHODS = {
    "double_expansion": ("kott", "kott_conservative", "jackknife"),
    "reweighted": ("jackknife", "bhs", "fay", "kott"),
}
_OVERSTATES = (
    "The jackknife overstates the variance of the double expansion estimator, often by half or "
    "more (Stukel and Kott). Use method='kott'."
)


_NO_FPC = (
    "Two-phase replicates leave out the first phase's finite population correction, so they "
    "overstate the variance. method='kott' counts it, and replicate(..., fpc=False) accepts that "
    "they do not."
)


class TwoPhaseDesign(SamplingDesign):
    """The design that `two_phase()` declares. Its table holds only the second-phase rows."""

    exports_all_rows = False

    def __init__(self, table: Table, estimator: Any, **columns: Any) -> None:
        self.declare(**columns)
        self._reweighted = choice("estimator", estimator, list(_METHODS)) == "reweighted"
        self.title = f"Two-phase sample, {estimator.replace('_', ' ')} estimator"
        self.methods = _METHODS[estimator]
        self.replicate_methods = tuple(name for name in self.methods if "kott" not in name)
        self._check_arguments(columns)

        first_weights, positive = read_weights(table, columns["weight"])
        self.first_stage = Stratification.read(
            table,
            positive,
            **{name: columns[name] for name in ("strata", "psu", "fpc", "psu_count")},
        )
        if (lonely := self.first_stage.lonely).any():
            raise SurveyError(
                f"First-phase stratum {self.first_stage.labels.names(lonely)} has only one "
                f"{self._drawn}, so its variance cannot be estimated. Merge it with a similar "
                f"stratum. If its {self._drawn} was certain, pass sampling fractions as fpc=, with "
                "1 for this stratum."
            )
        self.first_weights = (
            self.first_stage.base_weights() if first_weights is None else first_weights
        )
        table = self.first_stage.table
        self._restrata = table.strata(columns["restrata"])
        sampled = columns["sampled"]
        self._sampled: Flags = (
            np.ones(len(table), bool) if sampled is None else table.flags(sampled)
        )
        self._restratum = self._restrata.codes[self._sampled]
        self._count_second_phase(table, columns["restrata_size"])
        self.table = table.where(self._sampled)

        weights, count = self.first_weights[self._sampled], self._restrata.count
        expansion = self._population / self._taken
        if self._reweighted:  # (4) of Stukel and Kott
            wanted = group_sums(self.first_weights, self._restrata.codes, count)
            expansion = wanted / group_sums(weights, self._restratum, count)
        self.weights = weights * expansion[self._restratum]

    def _check_arguments(self, columns: dict[str, Any]) -> None:
        counts = {name: columns[name] for name in ("restrata_size", "psu_count")}
        if columns["weight"] is None and columns["fpc"] is None:
            raise SurveyError(
                "two_phase() needs the first-phase weight=, or fpc= to work it out from. If only "
                "means matter and the weights are equal, pass a column of ones."
            )
        if columns["sampled"] is not None:
            refuse("A file of all first-phase rows, with sampled=,", **counts)
            return
        require("two_phase() without the second-phase flag sampled=", **counts)
        if self._reweighted:
            raise SurveyError(
                "estimator='reweighted' needs the weights of all first-phase rows. Pass the whole "
                "first-phase file with sampled=, or use the double expansion."
            )

    def _count_second_phase(self, table: Table, sizes: Any) -> None:
        """Count m_g and M_g, and refuse strata whose variance cannot be estimated."""
        labels, kind = self._restrata, "second-phase stratum"
        self._taken = np.bincount(self._restratum, minlength=labels.count)
        self._population = np.bincount(labels.codes).astype(float)
        if sizes is not None:
            self._population = read_counts(table, sizes, labels, kind, self._taken, "units")
        if (thin := (self._taken < 2) & (self._taken < self._population)).any():
            fault = "no sampled unit" if (self._taken == 0).any() else "one sampled unit of several"
            named = thin & (self._taken == self._taken[thin].min())
            counts = "" if sizes is None else f", and add up their counts in {sizes!r}"
            raise SurveyError(
                f"The {kind} {labels.names(named)} has {fault}, so its variance cannot be "
                f"estimated. Merge it with a similar one{counts}."
            )

    @property
    def _drawn(self) -> str:
        """What the first phase drew, in the words of the user's own design."""
        return "PSU" if self.first_stage.has_psus else "row"

    @property
    def _subsampled(self) -> bool:
        """Whether the second phase left out any first-phase unit."""
        return bool((self._taken < self._population).any())

    def _degrees_of_freedom(self, first: float) -> float:
        """Give the smaller of the phases' degrees of freedom, ignoring a phase that took all."""
        second = int((self._taken - 1).sum())
        if first == 0:  # the first phase took every PSU
            return second
        return min(first, second) if self._subsampled else first

    def _second_phase(self, strata: Strata) -> Strata:
        """Restrict the first phase's strata to the second-phase rows."""
        return replace(strata, psu=strata.psu[self._sampled])

    def levels(self, options: MethodOptions) -> list[ResponseLevel]:
        strata = self._second_phase(self.first_stage.strata)
        first = strata.fraction[strata.stratum[strata.psu]]
        corrects = options.method == "kott" or (
            options.method in self.replicate_methods and options.fpc and not self._subsampled
        )
        first = first if corrects else np.zeros(len(first))
        rows = ResponseLevel(None, first * (self._taken / self._population)[self._restratum])
        return [ResponseLevel(strata.psu, first), rows] if self.first_stage.has_psus else [rows]

    def psus(self, options: MethodOptions) -> Clustering:
        return DeclaredPsus.of(self._second_phase(self.first_stage.strata))

    def classes(self) -> list[tuple[str, Labels]]:
        fitted = self._reweighted & (self._taken < self._population)[self._restratum]
        labels = Labels(np.where(fitted, self._restratum, -1), self._restrata.levels)
        return [("second-phase stratum", labels)] if fitted.any() else []

    def first_phase(self, table: Table) -> FirstPhase:
        if "sampled" not in self.declared:
            raise SurveyError(
                "Totals from 'first_phase' need all the first-phase rows, and this file has only "
                "those of the second phase. Declare the whole first-phase file with sampled=."
            )
        strata = self.first_stage.strata
        rows = replace(table, role="first phase", rows=self.first_stage.table.rows)
        return FirstPhase(rows, self.first_weights, strata.psu, len(strata.stratum))

    def linearised(self, name: str, call: CallContext) -> LinearisedMethod:
        strata, reweighted = self.first_stage.strata, None
        if self._reweighted:
            labels = self._restrata
            weights = DomainValues(strata.psu, labels.codes, self.first_weights, labels.count)
            reweighted = FirstPhaseWeights(weights.to_sparse(len(strata.stratum)), self.weights)
        return Kott(
            strata=self._second_phase(strata),
            restratum=self._restratum,
            population=self._population,
            degrees_of_freedom=self._degrees_of_freedom(
                len(strata.stratum) - strata.count
                if name == "kott_conservative"
                else strata.degrees_of_freedom
            ),
            conservative=name == "kott_conservative",
            reweighted=reweighted,
        )

    def _replicated_strata(self, options: MethodOptions) -> Strata:
        """Give the first-phase strata to replicate, without their fpc if units were subsampled.

        Stukel and Kott's (8) has no fpc, which would shrink the second phase's variance as well.
        """
        strata = self.first_stage.strata
        if options.fpc and not self._subsampled:
            return strata
        if (single := strata.sizes == 1).any():
            raise SurveyError(
                f"Stratum {self.first_stage.labels.names(single)} is one certain {self._drawn}, "
                "whose second-phase variance replicates would miss. Use method='kott'."
            )
        return replace(strata, fraction=np.zeros(strata.count))

    def replicates(self, options: MethodOptions, call: CallContext) -> ReplicateWeights:
        strata = self._replicated_strata(options)
        if options.method == "jackknife":
            options.only(*([] if self._reweighted else ["variant"]))
            first = jackknife(self.first_weights, strata)
        else:
            options.only("seed", "replicates")
            contrasts = stratum_contrasts(
                strata,
                order=self.first_stage.order(self.columns),
                random_keys=self.first_stage.random_keys(
                    self.columns, self.first_weights, options.seed or 0
                ),
                replicates=options.replicates,
            )
            first = half_samples(
                options.method,
                options.fay_k,
                weights=self.first_weights,
                unit=strata.psu,
                contrasts=contrasts,
                replicates=options.replicates,
            )
        second = self._of_second_phase(first, strata, options)
        second.first_phase = first
        return second

    def _of_second_phase(
        self, first: FactorReplicates, strata: Strata, options: MethodOptions
    ) -> ReplicateWeights:
        """Carry the replicates of the first phase's weights over to the second phase's."""
        recipe = replace(
            first.recipe,
            degrees_of_freedom=self._degrees_of_freedom(first.recipe.degrees_of_freedom),
        )
        second = replace(first, recipe=recipe, weights=self.weights, unit=first.unit[self._sampled])
        if self._reweighted:
            if options.fpc and self._subsampled and "fpc" in self.declared:
                second.recipe = replace(recipe, caution=f"{_NO_FPC} {recipe.caution or ''}".strip())
            return ReweightedReplicates(second, [self._reweighting(first)])
        caution = f"{_OVERSTATES} The jackknife suits {self._needs('reweighted')}."
        second.recipe = replace(recipe, caution=caution if self._subsampled else None)
        if options.variant != 2:
            return second
        require("variant=2, which recounts the first phase,", sampled=self.declared.get("sampled"))
        counting = jackknife(np.ones(len(strata.psu)), strata, reweight=False)
        return ReweightedReplicates(second, [self._reweighting(counting, counts=True)])

    def _reweighting(self, first: FactorReplicates, counts: bool = False) -> Reweighting:
        labels = self._restrata
        names = [f"second-phase stratum {level!r}" for level in labels.levels]
        sums = first.sums([None], labels.codes, labels.count)
        taken = (
            first.sums([self._sampled.astype(float)], labels.codes, labels.count)
            if counts
            else None
        )
        return Reweighting(self._restratum, names, sums, taken)

    def why_not(self, name: str) -> str:
        other = next(key for key, methods in _METHODS.items() if methods != self.methods)
        return f"It needs {self._needs(other)}." if name in _METHODS[other] else ""

    def _needs(self, estimator: str) -> str:
        """Say how to declare another estimator. Reweighting reads the whole first phase."""
        lacks_rows = estimator == "reweighted" and "sampled" not in self.declared
        rows = ", on a file of all first-phase rows with sampled=" if lacks_rows else ""
        return f"estimator={estimator!r}{rows}"

    def notes(self) -> dict[str, str]:
        notes = {"first phase": f"{self._population.sum():,.0f} units"}
        if "fpc" in self.declared and self._subsampled:
            notes["fpc"] = "counted by 'kott'; replicates leave it out, and are larger"
        return notes

    def outline(self) -> DesignOutline:
        first, sampled = self.first_stage.outline(), self._sampled
        assert first.stratum is not None and first.psu is not None and first.certain_psu is not None
        return replace(
            first,
            groups=Labels(self._restratum, self._restrata.levels),
            stratum=first.stratum[sampled],
            psu=first.psu[sampled],
            certain_psu=first.certain_psu[sampled],
            certain_unit=(self._taken == self._population)[self._restratum],
        )
