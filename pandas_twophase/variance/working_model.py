"""The working model, (11) of Wang, Dorfman and Ernst, fitted within each industry."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Codes, Flags, Floats, divide, group_sums
from ..frame.first_phase import FirstPhase
from .area_ratios import AreaRatios
from .least_squares import Fit
from .pps import PpsSample
from .scores import Scores


@dataclass(frozen=True, eq=False)
class Piece:
    """Values to fit the model to, and the part of the frame to sum the fitted values over."""

    values: Floats  # rows × k
    counted: Floats  # ones for the rows that stand for that part of the frame, rows × 1
    first_phase: FirstPhase


@dataclass(frozen=True, eq=False)
class Case:
    """Some estimates: their weighted scores, and one piece for each domain that they involve."""

    scores: Floats  # rows × k
    involved: Flags  # industries × k
    pieces: list[Piece]
    # The same with each region's own ratio to size taken out, lest it look like a PSU effect.
    levelled: list[Piece] | None = None


class ModelMatrix:
    """The sample's model matrix, with the paper's fit and the robust one."""

    def __init__(
        self,
        sample: PpsSample,
        matrix: Floats,
        names: list[str],
        sums: Callable[[], FirstPhase] | None = None,
    ) -> None:
        self.sample, self.matrix, self.names, self._sums = sample, matrix, names, sums

    @property
    def overall(self) -> FirstPhase:
        """The sums of the same terms over the whole frame."""
        assert self._sums is not None
        return self._sums()

    @cached_property
    def ordinary(self) -> Fit:
        return Fit(self.sample, self.matrix, np.ones(len(self.matrix)))

    @cached_property
    def by_size(self) -> Fit:
        """Weights of 1 / size² stop the largest units from deciding the fit to the small ones.

        The frame may reach far beyond the sample, where a curve's error would swamp B̂. So the
        fit leans towards a plain ratio to size wherever its error rivals the estimate's own.
        """
        sample, frame = self.sample, self.overall
        own = sample.by_industry((sample.weights * sample.size) ** 2)[:, None, None]
        return Fit(sample, self.matrix, 1 / sample.size, divide(frame.products(frame), own, 0))

    def degrees_of_freedom(self, involved: Flags) -> Floats:
        """The sampled units of the industries involved, less the model's rank."""
        return self.sample.sampled @ involved - (self.ordinary.rank[:, None] * involved).max(axis=0)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The model with the frame's sums. `in_frame` gives each domain's, if the frame has them."""

    matrix: ModelMatrix
    in_frame: Callable[[Scores], Callable[[int], FirstPhase] | None]
    ratios: AreaRatios

    def cases(self, scores: Scores) -> Iterator[Case]:
        """Apply (19), extended to any domain that the frame knows, or else use its indicator."""
        sample, member = self.matrix.sample, scores.member
        involved = member.involved(sample.industry, len(sample.industries))
        first_phase = self.in_frame(scores)
        everyone = np.ones((len(sample.weights), 1))
        for run, weighted in scores.dense():
            if first_phase is None:
                piece = Piece(weighted / sample.weights[:, None], everyone, self.matrix.overall)
                levelled = None
                if self.ratios.regional:
                    rest = self.ratios.remove(weighted, run, member.baseline)[0]
                    levelled = [replace(piece, values=rest / sample.weights[:, None])]
                yield Case(weighted, involved[:, run], [piece], levelled)
                continue
            for domain in range(run.start, run.stop):
                signs = {domain: 1} if member.baseline is None else {domain: 1, member.baseline: -1}
                pieces = [
                    Piece(
                        sign * scores.influence(each)[:, None],
                        1.0 * (member.codes == each)[:, None],
                        first_phase(each),
                    )
                    for each, sign in signs.items()
                ]
                yield Case(weighted[:, [domain - run.start]], involved[:, [domain]], pieces)


def psu_effects(pieces: list[Piece], coefficients: list[Floats]) -> tuple[Codes, Floats]:
    """Give some PSUs and their √π (μ̂_psu / π − μ̂_area). μ̂ adds up the pieces' fitted values."""
    pairs = list(zip(pieces, coefficients, strict=True))
    effects = np.concatenate([piece.first_phase.effects(each) for piece, each in pairs])
    psus = np.concatenate([piece.first_phase.psus for piece in pieces])
    if len(pieces) == 1:
        return psus, effects
    psus, places = np.unique(psus, return_inverse=True)
    return psus, group_sums(effects, places, len(psus))


def solve_pieces(fit: Fit, case: Case) -> tuple[list[Floats], list[Floats]]:
    """Fit each piece. Returns their coefficients and their residuals."""
    for piece in case.pieces:
        used = fit.sample.by_industry(np.nan_to_num(np.abs(piece.values)).sum(axis=1)) > 0
        fit.check(used, piece.first_phase)
    solved = [fit.solve(piece.values) for piece in case.pieces]
    return [each[0] for each in solved], [each[1] for each in solved]
