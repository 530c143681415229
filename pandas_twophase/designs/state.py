"""Everything that a design holds, and the methods that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..arrays import Floats
from ..columns.table import Table, as_list
from ..domains import Condition, Domains, read_domains
from ..errors import SurveyError, listing, suggestion, warn
from ..estimators.base import Statistic
from ..inference import Inference, Method, Reporting
from ..replicates.adjusted import Adjusted, Chain
from ..replicates.base import Replicates
from ..replicates.calibration import Calibration
from ..results import Figures
from .plan import COLLAPSED, HALF_SAMPLES, Options, Plan, Request, method_name


@dataclass(frozen=True, eq=False)
class State:
    """A plan and the steps that have been taken on it."""

    plan: Plan
    table: Table
    assigned: frozenset[Any] = frozenset()
    conditions: tuple[Condition, ...] = ()
    calibrations: tuple[Calibration, ...] = ()
    options: tuple[Options, ...] = ()  # the last is the default method
    built: dict[str, Method] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        # What was built holds closures, and is built again identically when it is needed.
        kept = (
            self.plan,
            self.table,
            self.assigned,
            self.conditions,
            self.calibrations,
            self.options,
        )
        return State, kept

    @cached_property
    def chain(self) -> Chain | None:
        return Chain(self.plan.weights, self.calibrations) if self.calibrations else None

    @cached_property
    def weights(self) -> Floats:
        chain = self.chain
        return self.plan.weights if chain is None else self.plan.weights * chain.factor[chain.cell]

    @property
    def methods(self) -> tuple[str, ...]:
        chosen = [options.method for options in reversed(self.options)]
        return tuple(dict.fromkeys([*chosen, *self.plan.methods]))

    def calibrated(self, calibration: Calibration) -> State:
        state = replace(self, calibrations=(*self.calibrations, calibration), built={})
        state.weights  # noqa: B018 - a calibration that cannot be met is refused at once
        return state

    def using(self, options: Options) -> State:
        state = replace(self, options=(*self.options, options), built={})
        method = state.configured(options.method)
        if isinstance(method, Replicates) and method.recipe.caution:
            warn(method.recipe.caution)
        return state

    def check_method(self, name: Any, offered: tuple[str, ...]) -> str:
        name = method_name(name)
        if not isinstance(name, str) or name not in offered:
            reason = self.plan.why_not(name) if isinstance(name, str) else ""
            hint = f" {reason}" if reason else suggestion(name, offered)
            raise SurveyError(
                f"Method {name!r} is not available here.{hint} "
                f"This design offers {listing(offered, most=12) or 'no replicates'}."
            )
        return name

    def configured(self, name: str) -> Method:
        """Build a method that takes options, with those last given for it."""
        if name not in self.built:
            given = [options for options in self.options if options.method == name]
            options = given[-1] if given else self._inherited(name)
            if name in COLLAPSED:
                self.built[name] = self.plan.collapsed(options)
            else:
                replicates = self.plan.replicates(options)
                if given:
                    replicates.recipe = replace(replicates.recipe, center=options.center)
                calibrations = self.calibrations
                self.built[name] = (
                    Adjusted(replicates, calibrations) if calibrations else replicates
                )
        return self.built[name]

    def _inherited(self, name: str) -> Options:
        """Half samples of another kind keep the halves that the user last chose."""
        chosen = [each for each in self.options if each.method in (*HALF_SAMPLES, *COLLAPSED)]
        if name in HALF_SAMPLES and chosen:
            return replace(chosen[-1], method=name, k=0.5, center="estimate")
        return Options(name, self.plan.table)

    def default_replicates(self) -> Replicates | None:
        name = self.methods[0]
        method = self.configured(name) if name in self.plan.replicate_methods else None
        return method if isinstance(method, Replicates) else None

    def domains(self, by: Any, where: Any, versus: Any = None) -> Domains:
        extra = () if where is None else (Condition.read(where, self.table),)
        return read_domains(self.table, by, (*self.conditions, *extra), versus)

    def method_names(self, method: Any) -> list[str]:
        names = [self.methods[0]] if method is None else as_list(method)
        if not names:
            raise SurveyError(f"method= is empty. Choose from {listing(self.methods, most=12)}.")
        return list(dict.fromkeys(self.check_method(name, self.methods) for name in names))

    def check_formula(self, names: list[str], formula: Any) -> None:
        if formula is not None and not set(names) & set(self.plan.formula_methods):
            raise SurveyError(
                f"formula= sets the working model of the hybrid methods, and {listing(names)} has "
                "none. Leave it out."
            )

    def figures(
        self, statistic: Statistic, method: Any, formula: Any, asked: Reporting
    ) -> dict[str, Figures]:
        """Put a statistic to each of the methods."""
        names = self.method_names(method)
        self.check_formula(names, formula)
        if (
            method is None
            and not self.options
            and statistic.is_total
            and self.plan.caution_for_totals
        ):
            warn(self.plan.caution_for_totals)
        request = Request(self.table, self.assigned, statistic.domains, formula)
        inference = Inference(statistic, self.chain, asked)
        return {
            name: inference.figures(
                name,
                self.configured(name)
                if name in (*self.plan.replicate_methods, *COLLAPSED)
                else self.plan.linearised(name, request),
            )
            for name in names
        }
