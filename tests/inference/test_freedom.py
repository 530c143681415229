"""Degrees of freedom follow the strata and PSUs that an estimate lies in."""

import numpy as np
import pandas as pd
import pytest
import samples
from samples import FIRST_STAGE, balanced, coverage, quietly, replicated

BUILT = ["taylor", "jackknife", "fay", "bhs", "half_jackknife", "bootstrap"]


def read_back(design, places=2):
    return replicated(design.replicate("fay").to_frame().round(places))


@pytest.mark.parametrize("method", BUILT)
def test_a_domain_that_fills_some_strata_has_their_count(method):
    design = balanced(strata=30).survey(**FIRST_STAGE)
    for strata in (1, 2, 7, 30):
        for compute in (design.mean, design.total):
            assert compute("y", where="stratum < @strata", method=method)["df"].item() == strata


def test_published_columns_show_the_count_even_when_rounded_and_raked():
    design = balanced(strata=30, rows=20).survey(**FIRST_STAGE)
    read = read_back(design.poststratify("g", {"a": 8000, "b": 8000, "c": 8000}))
    assert read.mean("y", where="stratum < 3")["df"].item() == 3
    assert (read.mean("y", by="g")["df"] == read.mean("y")["df"].item()).all()


@pytest.mark.parametrize("psus", [2, 3, 6])
def test_one_psu_in_each_of_several_strata_is_covered(psus):
    rows = balanced(strata=120).query("unit <= stratum % 5 or psu == 1")
    means = np.random.default_rng(psus).normal(size=(120, 40))[rows["stratum"]]
    outcomes = pd.DataFrame(means, rows.index).add_prefix("z")
    design = rows.join(outcomes).assign(domain=rows["stratum"] // psus).survey(**FIRST_STAGE)
    options = {"by": "domain", "where": "psu == 0"}
    for result in (
        design.mean(list(outcomes), **options),
        read_back(design).mean(list(outcomes), **options),
    ):
        assert result["df"].between(0.1, psus - 1).all() and 0.93 < coverage(result, 0) < 0.98


def test_a_take_all_stratum_adds_none():
    rows = pd.DataFrame({"s": [0] * 4 + [1] * 50, "N": [900] * 4 + [50] * 50, "y": np.arange(54.0)})
    methods = ["taylor", "jackknife", "bootstrap"]
    assert (rows.survey(strata="s", fpc="N").total("y", method=methods)["df"] == 3).all()
    both = rows.assign(sampled=True).survey.two_phase(strata="s", fpc="N", sampled="sampled")
    assert both.total("y")["df"].item() == 3


@pytest.mark.parametrize(("spread", "low", "high"), [(1e-3, 3, 3.01), (1e4, 150, 199.1)])
def test_a_self_representing_psu_adds_what_its_share_warrants(spread, low, high):
    frame = pd.DataFrame({"stratum": [*np.repeat([0, 1, 2], 4), 3], "psu": [0, 1, 2, 3] * 3 + [0]})
    certain = balanced(strata=1, psus=1, rows=200).assign(stratum=3, weight=10.0)
    rows = pd.concat([balanced(strata=3, psu_sd=4), certain.assign(y=spread * certain["y"])])
    design = samples.two_psu(rows, frame=frame.assign(homes=1))
    assert low <= design.total("y")["df"].item() <= high


@pytest.mark.parametrize("method", ["bhs", "jackknife"])
def test_certainty_psus_with_no_variance_add_none_to_area_replicates(design, method):
    quiet = design.assign(z=lambda d: d["y"].where(d["psu_prob"] < 1, 0))
    with quietly():
        assert quiet.total("z", method=method)["df"].item() <= {"bhs": 5, "jackknife": 10}[method]


def test_a_difference_has_no_more_than_its_smaller_side_warrants():
    design = balanced(strata=40).assign(small=lambda d: d["stratum"] < 2).survey(**FIRST_STAGE)
    assert design.mean("y", by="small", versus=False)["df"].item() < 3
    shared = design.mean("y", by="g", versus="a", where="stratum < 6")
    assert (shared["df"] <= 6).all()


def test_a_model_spends_its_domains_degrees():
    design = balanced(strata=40).survey(**FIRST_STAGE)
    assert (design.regress("y ~ x", where="stratum < 5")["df"] == 4).all()
