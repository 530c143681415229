"""Restratified replicates, our own estimator. docs/methods/new-estimators.md derives them.

Given the PSUs, the design estimates each industry's size without error. So each replicate perturbs
the weights, and then puts each industry's size back to what the first phase alone would give under
the same perturbation. With a_i and b_k orthogonal signs for the areas and the units, the a_i
centred within groups of areas, and h_k a unit's share of (w − 1) × size in its industry:

    perturb   g_k = [ a_i √(1 − π_i) + b_k √(π_i (1 − p_k)) ] / √(1 − h_k)
    restore   M_j = Σ_i a_i D_ij − Σ_k g_k w_k size_k,    δ_k = g_k w_k + h_k M_j / size_k

D_ij = s_ij / π_i − S_ij is the error in industry j's size that area i's drawn PSU makes. The
replicate's weights are w + ε δ, and the scale is 1 / (R ε²).

So δ_k / w_k has three terms: a multiple of its area's a_i, of its own b_k, and of its industry's
M_j. The units share a few columns of signs. Only those three kinds of number are held for each
replicate, with each unit's three multipliers, and never a table of units × replicates.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...arrays import Codes, Floats, adder, diagonal, divide, per_group
from ...errors import SurveyError
from ...replicates.hadamard import hadamard_order, orthogonal_recipe, orthogonal_signs
from ...replicates.psu_factors import FactorReplicates
from ...resources import blocks, reserve
from ..sampling_design import MethodOptions
from .area_groups import AreaGroups, AreaLeverage
from .draw import draw_psus
from .frame_layout import FrameLayout
from .reading import PpsReading

# The usual number of replicates is about what public files have. It adds only 6% of noise to an se.
_USUAL_COLUMNS = 128
_LEAST_FOR_UNITS = 40  # the fewest columns of signs for the units, which later stages share too


def restratified(
    reading: PpsReading,
    layout: FrameLayout,
    group: Codes,
    options: MethodOptions,
    leverage: AreaLeverage,
) -> FactorReplicates:
    """Build the replicates. `group` gives each area's group, within which a_i is centred."""
    options.only("groups", "replicates", "seed")
    if not options.fpc or options.center != "estimate":
        raise SurveyError("Restratified replicates take neither fpc= nor center=. Leave them out.")
    sample, generator = reading.sample, np.random.default_rng(options.seed or 0)
    sample.check_second_phase(np.ones((len(sample.area), 1)))
    psu_prob, size_errors = _first_phase(reading, layout, generator)

    w, size, pi = sample.weights, sample.size, psu_prob[sample.area]
    unit_spread = np.sqrt(pi * sample.unit_fpc)
    order = np.lexsort((reading.unit_order(), -np.round(unit_spread * w * size / (w @ size), 12)))
    groups = AreaGroups.of(group, psu_prob, layout.area_size)
    # Each group gets the mean of its areas' leverage factors, so that its signs stay centred.
    factors = np.sqrt(leverage.restoring(groups.share[:, None])[:, 0])
    factors = np.maximum(np.bincount(groups.group, groups.share * factors), 1)
    of_areas = groups.contrasts() @ diagonal(factors[groups.group])
    of_areas = of_areas[np.flatnonzero(abs(of_areas) @ ~sample.certain_area)]
    varying = order[unit_spread[order] > 0]
    count = _count(of_areas.shape[0], len(varying), options)
    reserve(
        "The restratified replicates",
        count,
        3 * (count + len(psu_prob)),
        "Ask for fewer with replicates=.",
    )
    of_contrasts, b, of_units = _signs(count, of_areas.shape[0], varying, len(w), generator)
    a = leverage.with_class_ratios_damped(of_contrasts @ of_areas)

    # Each table of multipliers has a column for each unit, so that g is a @ on_a + b @ on_b.
    unsampled_size = np.maximum(w - 1, 0) * size
    h = divide(unsampled_size, sample.by_industry(unsampled_size)[sample.industry], 0)
    inflation = divide(1, np.sqrt(1 - h), 1)
    on_a = adder(sample.area, len(psu_prob), np.sqrt(1 - pi) * inflation)
    on_b = of_units @ diagonal(unit_spread * np.ravel(leverage.of_second_phase) * inflation)
    on_shortfall = adder(sample.industry, len(layout.industries), h / (w * size))
    sizes = adder(sample.industry, len(layout.industries), w * size).T
    shortfall = a @ (size_errors - (on_a @ sizes).toarray()) - b @ (on_b @ sizes).toarray()

    pattern = np.hstack([a, b, shortfall])
    multipliers = sparse.csr_array(sparse.vstack([on_a, on_b, on_shortfall]))
    epsilon = 0.5 / _largest_shift(pattern, multipliers, least=2)  # every factor is within 1 ± ½
    pattern *= epsilon
    return FactorReplicates(
        recipe=orthogonal_recipe("restratified", np.full(count, 1 / (count * epsilon**2))),
        weights=sample.row_weights,
        unit=sample.unit_of_rows,
        contrasts=multipliers,
        pattern=pattern.__getitem__,
        strata=sample.variance_strata,
    )


