"""What each kind of design must supply to `Design`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, Floats
from ..columns.labels import Labels
from ..columns.table import Table, as_list
from ..domains import Domains
from ..errors import SurveyError, choice, refuse, whole_number
from ..replicates.base import Replicates
from ..variance.scores import Linearised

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
class Options:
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

    def only(self, *allowed: str) -> None:
        """Refuse the optional arguments that this method would not use."""
        names = ("groups", "measure", "variant", "replicates", "seed")
        given = {name: getattr(self, name) for name in names if name not in allowed}
        refuse(f"{self.method!r} on this design", **given)


@dataclass(frozen=True, eq=False)
class Request:
    """What a linearised method may need to know about the call."""

    table: Table
    assigned: frozenset[Any]
    domains: Domains
    formula: Any = None


@dataclass(frozen=True, eq=False)
class Outline:
    """What `describe` reports: groups of rows, and the structure that each row lies in."""

    groups: Labels | None = None
    stratum: Codes | None = None
    psu: Codes | None = None
    certain_psu: Flags | None = None
    certain_unit: Flags | None = None
    strata: int | None = None  # in the whole design, with or without rows
    psus: int | None = None


class Plan(ABC):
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

    def linearised(self, name: str, request: Request) -> Linearised:
        raise NotImplementedError

    def replicates(self, options: Options) -> Replicates:
        raise NotImplementedError

    def collapsed(self, options: Options) -> Linearised:
        raise SurveyError(
            "The collapsed variance belongs to designs with one PSU in each stratum. Declare the "
            "sample with df.survey(strata=..., psu=..., weight=...)."
        )

    def why_not(self, name: str) -> str:
        """Say what a known method lacks on this design."""
        return ""

    def notes(self) -> dict[str, str]:
        """Add lines to the design's display."""
        return {}

    @abstractmethod
    def outline(self) -> Outline: ...


def read_weights(table: Table, weight: Any) -> tuple[Floats | None, Flags | None]:
    """Read the weights that are above zero, and mark their rows unless that is all of them."""
    if weight is None:
        return None, None
    weights = table.amounts(weight)
    if weights.min() > 0:
        return weights.copy(), None  # or NumPy and SciPy would copy pandas' view at each use
    if weights.max() == 0:
        raise SurveyError(f"{table.title(weight)} is zero throughout. Give the sampling weights.")
    return weights[weights > 0], weights > 0


def carrying(table: Table, positive: Flags | None) -> Table:
    return table if positive is None else table.where(positive)
