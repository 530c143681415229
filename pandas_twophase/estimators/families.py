"""The families of `regress`. Each solves Σ w x r = 0, where r is its residual at η = x′ β + offset.

gaussian   μ = η           r = y − μ
binomial   μ = expit(η)    r = y − μ
poisson    μ = exp(η)      r = y − μ
gamma      μ = exp(η)      r = y / μ − 1
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import SurveyError, listing


@dataclass(frozen=True)
class Link:
    name: str

    def mean(self, linear: Floats) -> Floats:
        if self.name == "gaussian":
            return linear
        if self.name != "binomial":
            return np.exp(linear)
        mean = np.exp(-linear)  # several times as fast as scipy's expit
        mean += 1
        return np.reciprocal(mean, out=mean)

    def mean_slope(self, mean: Floats) -> Floats:
        """Give dμ / dη."""
        if self.name == "gaussian":
            return np.ones_like(mean)
        return mean * (1 - mean) if self.name == "binomial" else mean

    def residual(self, y: Floats, mean: Floats) -> Floats:
        return y / mean - 1 if self.name == "gamma" else y - mean

    def curvature(self, y: Floats, mean: Floats) -> Floats:
        """Give −dr / dη, for Newton's method."""
        return y / mean if self.name == "gamma" else self.mean_slope(mean)

    def check(self, y: Floats, variable: str) -> None:
        if self.name == "binomial":
            outside, need = (y < 0) | (y > 1), "from 0 to 1"
            remedy = "Write it as a condition, such as I(y == 2)."
        elif self.name == "gaussian":
            return
        else:
            outside = y < 0 if self.name == "poisson" else y <= 0
            need = "of zero or more" if self.name == "poisson" else "above zero"
            remedy = "Leave those rows out with where=, or choose another family."
        if outside.any():
            raise SurveyError(
                f"family={self.name!r} needs an outcome {need}, but {variable!r} has "
                f"{listing(np.unique(y[outside]))}. {remedy}"
            )
