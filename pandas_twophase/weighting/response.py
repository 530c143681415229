"""The variance that nonresponse adds where a method has a finite population correction.

Whether a unit responds is a further stage of sampling, with no finite population of its own. A
method sees its variance only in the proportion 1 − f that it applies to the units, and misses

    Σ_respondents f (1 − 1 / a) r²,    where r = w a (y − R̂ x).

With f = 1 / w, that is Σ w a (a − 1)(y − R̂ x)². Rows that respond together are summed first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Codes, Flags, Floats, compress, divide, is_constant, scatter
from ..strata import Level
from .chain import Applied, Chain
from .nonresponse import Nonresponse


@dataclass(frozen=True, eq=False)
class ResponseStage:
    place: int  # of the nonresponse step in the chain
    applied: Applied
    group: Codes  # for each of the plan's rows, the respondent that it belongs to, or else the last
    coefficient: Floats  # f (1 − 1 / a) of each respondent, and a zero for that last group


def response_stages(
    chain: Chain, levels: Callable[[], list[Level]], order: Callable[[], Codes]
) -> list[ResponseStage]:
    """`levels` runs from the coarsest to single rows. `order` ranks the rows by their values."""
    stages = []
    earlier = np.ones(len(chain.start))  # an earlier adjustment lowers the chance of being asked
    for place, applied in enumerate(chain.steps):
        step = applied.step
        if not isinstance(step, Nonresponse) or step.kept is None:
            continue
        level = next(each for each in levels() if _acts_together(each, applied, step.responded))
        factor = divide(applied.after, applied.before, 0)
        missed = np.where(factor > 1, level.missed / earlier * (1 - divide(1, factor, 1)), 0)
        earlier = earlier * np.maximum(factor, 1)
        if (rows := np.flatnonzero(missed > 0)).size:
            codes = order() if level.codes is None else level.codes
            if level.codes is None:
                codes = np.argsort(np.argsort(codes, kind="stable"))
            group, used = compress(codes[rows], int(codes.max()) + 1)
            coefficient = np.bincount(group, missed[rows]) / np.bincount(group)
            stages.append(
                ResponseStage(
                    place,
                    applied,
                    scatter(group, rows, len(missed), len(used)),
                    np.append(coefficient, 0),
                )
            )
    return stages


def _acts_together(level: Level, applied: Applied, responded: Flags) -> bool:
    if level.codes is None:
        return True
    return is_constant(responded, applied.on_own_rows(level.codes), int(level.codes.max()) + 1)
