"""The delete-one-PSU jackknife: Stukel and Kott's (8), and Wang, Dorfman and Ernst's (6)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Flags, Floats, diagonal
from ..strata import Strata
from .base import Recipe
from .clustering import VarianceStrata
from .factors import Factors


def jackknife(
    weights: Floats,
    strata: Strata,
    *,
    reweight: bool = True,
    self_representing: Flags | None = None,
) -> Factors:
    """Delete each PSU in turn and, with `reweight`, raise the rest of its stratum to make up.

    A stratum that was taken whole needs no replicate. For a centred stratum of one PSU, all
    other PSUs make up for it.
    """
    psus, count = len(strata.stratum), strata.count
    deleted = np.flatnonzero((strata.fraction < 1)[strata.stratum])
    stratum = strata.stratum[deleted]
    centered = strata.centered[stratum]
    size = np.where(centered, psus, strata.sizes[stratum])
    raised = size / (size - 1) if reweight else np.ones(len(size))
    scale = (1 - strata.fraction[stratum]) / raised ** np.where(centered, 2, 1)

    # The contrasts are the indicators of each PSU, of each stratum, and of the whole sample.
    each = np.arange(psus)
    ends = np.concatenate([[0], each + 1, psus + np.cumsum(strata.sizes), [3 * psus]])
    listed = np.concatenate([each, np.argsort(strata.stratum, kind="stable"), each])
    contrasts = sparse.csr_array((np.ones(3 * psus), listed, ends), (psus + count + 1, psus))
    values = np.column_stack([-raised, raised - 1])
    places = np.column_stack([deleted, psus + np.where(centered, count, stratum)])

    def pattern(block: slice) -> sparse.csr_array:
        rows = len(values[block])
        return sparse.csr_array(
            (values[block].ravel(), places[block].ravel(), 2 * np.arange(rows + 1)),
            shape=(rows, contrasts.shape[0]),
        )

    recipe = Recipe("jackknife", scale, strata.degrees_of_freedom)
    if self_representing is not None and self_representing.any():
        picked = diagonal(np.sqrt(scale))[np.flatnonzero(self_representing[stratum])]
        recipe = replace(recipe, self_representing=sparse.csc_array(picked))
    return Factors(
        recipe=recipe,
        weights=weights,
        unit=strata.psu,
        contrasts=contrasts,
        pattern=pattern,
        strata=VarianceStrata.of(strata, self_representing),
    )
