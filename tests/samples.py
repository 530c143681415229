"""Small unbalanced samples of every design, and the comparisons that the tests share."""

import io
import re
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pandas_twophase as tp

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
COLUMNS = {"area": "area", "psu": "psu", "industry": "industry", "size": "size"}
FIRST_STAGE = {"strata": "stratum", "psu": "psu", "weight": "weight"}
FIGURES = ["estimate", "se", "variance", "ci_low", "ci_high", "df", "n", "var_phase1", "var_phase2"]


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is outside data, kept in a shared folder beside the project")
    return pd.read_csv(SHARED / name)


def close(actual, expected, rel=1e-9, floor=0.0):
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.size and np.isfinite(expected).any()
    np.testing.assert_allclose(actual, expected, rtol=rel, atol=floor)


def same(first, second, rel=1e-9):
    """Compare the figures of two result tables."""
    assert len(first) == len(second)
    close(first[FIGURES], second[FIGURES], rel, 1e-12 * np.nanmin(second["variance"]))


# What a method says of itself on some of these samples, and so in any sweep over methods.
NEGATIVE = "replicate weights are negative"
CONTRADICTED = "residuals contradict the hybrid's working model"
OVERSTATED = "jackknife overstates the variance of the double expansion"
CAVEATS = (NEGATIVE, CONTRADICTED, OVERSTATED)


@contextmanager
def allowing(*texts):
    """Let warnings with these texts pass, in a sweep where only some cases raise them.

    Any other is still an error. Where a warning is certain, use ``pytest.warns(match=)``.
    """
    with warnings.catch_warnings():
        for text in texts:
            warnings.filterwarnings("ignore", f"(?s).*{re.escape(text)}", tp.SurveyWarning)
        yield


@cache
def frame(areas=13, certainties=True, seed=5):
    """Areas 3 and 8 are single PSUs, area 1 is tiny, and a few units are very large."""
    generator, rows = np.random.default_rng(seed), []
    for area in range(1, areas + 1):
        psus = 1 if certainties and area in (3, 8) else generator.integers(2, 6)
        for psu in range(1, psus + 1):
            for industry in ["farm", "mill", "shop"]:
                count = 1 if area == 1 else generator.integers(2, 14) * (3 if psus == 1 else 1)
                rows += [(area, psu, industry)] * count
    units = pd.DataFrame(rows, columns=["area", "psu", "industry"])
    count = len(units)
    size = np.where(units["area"] == 1, 2, generator.integers(5, 80, count))
    if certainties:
        size[(generator.random(count) < 0.012) & (units["area"] > 1)] = 700
    rate = units["industry"].map({"farm": 2.0, "mill": 5.0, "shop": 3.5}).to_numpy()
    return units.assign(
        size=size,
        region=np.where(units["area"] <= 6, "north", "south"),
        kind=generator.choice(["a", "b", "c"], count, p=[0.5, 0.3, 0.2]),
        y=40 + rate * size + 0.002 * size**2 + generator.normal(0, 25, count),
        x=15 + size + generator.normal(0, 4, count),
        flag=1.0 * (generator.random(count) < 0.4),
    )


@cache
def sample(seed=1, **shape):
    sizes = {"farm": 17, "mill": 26, "shop": 21}
    return frame(**shape).survey.draw(**COLUMNS, n=sizes, seed=seed)


def pps(sample, frame=None, **more):
    return sample.survey(**{**COLUMNS, "weight": "weight", "frame": frame, **more})


def clusters():
    """Six strata of two to five PSUs, with the further columns that other designs need."""
    return _clusters().copy()


@cache
def _clusters():
    rows = pd.read_csv(ROOT / "tests/fixtures/clusters.csv")
    sampled = np.random.default_rng(3).random(len(rows)) < 0.7
    return rows.assign(sampled=sampled, kind=rows["group"])


def analysed():
    """The cluster sample with the further columns of fixtures/make_analyses.R."""
    rows = clusters()
    return rows.assign(
        household=rows.index // 2,
        households=8 + 3 * rows["psu"] + rows["stratum"],
        people=20 + 5 * rows["psu"],
        visits=rows["y"] // 25,
        band=pd.cut(rows["x"], [0, 14, 24, 99], labels=["low", "mid", "top"]),
        pay=rows["y"] + 5,
    )


