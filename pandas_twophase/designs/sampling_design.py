"""What each kind of design must supply to `Design`, and the options that it is given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, Floats, compress, divide, per_group
from ..errors import SurveyError, choice, refuse, warn, whole_number
from ..inputs.columns import Labels
from ..inputs.table import Table, as_list
from ..psus.clustering import Clustering
from ..psus.strata import LaterStage, ResponseLevel
from ..replicates.replicate_weights import ReplicateWeights
from ..resources import limits
from ..variance.method import LinearisedMethod
from ..variance.overlap import SamplingStage
from ..variance.small_cells import SmallCells
from ..weighting.controls import FirstPhase
from ..weighting.linearisation import Linearisation

HALF_SAMPLES = ("bhs", "fay", "half_jackknife")
COLLAPSED = ("collapsed", "collapsed_corrected")


def method_name(name: Any) -> Any:
    return "bhs" if isinstance(name, str) and name == "brr" else name


def read_fay_k(k: Any) -> float:
    if not isinstance(k, Real) or isinstance(k, bool) or not 0 <= float(k) < 1:
        raise SurveyError(f"Fay's k={k!r} must lie in [0, 1). The factors are k and 2 − k.")
    return float(k)


def read_center(center: Any) -> str:
    return choice("center", center, ("estimate", "replicates"))


@dataclass(frozen=True, eq=False)
class MethodOptions:
    """The arguments of `replicate`, with the sample as it stood when they were given."""

    method: str
    table: Table
    k: float = 0.5
    groups: Any = None
    measure: Any = None
    fpc: bool = True
    center: str = "estimate"
    variant: int | None = None
    replicates: int | None = None
    seed: Any = None
    order: Any = None

    def __post_init__(self) -> None:
        read_center(self.center)
        if (
            read_fay_k(self.k) != 0.5
            and self.method != "fay"
            and (self.method, self.k) != ("bhs", 0)
        ):
            raise SurveyError(f"k= belongs to 'fay', not {self.method!r}. Leave it out.")
        if not isinstance(self.fpc, bool | np.bool_):
            raise SurveyError(f"fpc={self.fpc!r} must be True or False here, not a column.")
        if self.variant is not None and (np.ndim(self.variant) or self.variant not in (1, 2)):
            raise SurveyError(f"variant={self.variant!r} must be 1 or 2.")
        if self.replicates is not None:
            object.__setattr__(self, "replicates", whole_number("replicates", self.replicates, 2))
            if self.replicates > limits.replicates:
                raise SurveyError(
                    f"replicates={self.replicates:,} is above the limit of {limits.replicates:,}. "
                    "Each estimate is redone in every one, and 500 already give a standard error "
                    "to 3%. Ask for fewer, or to go ahead anyway raise tp.limits.replicates."
                )
        if isinstance(self.seed, np.random.Generator):
            object.__setattr__(self, "seed", int(self.seed.integers(2**62)))
        elif self.seed is not None:
            object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))
        for name in ("groups", "measure"):
            if isinstance(getattr(self, name), pd.DataFrame | pd.Series | dict):
                object.__setattr__(self, name, getattr(self, name).copy())

    @property
    def fay_k(self) -> float:
        return self.k if self.method == "fay" else 0.0

    @property
    def of_halves(self) -> tuple[str, ...]:
        """The half jackknife and the collapsed variance have a term for every group."""
        return ("replicates",) if self.method in ("bhs", "fay") else ()

    def only(self, *allowed: str) -> None:
        """Refuse the optional arguments that this method would not use."""
        names = ("groups", "measure", "variant", "replicates", "seed", "order")
        given = {name: getattr(self, name) for name in names if name not in allowed}
        refuse(f"{self.method!r} on this design", **given)


_ABOUT_ONE = 0.01  # what rounding may move the sum of weights that were scaled to one by
_NO_MODEL = (
    "Only the PPS design has a working model. If the sample was drawn that way, declare it with "
    "area=, industry= and size=."
)


@dataclass(frozen=True, eq=False)
class CallContext:
    """What a linearised method may need to know about the call."""

    table: Table
    assigned: frozenset[Any]  # the columns that assign() has set
    formula: Any = None
    kept: Codes | None = None  # the rows that the weighting steps left, unless that is all
    steps: Callable[[], Linearisation] | None = None  # those steps, if there are any

    def of_kept(self, values: Floats) -> Floats:
        return values if self.kept is None else values[self.kept]

    @property
    def kept_table(self) -> Table:
        return self.table if self.kept is None else self.table.take(self.kept)


@dataclass(frozen=True, eq=False)
class DesignOutline:
    """What `describe` reports: groups of rows, and the structure that each row lies in."""

    groups: Labels | None = None
    stratum: Codes | None = None
    psu: Codes | None = None
    certain_psu: Flags | None = None
    certain_unit: Flags | None = None
    strata: int | None = None  # in the whole design, with or without rows
    psus: int | None = None
    unit: Codes | None = None  # where a unit may have several rows
    unit_weight: Floats | None = None  # the design weight of each row's unit

    def on(self, rows: Codes | None) -> DesignOutline:
        """Keep some of the rows."""
        if rows is None:
            return self
        arrays: dict[str, Any] = {
            name: v[rows] for name, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        groups = self.groups and Labels(self.groups.codes[rows], self.groups.levels)
        return replace(self, groups=groups, **arrays)


class SamplingDesign(ABC):
    """How a sample was drawn, and which variance methods follow from that."""

    title: str
    table: Table  # the rows that carry weight
    weights: Floats
    declared: dict[str, Any]  # the arguments that name columns
    methods: tuple[str, ...]  # the default first
    replicate_methods: tuple[str, ...] = ()
    formula_methods: tuple[str, ...] = ()
    exports_all_rows = True
    caution_for_totals = ""  # a warning for a user who has not chosen a method

    def declare(self, **columns: Any) -> None:
        self.declared = {name: value for name, value in columns.items() if value is not None}

    @property
    def columns(self) -> list[Any]:
        return [column for value in self.declared.values() for column in as_list(value)]

    def keeps_codes(self, column: Any) -> bool:
        """Tell whether the design needs a column's codes, so that words cannot replace them."""
        keys = [*as_list(self.declared.get("strata")), *as_list(self.declared.get("psu"))]
        return column in self.columns and column not in keys

    def linearised(self, name: str, call: CallContext) -> LinearisedMethod:
        raise NotImplementedError

    def replicates(self, options: MethodOptions, call: CallContext) -> ReplicateWeights:
        raise NotImplementedError

    def collapsed(self, options: MethodOptions) -> LinearisedMethod:
        raise SurveyError(
            "The collapsed variance belongs to designs with one PSU in each stratum. If the "
            "sample was drawn that way, declare it with df.survey(strata=..., psu=..., weight=...)."
        )

    def psus(self, options: MethodOptions) -> Clustering | None:
        """Give the strata and PSUs as declared, or None where only the method's own make sense."""
        return None

    def later_stage(self, options: MethodOptions) -> LaterStage | None:
        """Give the sampling within PSUs or units that a method's own variance misses."""
        return None

    def levels(self, options: MethodOptions) -> list[ResponseLevel]:
        """List the levels at which rows may respond together, from the coarsest to single rows."""
        return [ResponseLevel(None, np.zeros(len(self.weights)))]

    def stages(self, options: MethodOptions) -> list[SamplingStage]:
        """List the stages of sampling, by which the samples of two periods are compared."""
        outline, rows = self.outline(), len(self.weights)
        names = {role: as_list(self.declared.get(role)) for role in ("strata", "psu", "unit")}
        stratum = np.zeros(rows, np.intp) if outline.stratum is None else outline.stratum
        levels = self.levels(options)
        if names["psu"] and levels[0].codes is None:
            levels = [ResponseLevel(outline.psu, levels[0].missed)]
        stages: list[SamplingStage] = []
        missed = np.ones(rows)
        for level in levels:
            element = (
                np.arange(rows)
                if level.codes is None
                else compress(level.codes, int(level.codes.max()) + 1)[0]
            )
            example = per_group(np.arange(rows), element, int(element.max()) + 1)
            chance, own = divide(level.missed, missed, 1)[example], stratum[example]
            identifiers = [[], names["unit"], [*names["strata"], *names["psu"], *names["unit"]]]
            if not stages:
                if names["psu"]:
                    identifiers = [names["psu"], [*names["strata"], *names["psu"]]]
                # The strata that have one PSU each are compared with each other.
                own = np.where(np.bincount(own, chance < 1)[own] == 1, own.max() + 1, own)
            if not stages or (chance < 1).any():
                stages.append(
                    SamplingStage(
                        element=None if level.codes is None else element,
                        identifiers=identifiers,
                        stratum=own,
                        chance=chance,
                        missed=missed[example],
                    )
                )
            stratum, missed = element, level.missed
        return stages

    def classes(self) -> list[tuple[str, Labels]]:
        """List the classifications to which the design's own weights are fitted, as by a step."""
        return []

    def first_phase(self, table: Table) -> FirstPhase:
        """Give the rows of the first phase, with the columns that `table` now has."""
        raise SurveyError(
            "Totals from 'first_phase' need a design that was declared with "
            "df.survey.two_phase(..., sampled=), on a file of all the first-phase rows. On this "
            "design, give the totals themselves."
        )

    def with_area_groups(self, groups: Any, table: Table) -> SamplingDesign:
        raise SurveyError(
            "group_areas() belongs to the PPS design, declared with frame= or psu_prob=. To pair "
            "strata for half samples, use replicate(groups=...) or collapsed()."
        )

    def small_cells(self, options: MethodOptions, call: CallContext) -> SmallCells | None:
        """Give a method's rule for the ratios of small cells, if it has one."""
        return None

    @property
    def psu_noun(self) -> str:
        """What a message calls the things that were drawn first, in the user's own words."""
        if "psu" in self.declared or "area" in self.declared or "replicates" in self.declared:
            return "PSU"
        return "unit" if "unit" in self.declared else "row"

    def replicate_name(self, name: Any) -> Any:
        """Give the name under which the replicates that `replicate` was asked for are listed."""
        return name

    def diagnose(self, call: CallContext, y: Any) -> pd.DataFrame:
        raise SurveyError(_NO_MODEL)

    def residuals(self, call: CallContext, y: Any) -> pd.DataFrame:
        raise SurveyError(_NO_MODEL)

    def why_not(self, name: str) -> str:
        """Say what a known method lacks on this design."""
        return ""

    def notes(self) -> dict[str, str]:
        """Add lines to the design's display."""
        return {}

    @abstractmethod
    def outline(self) -> DesignOutline: ...


def read_weights(table: Table, weight: Any) -> tuple[Floats | None, Flags | None]:
    """Read the weights that are above zero, and mark their rows unless that is all of them."""
    if weight is None:
        return None, None
    weights = table.amounts(
        weight, if_missing="Fill them in: 0 is the usual fill for a row that is outside the sample."
    )
    check_weights(table.title(weight), weights, weights.sum())
    if weights.min() > 0:
        return weights.copy(), None  # or NumPy and SciPy would copy pandas' view at each use
    return weights[weights > 0], weights > 0


def check_weights(title: str, weights: Floats, total: float) -> None:
    """`weights` need only have the largest, and the least that is above zero."""
    if total == 0:
        raise SurveyError(f"{title} is zero throughout. Give the sampling weights.")
    # Weights that were scaled to add up to one are not probabilities.
    if weights.max() <= 1 and (weights % 1 > 0).any() and abs(total - 1) > _ABOUT_ONE:
        warn(
            f"{title} is never above 1, as if it held probabilities. A weight is the "
            "inverse of a probability. Pass that, or on an ordinary design use probability=."
        )


def carrying(table: Table, positive: Flags | None) -> Table:
    return table if positive is None else table.where(positive)
