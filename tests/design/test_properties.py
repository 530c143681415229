"""Results that must not depend on the order of rows, on labels, or on the outcome's unit."""

import numpy as np
import pytest
import samples
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CAVEATS, DESIGNS, allowing, close, overview, pps, same

seeds = st.integers(0, 2**32 - 1)
every_design = pytest.mark.parametrize("name", DESIGNS)


ID_TYPES = ["int16", "Int64", "float32", "category", "str"]


@every_design
def test_row_order_and_the_type_of_ids_change_nothing(name):
    (rows, declare), place = DESIGNS[name], list(DESIGNS).index(name)
    for seed in (place, place + 2):  # two types for each design, in turn
        shuffled = rows().sample(frac=1, random_state=seed)
        shuffled = shuffled.astype({"psu": ID_TYPES[seed % len(ID_TYPES)]})
        same(overview(declare(shuffled)), samples.clean_overview(name))


@settings(max_examples=4)
@given(seed=seeds)
def test_relabelling_changes_no_method_that_ignores_order(seed):
    generator = np.random.default_rng(seed)
    areas, psus = (dict(enumerate(f"#{i}" for i in generator.permutation(14))) for _ in range(2))
    industries = dict(zip(["farm", "mill", "shop"], generator.permutation(3), strict=True))
    mappings = {"area": areas, "psu": psus, "industry": industries}
    clean = samples.sample(), samples.frame()
    relabelled = [rows.assign(**{k: rows[k].map(v) for k, v in mappings.items()}) for rows in clean]
    methods = ["hybrid", "hybrid_robust", "hybrid_sum", "residual", "unclustered"]
    same(*(pps(*each).ratio("y", "x", by="kind", method=methods) for each in (relabelled, clean)))


@every_design
@pytest.mark.parametrize("unit", [-3e-40, 7e39])
def test_results_scale_with_the_outcomes_unit(name, unit):
    design = samples.declared(name).assign(scaled=lambda d: d["y"] * unit)
    scaled, plain = overview(design, "scaled"), samples.clean_overview(name)
    close(scaled[["estimate", "se", "df"]], plain[["estimate", "se", "df"]] * [unit, abs(unit), 1])


@every_design
def test_a_large_offset_costs_no_accuracy(name):
    design = samples.declared(name).assign(
        near=lambda d: d["y"].round(), far=lambda d: d["near"] + 10**10
    )
    with allowing(*CAVEATS):
        near, far = (design.mean(y, by="kind", method=design.methods) for y in ("near", "far"))
    close(far["se"], near["se"], 1e-6)
