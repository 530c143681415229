"""Balanced half samples, Fay's method and the half jackknife.

Judkins, D. R. (1990). Fay's method for variance estimation. Journal of Official Statistics, 6.
Section 1 gives the factors k and 2 − k, and section 5 those for collapsed groups of any size.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import Codes, Flags, Floats, compress, diagonal, divide, group_sums, rank_within
from ..memory import reserve
from ..strata import Strata
from .base import Recipe
from .factors import Factors
from .hadamard import balanced_signs

MOST_VARIANCE_STRATA = 199  # cutting large strata stops here, so that R stays near 200


def in_order(group: Codes, order: Codes) -> Flags:
    """Mark the later members of each group as its second half, which is the larger one."""
    return rank_within(group, order) >= np.bincount(group)[group] // 2


def adjacent_pairs(count: int) -> Codes:
    """Pair neighbours. With an odd count the last group has three."""
    return np.minimum(np.arange(count) // 2, max(count // 2 - 1, 0))


def judkins_coefficients(group: Codes, second: Flags, measure: Floats) -> Floats:
    """Give each member's L / √(K M) × (the other half's share of the measure), with its sign."""
    halves = 2 * group + second
    count = 2 * (int(group.max(initial=-1)) + 1)
    number = np.bincount(halves, minlength=count).reshape(-1, 2)
    size = group_sums(measure, halves, count).reshape(-1, 2)
    spread = divide(number.sum(axis=1), np.sqrt(number.prod(axis=1)) * size.sum(axis=1))
    return (spread[:, None] * size[:, ::-1] * [1, -1]).ravel()[halves]


def split_strata(stratum: Codes, order: Codes, seed: int) -> tuple[Codes, Floats]:
    """Divide the PSUs of each stratum into halves. Returns their groups and coefficients.

    A stratum of eight or more PSUs is first cut into groups of four or more, since each group
    gives only one degree of freedom. Above three PSUs the split is random: ids often follow
    geography or size, and a split by id would then be biased.
    """
    sizes = np.bincount(stratum)
    place = np.empty(len(stratum), dtype=np.intp)
    place[np.lexsort((order, stratum))] = np.random.default_rng(seed).permutation(len(stratum))
    rank = rank_within(stratum, np.where(sizes[stratum] > 3, place, order))
    parts = np.maximum(sizes // 4, 1)
    spare = max(MOST_VARIANCE_STRATA - np.count_nonzero(sizes), 0)
    if (parts - 1).sum() > spare:
        parts = 1 + (parts - 1) * spare // (parts - 1).sum()
    first = np.cumsum(parts) - parts
    group = compress(first[stratum] + rank % parts[stratum], int(parts.sum()))[0]
    return group, judkins_coefficients(group, in_order(group, rank), np.ones(len(group)))


def contrast_matrix(unit: Codes, group: Codes, value: Floats, units: int) -> sparse.csr_array:
    """Give each group a row that holds its units' coefficients."""
    group, used = compress(group, int(group.max(initial=0)) + 1)
    return sparse.csr_array((value, (group, unit)), shape=(len(used), units))


def centering_contrasts(strata: Strata) -> sparse.csr_array:
    """Compare each centred stratum's one PSU with the mean of all PSUs."""
    psus = np.flatnonzero(strata.centered[strata.stratum])
    count = len(strata.stratum)
    reserve("Centring", len(psus), count, "Use lonely_psu='collapse' or method='taylor'.")
    contrasts = np.full((len(psus), count), -1 / count)
    contrasts[np.arange(len(psus)), psus] += 1
    return sparse.csr_array(contrasts * np.sqrt(1 - strata.fraction[strata.stratum[psus], None]))


def stratum_contrasts(
    strata: Strata, order: Codes, seed: int, skipped: Flags | None = None
) -> sparse.csr_array:
    """Compare the halves of each stratum, scaled by √(1 − f), apart from the `skipped` PSUs."""
    split = ((strata.sizes > 1) & (strata.fraction < 1))[strata.stratum]
    psus = np.flatnonzero(split if skipped is None else split & ~skipped)
    stratum = strata.stratum[psus]
    group, coefficient = split_strata(compress(stratum, strata.count)[0], order[psus], seed)
    values = coefficient * np.sqrt(1 - strata.fraction[stratum])
    halves = contrast_matrix(psus, group, values, len(strata.stratum))
    return sparse.csr_array(sparse.vstack([halves, centering_contrasts(strata)]))


def half_samples(
    name: str, k: float, *, weights: Floats, unit: Codes, contrasts: sparse.csr_array
) -> Factors:
    """Perturb every contrast in every replicate, or for the half jackknife one in each."""
    groups = contrasts.shape[0]
    if name == "half_jackknife":
        signs, scale = diagonal(np.ones(groups)), np.ones(groups)
    else:
        signs = balanced_signs(max(groups, 1))[:, :groups]
        scale = np.full(len(signs), 1 / (len(signs) * (1 - k) ** 2))
    reach = float(np.abs(contrasts.data).max(initial=0))
    negative = reach * (1 - k) > 1 + 1e-12
    safe = np.ceil(100 - 100 / max(reach, 1)) / 100
    caution = (
        f"Some {name} replicate weights are negative, because a group's halves are unequal in "
        "number or measure. That can harm any statistic but a total under fixed weights. "
        f"replicate('fay', k=...) with k of {safe:.2f} or more avoids this."
    )
    recipe = Recipe(name, scale, groups, caution=caution if negative else None)
    return Factors(recipe, weights, unit, contrasts * (1 - k), signs.__getitem__, negative)