def jobs(sample, seed=0):
    """Give each unit one to four rows, whose y add up to the unit's. A certain one has several."""
    generator = np.random.default_rng(seed)
    counts = np.maximum(generator.integers(1, 5, len(sample)), 2 * (sample["unit_prob"] > 0.5))
    rows = sample.loc[sample.index.repeat(counts)]
    rows = rows.rename_axis("id").reset_index()
    share = pd.Series(generator.uniform(1, 3, len(rows)))
    share /= share.groupby(rows["id"]).transform("sum")
    return rows.assign(
        y=rows["y"] * share,
        workers=rows["size"] * share,
        job=rows.groupby("id").cumcount(),
        task=generator.choice(["p", "q"], len(rows)),
    )


def pairs_of(clusters):
    return clusters[clusters["psu"] <= 2]


def psu_frame():
    sizes = np.random.default_rng(8).integers(20, 60, 30)
    return pd.DataFrame(
        {"stratum": np.repeat(range(1, 7), 5), "psu": [1, 2, 3, 4, 5] * 6, "homes": sizes}
    )


def with_replicates(clusters):
    return clusters.survey(**FIRST_STAGE).replicate("fay").to_frame()


def two_phase(rows, **more):
    return rows.survey.two_phase(**{**FIRST_STAGE, "restrata": "sex", "sampled": "sampled", **more})


def two_psu(rows, **more):
    return rows.survey.two_psu(**{**FIRST_STAGE, "size": "homes", "frame": psu_frame(), **more})


def replicated(rows, **more):
    declared = {"weight": "weight", "replicates": r"rep_\d+", "method": "fay", "k": 0.5}
    return rows.survey.replicated(**{**declared, **more})


# For each kind of design: its rows, and how to declare it. All have y, x, flag and kind.
DESIGNS = {
    "pps": (sample, lambda rows: pps(rows, frame())),
    "extract": (sample, lambda rows: pps(rows, psu_prob="psu_prob")),
    "bare": (sample, pps),
    "jobs": (lambda: jobs(sample()), lambda rows: pps(rows, frame(), unit="id", subunit="job")),
    "two_stage": (
        analysed,
        lambda rows: rows.survey(
            **FIRST_STAGE, fpc="population", unit="household", unit_fpc="households"
        ),
    ),
    "ordinary": (clusters, lambda rows: rows.survey(**FIRST_STAGE, fpc="population")),
    "elements": (clusters, lambda rows: rows.survey(strata="stratum", weight="weight")),
    "double_expansion": (clusters, lambda rows: two_phase(rows, fpc="population")),
    "reweighted": (clusters, lambda rows: two_phase(rows, estimator="reweighted")),
    "two_psu": (lambda: pairs_of(clusters()), two_psu),
    "replicated": (lambda: with_replicates(clusters()), replicated),
}


def declared(name):
    rows, declare = DESIGNS[name]
    return declare(rows())


def overview(design, y="y", by="kind"):
    """Estimate a total, and domain means under every method."""
    with allowing(*CAVEATS):
        total = design.total(y, method=design.methods[0])
        return pd.concat([total, design.mean(y, by=by, method=design.methods)])


@cache
def clean_overview(name):
    """Give the overview of a design as it is declared here, with which many tests compare."""
    return overview(declared(name))


def from_columns(design, statistic):
    """Compute a replicate variance from nothing but `to_frame` and `scale`."""
    data = design.to_frame()
    full = statistic(data, data[design.weight_column])
    return sum(c * (statistic(data, data[name]) - full) ** 2 for name, c in design.scale.items())


def ratio(data, weights):
    return (weights @ data["y"]) / (weights @ data["x"])


def balanced(strata=4, psus=2, rows=6, psu_sd=0.0, seed=1):
    """Strata of equal shape, for cases whose answer follows from counting."""
    generator = np.random.default_rng(seed)
    stratum, psu, unit = np.indices((strata, psus, rows)).reshape(3, -1)
    effect = generator.normal(0, psu_sd, (strata, psus))[stratum, psu]
    return pd.DataFrame({"stratum": stratum, "psu": psu, "unit": unit}).assign(
        weight=generator.uniform(10, 30, len(psu)),
        y=generator.normal(50, 5, len(psu)) + effect,
        x=generator.uniform(1, 9, len(psu)),
        k=generator.integers(1, 5, len(psu)),
        g=generator.choice(["a", "b", "c"], len(psu)),
    )


def coverage(result, truth):
    return ((result["ci_low"] <= truth) & (truth <= result["ci_high"])).mean()


def through_csv(table, index=False):
    return pd.read_csv(io.StringIO(table.to_csv(index=index)))


def from_r(case, name):
    """Give R's estimates and standard errors for one of those analyses."""
    table = pd.read_csv(ROOT / "tests/fixtures/analyses.csv")
    return table[(table["case"] == case) & (table["name"] == name)][["estimate", "se"]]
