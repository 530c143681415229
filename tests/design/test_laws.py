"""The manual's first three laws, for every design, method and statistic."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import samples
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CAVEATS, DESIGNS, FIRST_STAGE, allowing, close, overview, pps, same

import pandas_twophase as tp

seeds = st.integers(0, 2**32 - 1)
DECLARED = (
    "area psu industry size weight psu_prob id job stratum population household households sex "
    "sampled"
)


def everything(design, method, **options):
    """Estimate one statistic of each kind."""
    options["method"] = method
    with allowing(*CAVEATS):
        named = design.agg(
            total=("y", "total"),
            ratio=("y", "ratio", {"x": "x"}),
            share=("flag", "proportion"),
            spread=("y", "std"),
            median=("y", "median"),
            by="kind",
            **options,
        )
        return pd.concat(
            [
                named,
                design.mean("y", by="kind", versus="a", **options),
                design.mean("y", standardize={"flag": {0: 0.4, 1: 0.6}}, **options),
                design.regress("y ~ x", **options),
                design.predict("y ~ x", at={"x": [20]}, **options),
            ]
        )


def figures_of(design):
    # Methods differ in what they read of the design, and statistics in what they read of the rows.
    methods = [design.methods[0], *{"fay"}.intersection(design.methods[1:])]
    return overview(design), everything(design, methods)


@cache
def from_named_columns_alone(name):
    rows, declare = DESIGNS[name][0](), DESIGNS[name][1]
    named = [c for c in rows if c in f"{DECLARED} y x flag kind".split() or c.startswith("rep_")]
    return figures_of(declare(rows[named]))


@pytest.mark.parametrize("name", DESIGNS)
@settings(max_examples=4)
@given(seed=seeds)
def test_only_named_columns_count(name, seed):
    rows, declare = DESIGNS[name][0](), DESIGNS[name][1]
    generator = np.random.default_rng(seed)
    more = rows.assign(noise=generator.normal(size=len(rows)), block=np.arange(len(rows)) // 9)
    most = declare(more[generator.permutation(more.columns)])
    for found, expected in zip(figures_of(most), from_named_columns_alone(name), strict=True):
        same(found, expected)


def test_a_mask_is_explained_only_by_the_column_that_it_tests(design, sample, frame):
    north = sample["region"] == "north"
    design = design.set_defaults(method="hybrid_robust")
    same(design.total("y", where=north), design.total("y", where="region == 'north'"))
    without = pps(sample.drop(columns="region"), frame, method="hybrid_robust")
    without = without.total("y", where=north.to_numpy())
    with pytest.warns(tp.SurveyWarning, match="picks whole levels of 'region'"):
        same(design.total("y", where=north.to_numpy()), without)


def test_the_order_of_a_large_published_file_does_not_count():
    rows = samples.balanced(strata=30, rows=60)
    rows["weight"] *= np.random.default_rng(0).lognormal(0, 1, 30)[rows["stratum"]]
    file = samples.with_replicates(rows).assign(none=0 * rows["k"] > 0)
    found = [
        samples.replicated(file.sample(frac=1, random_state=seed)).mean(
            ["y", "none"], where="psu == 0"
        )
        for seed in range(3)
    ]
    assert found[0]["df"].iloc[0] < 29
    same(found[1], found[0])
    same(found[2], found[0])


def two_cycles(seed):
    """Give the cluster sample with uneven PSUs, and the same stacked under another."""
    first, generator = samples.analysed(), np.random.default_rng(seed)
    first["weight"] *= generator.lognormal(0, 1, (7, 6))[first["stratum"], first["psu"]]
    other = first.sample(frac=0.9, random_state=seed)
    other = other.assign(stratum=other["stratum"] - 10, y=2 * other["y"], kind=first["kind"])
    # Two strata that are alike in every weight get different random halves, on purpose.
    other["weight"] *= generator.uniform(0.9, 1.1, len(other))
    return first, pd.concat([other, first], ignore_index=True)


STACKED = {
    "clusters": lambda rows: rows.survey(**FIRST_STAGE, fpc="population"),
    "elements": DESIGNS["elements"][1],
    "two_stage": DESIGNS["two_stage"][1],
}


@pytest.mark.parametrize("name", STACKED)
@pytest.mark.parametrize("df", ["effective", "domain"])
@settings(max_examples=4)
@given(seed=seeds)
def test_strata_that_a_domain_does_not_touch_do_not_count(name, df, seed):
    alone, stacked = (STACKED[name](rows).set_defaults(df=df) for rows in two_cycles(seed))
    stacked, exact = stacked.query("stratum > 0"), ["taylor", "jackknife"]
    same(everything(stacked, exact), everything(alone, exact), 1e-7)
    # Other signs leave the variance of a total as it was, unless units share their columns.
    if name != "two_stage":
        same(*(d.total("y", by="kind", method=["fay", "half_jackknife"]) for d in (stacked, alone)))
    counts = (d.mean("y", by="kind", method=["fay", "bootstrap"])["df"] for d in (stacked, alone))
    close(*counts)


@pytest.mark.parametrize("method", ["fay", "jackknife"])
def test_nor_do_they_in_published_columns(method):
    rows = samples.balanced(strata=24, rows=8)
    rows["weight"] *= np.random.default_rng(1).lognormal(0, 1, (24, 2))[
        rows["stratum"], rows["psu"]
    ]
    built = rows.survey(**FIRST_STAGE).replicate(method)
    read = built.to_frame().survey.replicated(**built.recipe)
    for design in (read, built):
        assert design.mean("y", where="stratum < 9")["df"].item() == 9
    partly = "stratum < 9 and (psu == 0 or stratum > 1)"
    alone = rows.query("stratum < 9").survey(**FIRST_STAGE).mean("y", where=partly)
    for design in (read, built):
        close(design.mean("y", where=partly)["df"], alone["df"])


def test_groups_of_areas_follow_the_key_and_no_other_column(sample, frame):
    keyed = pps(sample, frame, area=["region", "area"])
    keyed.total("y", by="region", method="restratified")  # which does not warn
    with pytest.warns(tp.SurveyWarning, match="groups='region'"):
        pps(sample, frame).total("y", by="region", method="restratified")
