"""The hybrid variance of a total as a sum of squares, Σ (δ′ y)², for replicate weights w + δ.

Â + B̂ is ‖M y‖² for a matrix M of three parts: the deviations of (10), the scaled residuals of
the σ̂² term of (16), and the fitted PSU effects. Each shift δ is M′ applied to some vector.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, divide, members
from ..frame.first_phase import FirstPhase
from ..memory import blocks, reserve
from .least_squares import Fit


class HybridShifts:
    def __init__(self, fit: Fit, first_phase: FirstPhase) -> None:
        self._fit, self._sample = fit, fit.sample
        fit.check(self._sample.sampled > 0, first_phase)
        self._noise = np.sqrt(divide(first_phase.noise, fit.residual_freedom, 0))
        # The PSUs' effects span only as many directions as the model has coefficients.
        industries, terms = first_phase.totals.shape
        flat = first_phase.deviations.reshape(len(first_phase.psus), industries * terms)
        self._effects = np.empty((len(fit.basis), 0))
        if len(flat):
            root = np.asarray(np.linalg.qr(flat, mode="r"))
            self._effects = fit.spread_back(root.T.reshape(industries, terms, -1))

    def _second_phase(self, vectors: Floats) -> Floats:
        return self._sample.weights[:, None] * self._sample.paper_deviations(vectors)

    def _residual(self, vectors: Floats) -> Floats:
        return self._noise[self._sample.industry, None] * self._fit.solve(vectors)[1]

    def exact(self) -> Floats:
        """Give shifts × rows whose squares add up to the hybrid variance of every total."""
        sample, rows = self._sample, len(self._sample.weights)
        count = rows + self._effects.shape[1]
        reserve("The exact hybrid replicates", rows, count, "Ask for fewer with replicates=200.")
        industries = members(sample.industry, len(sample.industries))
        # Industries do not interact, so their identity matrices can share the same columns.
        identity = np.zeros((rows, sample.sampled.max()))
        for own in industries:
            identity[own, np.arange(len(own))] = 1
        parts = np.hstack([self._second_phase(identity), self._residual(identity)])
        shifts = np.zeros((count, rows))
        for own in industries:
            if len(own):
                shifts[np.ix_(own, own)] = np.linalg.qr(parts[own].T, mode="r")
        shifts[rows:] = self._effects.T
        return shifts[np.abs(shifts).max(axis=1) > 0]

    def random(self, count: int, order: Floats, seed: int) -> Floats:
        """Give shifts × rows whose mean square is unbiased for the hybrid variance of a total."""
        rows = len(order)
        reserve("The hybrid replicates", rows, count, "Ask for fewer with replicates=.")
        generator = np.random.default_rng(seed)
        shifts = np.empty((count, rows))
        for block in blocks(count, 2 * rows):
            size = (len(shifts[block]), 2 * rows + self._effects.shape[1])
            signs = np.where(generator.random(size) < 0.5, -1.0, 1.0).T
            first, second, third = np.split(signs, [rows, 2 * rows])
            combined = self._second_phase(first[order]) + self._residual(second[order])
            shifts[block] = (combined + self._effects @ third).T
        return shifts
