"""A model that has been fitted to a table of areas, and the two tables that it gives."""

from __future__ import annotations

from dataclasses import astuple, dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..arrays import Floats, divide
from ..errors import SurveyError, warn
from ..results import USUAL_LEVEL, with_labels
from ..small_areas import diagnostics
from .area_table import AreaTable, AreaTerms
from .fay_herriot import AreaModel

METHOD = "fay_herriot"
AREA_COLUMNS = ("direct", "direct_se", "shrinkage")  # these follow the usual columns


@dataclass(frozen=True, eq=False)
class Predictions:
    """The areas' final estimates: their errors, their intervals, and benchmarking.

    A share's mean squared error is a multiple of p (1 − p). Its interval is therefore symmetric on
    the scale 2 arcsin √p, on which that factor drops out. It stays between 0 and 1, and can reach
    either.

    Each array has an entry for every area.
    """

    estimate: Floats
    mse: Floats  # for a share, on the arcsine scale
    df: Floats
    share: bool

    @property
    def variance(self) -> Floats:
        """The mean squared error in the estimates' own units."""
        return self.mse * self.estimate * (1 - self.estimate) if self.share else self.mse

    def limits(self, level: float) -> tuple[Floats, Floats]:
        margin = special.stdtrit(self.df, 0.5 + level / 2) * np.sqrt(self.mse)
        if not self.share:
            return self.estimate - margin, self.estimate + margin
        angle = 2 * np.arcsin(np.sqrt(self.estimate))
        low, high = (np.sin(np.clip(angle + side, 0, np.pi) / 2) ** 2 for side in (-margin, margin))
        return np.minimum(low, self.estimate), np.maximum(high, self.estimate)

    def moved(self, errors: float) -> Floats:
        """Give the values that lie some standard errors from the estimates.

        A share's error is taken at the new value, as in Wilson's interval. It then never reaches
        0 or 1, where it would seem to have no error.
        """
        p, step = self.estimate, errors * np.sqrt(self.mse)
        if not self.share:
            return p + step
        return (p + step**2 / 2 + step * np.sqrt(p * (1 - p) + step**2 / 4)) / (1 + step**2)

    def benchmarked(self, weights: Floats, target: float) -> Predictions:
        """Move all the areas by one number of standard errors, until their mean is `target`.

        An area that is known exactly stays where it is. The square of each move is added to the
        mean squared error, as in Datta, Ghosh, Steorts and Maples (2011).
        """

        def excess(errors: float) -> float:
            return float(np.average(self.moved(errors), weights=weights) - target)

        if np.isclose(excess(0) + target, target, rtol=1e-12, atol=0):
            return self
        # The mean rises with the number of errors, so some power of ten brackets the answer.
        for reach in -np.sign(excess(0)) * np.logspace(0, 6, 7):
            if np.sign(excess(reach)) != np.sign(excess(0)):
                errors = optimize.brentq(excess, 0, reach, xtol=1e-14)
                return replace(self, estimate=self.moved(errors), mse=self.mse * (1 + errors**2))
        raise SurveyError(
            f"The areas cannot be benchmarked to the direct estimate of {target:g}, because those "
            "that were sampled whole cannot move. Check the areas' counts against the weights, or "
            "leave benchmark= out."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedAreas:
    """Each array has an entry for every row of `areas`."""

    areas: AreaTable
    terms: AreaTerms
    model: AreaModel
    variable: str
    statistic: str
    n: Floats  # the sampled rows
    details: dict[str, Any] = field(default_factory=dict)  # further labels, such as a share's level

    def estimates(
        self, level: float, benchmark: tuple[Floats, float] | None = None
    ) -> pd.DataFrame:
        """Tabulate the areas. `benchmark` has their weights, and the mean that they must have."""
        model = self.model
        final = Predictions(model.estimate, model.mse, model.df, model.data.share)
        if benchmark is not None:
            final = final.benchmarked(*benchmark)
        se, (low, high) = np.sqrt(final.variance), final.limits(level)
        sampling_variance = model.sampling_variance * model.spread
        columns = {
            "variable": self.variable,
            "statistic": self.statistic,
            "method": METHOD,
            "estimate": final.estimate,
            "se": se,
            "variance": final.variance,
            "cv": divide(se, np.abs(final.estimate)),
            "ci_low": low,
            "ci_high": high,
            "df": final.df,
            "n": self.n,
            "var_phase1": np.nan,
            "var_phase2": np.nan,
            **self.details,
            "direct": model.data.direct,
            "direct_se": np.sqrt(np.where(model.data.sampled, sampling_variance, np.nan)),
            "shrinkage": model.shrinkage,
        }
        if level != USUAL_LEVEL:
            columns["confidence"] = level
        return with_labels(self.areas.columns(), None, columns)

    def diagnostics(self) -> pd.DataFrame:
        findings = [
            *diagnostics.parameters(self.model, self.terms.names, self.terms.to_terms),
            diagnostics.mean_difference(self.model),
            diagnostics.curvature(self.model),
            diagnostics.furthest_area(self.model, self.areas.labels),
        ]
        names = [each.name for each in fields(diagnostics.Finding)]
        return pd.DataFrame(map(astuple, findings), columns=names)


def check_shares(areas: AreaTable, direct: Floats) -> None:
    if (outside := (direct < 0) | (direct > 1)).any():
        raise SurveyError(
            f"A share lies between 0 and 1, and the direct estimates of {areas.names(outside)} do "
            "not. Divide percentages by 100, or pass share=False."
        )


def warn_of_undeclared_share(result: pd.DataFrame) -> None:
    """Warn where what looks like a share has a limit outside 0 to 1."""
    outside = (result["ci_low"] < 0) | (result["ci_high"] > 1)
    if outside.any() and result["direct"].dropna().between(0, 1).all():
        warn(
            f"Every direct estimate lies between 0 and 1, but the intervals of {outside.sum():,} "
            "areas do not. If this is a share, pass share=True. If it is not, pass share=False."
        )