def _first_phase(
    reading: PpsReading, layout: FrameLayout, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Give each area's π, and the areas × industries table D.

    An area that yielded no unit may not show which PSU it drew, and then one is drawn in its place.
    """
    drawn = draw_psus(layout, generator)
    psu = per_group(drawn, layout.psu_area[drawn], len(layout.areas), -1)
    psu[layout.psu_area[reading.drawn]] = reading.drawn
    known = reading.sample.psu_prob
    psu_prob = np.where(np.isnan(known), np.where(psu < 0, 1, layout.psu_prob[psu]), known)
    shape = (len(layout.areas), len(layout.industries))
    area = layout.psu_area[layout.cell_psu]
    expanded = np.where(
        layout.cell_psu == psu[area], divide(1, layout.psu_prob[layout.cell_psu], 0), 0
    )
    errors = np.zeros(shape)
    np.add.at(errors, (area, layout.cell_industry), layout.cell_size * (expanded - 1))
    return psu_prob, errors


def _count(between_areas: int, varying_units: int, options: MethodOptions) -> int:
    """Give the number of replicates. By default each contrast of areas has a column to itself."""
    if options.replicates is None:
        for_units = max(_USUAL_COLUMNS - 1 - between_areas, _LEAST_FOR_UNITS)
        return hadamard_order(between_areas + max(min(varying_units, for_units), _LEAST_FOR_UNITS))
    if options.replicates < 8:
        raise SurveyError(
            f"replicates={options.replicates} is too few for restratified replicates. Ask for 8 or "
            "more."
        )
    return options.replicates


def _signs(
    count: int, between_areas: int, units: Codes, unit_count: int, generator: np.random.Generator
) -> tuple[Floats, Floats, sparse.csr_array]:
    """Assign a column of orthogonal signs to each contrast of areas and to each unit.

    `units` lists the units whose weights vary, the largest first. These units share the columns
    that the areas leave. The results are the contrasts' signs, replicates × contrasts; the units'
    columns, replicates × columns; and the assignment of those columns, columns × units.
    """
    signs = orthogonal_signs(count)
    for_areas = min(between_areas, count - 1 - min(len(units), (count - 1) // 5))

    def in_turn(members: Codes, everyone: int, columns: int) -> sparse.csr_array:
        turn = np.arange(len(members)) % max(columns, 1)
        flips = generator.choice([-1.0, 1.0], len(members))
        return sparse.csr_array((flips, (turn, members)), shape=(columns, everyone))

    of_contrasts = in_turn(np.arange(between_areas), between_areas, for_areas)
    of_units = in_turn(units, unit_count, count - 1 - for_areas)
    return signs[:, :for_areas] @ of_contrasts, signs[:, for_areas:], of_units


def _largest_shift(pattern: Floats, multipliers: sparse.csr_array, least: float) -> float:
    """Give the largest |δ / w| of any unit in any replicate, or `least` if that is larger.

    A unit's shift cannot exceed the sum of its three terms' largest values. So the units are tried
    in the order of that bound, until none that is left can exceed the largest so far.
    """
    bounds = np.abs(pattern).max(axis=0) @ abs(multipliers)
    order, largest = np.argsort(-bounds), least
    by_unit, by_term = sparse.csr_array(multipliers.T), np.ascontiguousarray(pattern.T)
    for run in blocks(len(order), len(pattern)):
        if bounds[order[run.start]] <= largest:
            break
        largest = max(largest, np.abs(by_unit[order[run]] @ by_term).max())
    return largest
