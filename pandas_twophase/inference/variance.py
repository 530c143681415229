"""What every variance method returns, and what a linearised one must supply."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Flags, Floats
from ..replicates.base import Replicates
from ..replicates.clustering import Clustering
from .scores import Scores


@dataclass(frozen=True)
class Caution:
    """A method's doubt about some of its variances."""

    values: Floats  # one for each estimate, and NaN where there is no doubt
    message: Callable[[str, Floats], str]  # from words that name those estimates, and their values


@dataclass(frozen=True)
class Variance:
    """One variance for each estimate. `parts` holds named components, such as the two phases."""

    total: Floats
    degrees_of_freedom: Floats | float
    parts: dict[str, Floats] = field(default_factory=dict)
    caution: Caution | None = None
    self_representing: Floats | None = None  # the part that arises within such PSUs

    @classmethod
    def of_phases(cls, first: Floats, second: Floats, freedom: Floats | float) -> Variance:
        return cls(first + second, freedom, {"var_phase1": first, "var_phase2": second})

    @classmethod
    def join(cls, runs: Sequence[Variance]) -> Variance:
        """Put the results for successive runs of estimates together."""
        if len(runs) == 1:
            return runs[0]
        freedom = [np.broadcast_to(run.degrees_of_freedom, run.total.shape) for run in runs]
        parts = {name: np.concatenate([run.parts[name] for run in runs]) for name in runs[0].parts}
        caution = runs[0].caution
        if caution is not None:
            values = [run.caution.values for run in runs if run.caution is not None]
            caution = replace(caution, values=np.concatenate(values))
        total = np.concatenate([run.total for run in runs])
        inside = [run.self_representing for run in runs if run.self_representing is not None]
        return cls(
            total,
            np.concatenate(freedom),
            parts,
            caution,
            np.concatenate(inside) if inside else None,
        )


class Linearised(ABC):
    """A variance method that works on scores."""

    # Whether the degrees of freedom come from counting PSUs. Otherwise the method has its own.
    counts_psus = True
    remedy_if_negative = ""
    parts_of_later_stages: tuple[str, ...] = ("var_phase2",)  # the parts that they add to

    @abstractmethod
    def variance(self, scores: Scores) -> Variance:
        """Estimate the variance of each estimate's total of the scores."""

    def noncertainty_rows(self) -> Flags | None:
        """Mark the rows that were not certain, if the method may see nothing of the others."""
        return None

    @property
    @abstractmethod
    def clustering(self) -> Clustering:
        """Which of the plan's rows were drawn together."""


Method = Linearised | Replicates
