"""The ordinary stratified cluster sample, with or without a second stage."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

import numpy as np

from ..aliases import LonelyPsu
from ..arrays import TINY, Codes, Floats, cross, divide, group_sums, per_group
from ..errors import SurveyError, choice, refuse, require
from ..inputs.ids import declared_order
from ..inputs.table import Table
from ..psus.clustering import Clustering
from ..psus.strata import LaterStage, ResponseLevel, Strata
from ..replicates.bootstrap import bootstrap
from ..replicates.halves import Contrasts, half_samples, stratum_contrasts
from ..replicates.jackknife import jackknife
from ..replicates.replicate_weights import ReplicateWeights
from ..replicates.successive import USUAL_COLUMNS, successive_differences
from ..variance.method import LinearisedMethod
from .collapse.collapsed import Collapsed, GroupReader, GroupSource, StratumGrouping
from .sampling_design import (
    HALF_SAMPLES,
    CallContext,
    DesignOutline,
    MethodOptions,
    SamplingDesign,
    read_weights,
)
from .stratification import Stratification, read_fractions
from .taylor import Taylor


class SecondStage:
    """Units drawn within the PSUs, by simple random sampling without replacement.

    A first-stage variance with the correction 1 − f_h sees only that share of the second stage's.
    With m of a PSU's M units drawn, and t their totals, the rest is (Särndal, Swensson and Wretman
    1992)

        Σ_psu f_h (1 − m / M) m / (m − 1) Σ (t − t̄)².
    """

    def __init__(
        self, first: Stratification, *, unit: Any, unit_fpc: Any, columns: list[Any]
    ) -> None:
        table, self._psus, positive = first.listed, first.listed_psus, first.positive
        psus = self._psus
        if unit is None:
            codes = np.argsort(np.lexsort((declared_order(table, columns), psus.codes)))
            self._psu = per_group(psus.codes, codes, len(codes))
        else:
            ids = table.key(unit)
            codes, self._psu, _ = cross(psus.codes, psus.count, ids.codes, ids.count)
        self.of_rows = codes if positive is None else codes[positive]
        self._sampled = np.bincount(self._psu, minlength=psus.count)
        self.fraction = np.ones(psus.count)  # m / M
        if unit_fpc is not None:
            self.fraction = read_fractions(
                table, unit_fpc, psus, kind="PSU", sampled=self._sampled, of="units"
            )

    def base_weights(self) -> Floats:
        """M / m."""
        if self.fraction.min() == 0:
            raise SurveyError("A sampling fraction of 0 gives no weight. Pass weight= as well.")
        return 1 / self.fraction[self._psu[self.of_rows]]

    def missed(self, first_fraction: Floats, lonely_is_certain: bool) -> LaterStage | None:
        share = first_fraction * (1 - self.fraction)
        lonely = (self._sampled == 1) & (share > 0)
        if lonely.any() and not lonely_is_certain:
            raise SurveyError(
                f"PSU {self._psus.names(lonely)} has one sampled unit of several, so its variance "
                "cannot be estimated. Merge it with a similar PSU, or accept none from it with "
                "lonely_psu='certain'."
            )
        share[lonely] = 0
        if not share.any():
            return None
        strata = Strata(
            self.of_rows, self._psu, self._sampled, 1 - share, np.zeros(len(share), bool)
        )
        return LaterStage(strata, self_representing=first_fraction == 1)


_BOOTSTRAP = 500  # replicates, which give a standard error to 3%


class OrdinaryDesign(SamplingDesign):
    title = "Stratified cluster sample"
    methods = ("taylor", "bhs", "fay", "jackknife", "half_jackknife", "bootstrap")
    replicate_methods = (*methods[1:], "sdr")  # which is offered once it has its order

    def __init__(self, table: Table, *, lonely_psu: Any, **columns: Any) -> None:
        self.declare(**columns)
        self._lonely = choice(
            "lonely_psu", "error" if lonely_psu is None else lonely_psu, get_args(LonelyPsu)
        )
        psu, unit, fpc, unit_fpc = (columns[name] for name in ("psu", "unit", "fpc", "unit_fpc"))
        if columns["probability"] is None:
            weights, positive = read_weights(table, columns["weight"])
        else:
            refuse("A design with probability=", weight=columns["weight"])
            weights, positive = 1 / table.probabilities(columns["probability"]), None
        if unit_fpc is not None:
            require("unit_fpc=, which counts the units of each PSU,", psu=psu)
            if fpc is None and self._lonely != "certain":
                raise SurveyError(
                    "unit_fpc= needs fpc= as well. Without it the PSUs count as drawn with "
                    "replacement, and their variance already has the second stage's. Add fpc=, or "
                    "leave unit_fpc= out."
                )
        # With no PSUs, the units were drawn directly.
        self.first_stage = Stratification.read(
            table,
            positive,
            strata=columns["strata"],
            psu=unit if psu is None else psu,
            fpc=fpc,
            psu_count=columns.get("psu_count"),
            unequal=columns.get("psu_count") is None,
        )
        self.table = self.first_stage.table
        self._units = None
        if unit is not None or unit_fpc is not None:
            self._units = SecondStage(
                self.first_stage, unit=unit, unit_fpc=unit_fpc, columns=self.columns
            )
        if weights is None:
            weights = np.ones(len(table)) if fpc is None else self.first_stage.base_weights()
            if self._units is not None and unit_fpc is not None:
                weights = weights * self._units.base_weights()
        self.weights = weights

    def _first_fraction(self, options: MethodOptions) -> Floats:
        """Give, for each PSU, the sampling fraction in the correction that a method applies."""
        strata, lonely = self.first_stage.strata, self.first_stage.lonely
        alone = np.where(strata.sizes == 1, strata.fraction // 1, 0)[strata.stratum]
        fraction = strata.psu_fraction if options.fpc else alone
        return np.where((lonely & (self._lonely == "certain"))[strata.stratum], 1, fraction)

    def later_stage(self, options: MethodOptions) -> LaterStage | None:
        if self._units is None or "unit_fpc" not in self.declared:
            return None
        return self._units.missed(
            self._first_fraction(options), lonely_is_certain=self._lonely == "certain"
        )

    def levels(self, options: MethodOptions) -> list[ResponseLevel]:
        psu, units = self.first_stage.strata.psu, self._units
        first = self._first_fraction(options)[psu]
        levels = [ResponseLevel(psu, first)] if self.first_stage.has_psus else []
        if units is None:
            return [*levels, ResponseLevel(None, first)]
        both = first * units.fraction[psu]
        return [
            *levels,
            *([ResponseLevel(units.of_rows, both)] if "unit" in self.declared else []),
            ResponseLevel(None, both),
        ]

    def _strata(self, options: MethodOptions, grouped: Any = None) -> Strata:
        strata = self.first_stage.resolved(self._lonely, grouped)
        if options.fpc:
            return strata
        whole = (strata.sizes == 1) & (strata.fraction == 1)
        return replace(strata, fraction=whole.astype(float), chances=None)

    @cached_property
    def _taylor(self) -> Taylor:
        return Taylor(self.first_stage.resolved(self._lonely))

    def psus(self, options: MethodOptions) -> Clustering | None:
        return self._taylor.clustering if options.groups is None else None

    def linearised(self, name: str, call: CallContext) -> LinearisedMethod:
        return self._taylor

    def replicates(self, options: MethodOptions, call: CallContext) -> ReplicateWeights:
        if options.method in HALF_SAMPLES:
            contrasts, psu = self._contrasts(options)[0], self.first_stage.strata.psu
            return half_samples(
                options.method,
                options.fay_k,
                weights=self.weights,
                unit=psu,
                contrasts=contrasts,
                replicates=options.replicates,
            )
        if options.method == "jackknife":
            options.only()
            return jackknife(self.weights, self._strata(options))
        if options.method == "sdr":
            options.only("replicates", "order", "seed")
            # The file's own order may follow an outcome, which would hide its variance.
            ties = self.first_stage.random_keys(self.columns, self.weights, options.seed or 0)
            order = self.first_stage.listed_order(options.table, options.order, ties)
            count = options.replicates or USUAL_COLUMNS
            return successive_differences(
                self.weights, self._strata(options), order=order, count=count
            )
        options.only("replicates", "seed")
        return bootstrap(
            self.weights,
            self._strata(options),
            order=self.first_stage.order(self.columns),
            count=options.replicates or _BOOTSTRAP,
            seed=options.seed or 0,
            center=options.center,
        )

    def _contrasts(self, options: MethodOptions) -> tuple[Contrasts, Floats]:
        """Give the half samples' contrasts, and each PSU's multiplier of σ̂² in (2.7)."""
        options.only("groups", "measure", "seed", *options.of_halves)
        declared = self.first_stage.strata
        shortfall = np.zeros(len(declared.stratum))
        collapsed, grouped = None, np.zeros(declared.count, dtype=bool)
        if options.groups is not None or options.measure is not None:
            group, k, fraction = self._collapse(options)
            grouped = group >= 0
            psus = np.flatnonzero(grouped[declared.stratum])
            stratum = declared.stratum[psus]
            fpc = 1 - fraction[stratum] if options.fpc else 1
            collapsed = psus, group[stratum], k[stratum] * np.sqrt(fpc)
            shortfall[psus] = (1 - k[stratum] ** 2) * fpc
        contrasts = stratum_contrasts(
            self._strata(options, grouped),
            order=self.first_stage.order(self.columns),
            random_keys=self.first_stage.random_keys(self.columns, self.weights, options.seed or 0),
            collapsed=collapsed,
            replicates=options.replicates,
        )
        return contrasts, np.where(np.abs(shortfall) < TINY, 0, shortfall)

    def _collapse(self, options: MethodOptions) -> tuple[Codes, Floats, Floats]:
        """Give each stratum's group or -1, its coefficient, and its group's sampling fraction."""
        require("measure= on this design", groups=options.groups)
        labels, strata = self.first_stage.labels, self.first_stage.strata
        if strata.chances is not None:
            raise SurveyError(
                "Strata cannot be collapsed into groups where fpc= gives each PSU its own "
                "probability. Leave out fpc=, or declare the design with lonely_psu='collapse'."
            )
        sources = [GroupSource(options.table, labels.codes)]
        reader = GroupReader(labels.levels, self.declared.get("strata"), sources)
        group, second = reader.read(options.groups, complete=False)
        grouping = StratumGrouping(
            reader.levels, group, second, reader.measure(options.measure, options.groups)
        )
        # A stratum that was taken whole has no variance, and one in a group alone keeps its own.
        count = len(group)
        sizes, fraction = (
            np.append(a, np.zeros(count - len(a))) for a in (strata.sizes, strata.fraction)
        )
        wanted = (group >= 0) & (fraction < 1)
        wanted &= np.bincount(group + 1, wanted)[group + 1] > 1
        places, group, coefficient = grouping.coefficients(wanted)
        population = group_sums(divide(sizes, fraction, 0)[places], group, len(places))
        share = divide(group_sums(sizes[places], group, len(places)), population, 0)[group]
        spread = [(group, -1), (coefficient, 0), (share, 0)]
        group, coefficient, share = (
            per_group(v, places, count, e)[: strata.count] for v, e in spread
        )
        return group, coefficient, share

    def collapsed(self, options: MethodOptions) -> LinearisedMethod:
        require("The collapsed variance", groups=options.groups)
        contrasts, shortfall = self._contrasts(options)
        declared = self.first_stage.strata
        if options.method != "collapsed_corrected":
            return Collapsed(declared.psu, contrasts)
        single = (np.bincount(declared.psu, minlength=len(shortfall)) == 1) & (shortfall != 0)
        if single.any():
            strata = self.first_stage.labels.names(np.unique(declared.stratum[single]))
            raise SurveyError(
                f"The correction needs two or more rows in each PSU, but stratum {strata} has a "
                "PSU with one. Use corrected=False."
            )
        return Collapsed(declared.psu, contrasts, shortfall)

    def why_not(self, name: str) -> str:
        return "Build them first, with replicate('sdr', order=...)." if name == "sdr" else ""

    def outline(self) -> DesignOutline:
        units = self._units if "unit" in self.declared else None
        return replace(self.first_stage.outline(), unit=None if units is None else units.of_rows)
