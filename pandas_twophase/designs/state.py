"""Everything that a design holds, and the methods that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ..arrays import Codes, Floats
from ..errors import SurveyError, listing, suggestion, warn
from ..inputs.codebook import Codebook
from ..inputs.conditions import Condition
from ..inputs.domains import Domains, read_domains
from ..inputs.ids import declared_order
from ..inputs.table import Table, as_list
from ..psus.clustering import Clustering
from ..psus.strata import LaterStage, ResponseLevel
from ..replicates.replicate_weights import ReplicateWeights
from ..resources import remembered, waiting
from ..statistics.outcomes import ImputedColumn
from ..variance.estimator import InferenceOptions, VarianceEstimator
from ..variance.method import LinearisedMethod, VarianceMethod
from ..variance.missed_stages import WithLaterStages
from ..variance.replication import Replication
from ..weighting.chain import WeightingChain, WeightingStep
from ..weighting.final_replicates import final_replicates
from ..weighting.imputation import Imputation
from ..weighting.linearisation import Linearisation
from ..weighting.nonresponse import ResponseStage, given_response, response_stages
from .sampling_design import (
    COLLAPSED,
    HALF_SAMPLES,
    CallContext,
    DesignOutline,
    MethodOptions,
    SamplingDesign,
    method_name,
)


@dataclass(frozen=True, eq=False)
class DesignState:
    """A sampling design and the steps that have been taken on it."""

    sampling_design: SamplingDesign
    table: Table  # the rows that still have weight
    assigned: frozenset[Any] = frozenset()
    conditions: tuple[Condition, ...] = ()
    steps: tuple[WeightingStep, ...] = ()
    options: tuple[MethodOptions, ...] = ()  # of each call of replicate() or collapsed()
    chosen: tuple[str, ...] = ()  # the methods that were made the default, the latest first
    defaults: InferenceOptions = InferenceOptions()
    codebook: Codebook = Codebook()
    built: dict[str, VarianceMethod] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        # What was built holds closures, and is built again identically when it is needed.
        return DesignState, tuple(
            getattr(self, each.name) for each in fields(self) if each.name != "built"
        )

    @cached_property
    def chain(self) -> WeightingChain:
        return WeightingChain(self.sampling_design.weights).then_all(self.steps)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.chain)

    @property
    def weights(self) -> Floats:
        return self.chain.weights

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.chosen, *self.sampling_design.methods]))

    @property
    def sampled(self) -> Table:
        """All the sampled rows, with or without a response, and with any assigned columns."""
        return replace(self.table, rows=self.sampling_design.table.rows)

    def outline(self) -> DesignOutline:
        return self.sampling_design.outline().on(self.chain.rows)

    @cached_property
    def units(self) -> Codes | None:
        """The unit of each row, on a design with `unit=`."""
        return self.outline().unit if "unit" in self.sampling_design.declared else None

    def preferring(self, method: Any) -> DesignState:
        if method is None:
            return self
        return replace(self, chosen=(self.check_method(method, self.methods), *self.chosen))

    @waiting("Weighting")
    def weighted(self, step: WeightingStep) -> DesignState:
        if self.conditions:
            warn(
                "A weighting step adjusts the whole sample, not the domain that query() chose. "
                "Write it before query() if that is meant. To standardise a domain, use "
                "standardize= in mean(), ratio() or proportion()."
            )
        state = replace(self, steps=(*self.steps, step), built={})
        if step.kept is not None:
            conditions = tuple(replace(each, mask=each.mask[step.kept]) for each in self.conditions)
            state = replace(state, table=self.table.where(step.kept), conditions=conditions)
        chain = self.chain.then(step)  # a step that cannot be met is refused at once
        imputed = {
            applied.step.name: ImputedColumn(chain, place)
            for place, applied in enumerate(chain.steps)
            if isinstance(applied.step, Imputation)
        }
        state = replace(state, table=replace(state.table, imputed_columns=imputed))
        vars(state)["chain"] = chain
        return state

    def using(self, options: MethodOptions) -> DesignState:
        chosen = (options.method, *self.chosen)
        state = replace(self, options=(*self.options, options), chosen=chosen, built={})
        method = state.configured(options.method)
        if method.recipe is not None and method.recipe.caution:
            warn(method.recipe.caution)
        return state

    def check_method(self, name: Any, offered: tuple[str, ...]) -> str:
        name = method_name(name)
        if not isinstance(name, str) or name not in offered:
            reason = self.sampling_design.why_not(name) if isinstance(name, str) else ""
            if isinstance(name, str) and name in self.methods:
                reason = f"It has no replicates: pass method={name!r} to an estimate instead."
            hint = f" {reason}" if reason else suggestion(name, offered)
            raise SurveyError(
                f"Method {name!r} is not available here.{hint} "
                f"This design offers {listing(offered, most=12) or 'no replicates'}."
            )
        return name

    def configured(self, name: str) -> VarianceMethod:
        """Build a method that takes options, with those last given for it."""
        if name not in self.built:
            options = self.options_of(name)
            if name in COLLAPSED:
                self.built[name] = self._linearised(
                    self.sampling_design.collapsed(options), options
                )
            else:
                replicates = self.sampling_design.replicates(options, self.call(None))
                if any(options is each for each in self.options):
                    replicates.recipe = replace(replicates.recipe, center=options.center)
                self.built[name] = Replication(
                    final_replicates(replicates, self.chain, *self._later_stages(options))
                )
        return self.built[name]

    @cached_property
    def _stages(self) -> dict[tuple[str, bool], Any]:
        return {}

    def _later_stages(
        self, options: MethodOptions
    ) -> tuple[LaterStage | None, list[ResponseStage]]:
        return remembered(
            self._stages, (options.method, options.fpc), partial(self._find_stages, options)
        )

    def responses(self, options: MethodOptions) -> list[ResponseStage]:
        """List the stages of response, with the part of their variance that a method misses."""
        return self._later_stages(options)[1]

    def _find_stages(self, options: MethodOptions) -> tuple[LaterStage | None, list[ResponseStage]]:
        sampling_design = self.sampling_design
        if not self.steps:
            return sampling_design.later_stage(options), []
        responses = response_stages(
            self.chain,
            cache(partial(sampling_design.levels, options)),
            partial(declared_order, sampling_design.table, sampling_design.columns),
        )
        sampling = sampling_design.later_stage(options)
        return sampling and given_response(sampling, responses), responses

    def _linearised(self, method: LinearisedMethod, options: MethodOptions) -> LinearisedMethod:
        sampling, responses = self._later_stages(options)
        return WithLaterStages(method, sampling, responses) if sampling or responses else method

    def options_of(self, name: str) -> MethodOptions:
        """Take those last given. Half samples of another kind keep the halves last chosen."""
        if given := [options for options in self.options if options.method == name]:
            return given[-1]
        chosen = [each for each in self.options if each.method in (*HALF_SAMPLES, *COLLAPSED)]
        if name in HALF_SAMPLES and chosen:
            count = None if name == "half_jackknife" else chosen[-1].replicates
            return replace(chosen[-1], method=name, k=0.5, center="estimate", replicates=count)
        return MethodOptions(name, self.sampling_design.table)

    def default_replicates(self) -> ReplicateWeights | None:
        name = self.methods[0]
        method = self.configured(name) if name in self.sampling_design.replicate_methods else None
        return method.replicates if isinstance(method, Replication) else None

    def domains(self, by: Any, where: Any) -> Domains:
        extra = () if where is None else (Condition.read(where, self.table),)
        return read_domains(self.table, by, (*self.conditions, *extra))

    def method_names(self, method: Any) -> list[str]:
        names = [self.methods[0]] if method is None else as_list(method)
        if not names:
            raise SurveyError(f"method= is empty. Choose from {listing(self.methods, most=12)}.")
        return list(dict.fromkeys(self.check_method(name, self.methods) for name in names))

    def check_formula(self, names: list[str], formula: Any) -> None:
        if formula is not None and not set(names) & set(self.sampling_design.formula_methods):
            raise SurveyError(
                f"formula= sets the working model of the hybrid methods, and {listing(names)} has "
                "none. Leave it out."
            )

    def call(self, formula: Any) -> CallContext:
        steps = (lambda: self.linearisation) if self.steps else None
        return CallContext(self.sampled, self.assigned, formula, self.chain.rows, steps)

    def estimators(self, options: InferenceOptions) -> list[VarianceEstimator]:
        """Make each variance method that a call asks for ready for any statistic."""
        names = self.method_names(options.method)
        self.check_formula(names, options.formula)
        return [self._estimator(name, options.over(self.defaults)) for name in names]

    def _estimator(self, name: str, options: InferenceOptions) -> VarianceEstimator:
        design, settings = self.sampling_design, self.options_of(name)
        if name in (*design.replicate_methods, *COLLAPSED):
            method = self.configured(name)
        else:
            method = self._linearised(
                design.linearised(name, self.call(options.formula)),
                MethodOptions(name, self.sampled),
            )
        return VarianceEstimator(
            name=name,
            method=method,
            options=options,
            chain=self.chain,
            linearisation=lambda: self.linearisation,
            declared_psus=cache(partial(self._declared_psus, settings, method)),
            psu_noun=design.psu_noun,
            units=self.units,
            missed=self._missed(settings) if self.table.imputed_columns else None,
            small_cells=design.small_cells(settings, self.call(None)),
        )

    def _declared_psus(self, options: MethodOptions, method: VarianceMethod) -> Clustering:
        declared, kept = self.sampling_design.psus(options), self.chain.rows
        if declared is None:
            return method.psus(kept)
        return declared if kept is None else declared.on(kept)

    def _missed(self, options: MethodOptions) -> list[ResponseLevel]:
        """Nonresponse has a term of its own, which leaves 1 / a of what the method misses."""
        factor = np.prod([stage.factor for stage in self._later_stages(options)[1]], axis=0)
        return [
            replace(each, missed=each.missed / factor)
            for each in self.sampling_design.levels(options)
        ]
