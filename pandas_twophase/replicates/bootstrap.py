"""The rescaled bootstrap with n_h − 1 draws in each stratum.

Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex survey data. Journal of
the American Statistical Association, 83.

Beaumont, J.-F. and Émond, N. (2022). A bootstrap variance estimation method for multistage sampling
and two-phase sampling when Poisson sampling is used at the second phase. Stats, 5.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import TINY, Codes, Floats, diagonal, divide, group_sums
from ..psus.declared import VarianceStrata
from ..psus.strata import Strata
from ..resources import BLOCK, reserve
from .halves import centering_contrasts
from .psu_factors import FactorReplicates
from .replicate_weights import ReplicateRecipe

_NEGATIVE = (
    "Some bootstrap replicate weights are negative, because lonely_psu='center' moves every PSU. "
    "That can harm any statistic but a total under fixed weights. lonely_psu='collapse' avoids "
    "this."
)


def bootstrap_scale(count: int, center: str) -> Floats:
    """Give the coefficient that is unbiased for the chosen centre."""
    return np.full(count, 1 / (count - 1 if center == "replicates" else count))


def bootstrap(
    weights: Floats, strata: Strata, *, order: Codes, count: int, seed: int, center: str
) -> FactorReplicates:
    """Draw n − 1 PSUs with replacement from each stratum's n, in each of `count` replicates.

    A PSU drawn r times gets the factor 1 + √(1 − f) (r n / (n − 1) − 1). `order` ranks the PSUs, so
    that the draws do not depend on the order of the rows.

    With unequal probabilities each PSU has its own π in place of f. The factors are then scaled to
    average 1 in each stratum, since the design fixes the sample size (Beaumont and Émond 2022).
    """
    reserve("The bootstrap's coefficients", count, 8, "Ask for fewer replicates.")
    psus = len(strata.stratum)
    sorted_psus = np.lexsort((order, strata.stratum))
    draws = np.repeat(np.arange(strata.count), strata.sizes - 1)
    first, size = (np.cumsum(strata.sizes) - strata.sizes)[draws], strata.sizes[draws]
    inflation = strata.inflation[strata.stratum]
    spread = np.where(inflation > 0, np.sqrt(1 - strata.psu_fraction), 0)
    centering = centering_contrasts(strata)

    def draw(block: slice) -> Floats:
        # Each replicate has its own stream, so it can be drawn again instead of being stored.
        generators = [np.random.default_rng([seed, replicate]) for replicate in range(count)[block]]
        uniform = np.empty((len(generators), len(first)))
        signs = np.empty((len(generators), centering.shape[0]))
        for generator, of_psus, of_lonely in zip(generators, uniform, signs, strict=True):
            generator.random(out=of_psus)
            if len(of_lonely):
                of_lonely[:] = 2 * generator.integers(2, size=len(of_lonely)) - 1
        chosen = sorted_psus[first + (uniform * size).astype(np.intp)]
        chosen += psus * np.arange(len(generators))[:, None]
        times = np.bincount(chosen.ravel(), minlength=len(generators) * psus).reshape(-1, psus)
        shifts = times * inflation - 1
        if strata.chances is not None:
            factors = 1 + spread * shifts
            means = group_sums(factors.T, strata.stratum, strata.count).T / strata.sizes
            shifts = divide(factors / means[:, strata.stratum] - 1, spread, 0)
        return np.hstack([shifts, signs])

    pattern = draw(slice(None)).__getitem__ if count * psus <= BLOCK else draw
    contrasts = sparse.csr_array(sparse.vstack([diagonal(spread), centering]))
    df = min(strata.degrees_of_freedom, count - 1)
    recipe = ReplicateRecipe("bootstrap", bootstrap_scale(count, center), df)
    result = FactorReplicates(
        recipe=recipe,
        weights=weights,
        unit=strata.psu,
        contrasts=contrasts,
        pattern=pattern,
        strata=VarianceStrata.of(strata),
    )
    if strata.centered.any() and result.lowest_factor() < -TINY:
        result.negative = True
        result.recipe = replace(recipe, caution=_NEGATIVE)
    return result
