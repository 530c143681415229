"""A summary gives the verbs' own figures, for whatever columns a file has."""

import datetime
import itertools
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import samples
from samples import DESIGNS, FIGURES, FIRST_STAGE, close, declared

import pandas_twophase as tp
from pandas_twophase.core.table_one import holm
from pandas_twophase.errors import collect_warnings
from pandas_twophase.results import read_above


@pytest.fixture(scope="module")
def health():
    return tp.populations.health_survey().survey(**FIRST_STAGE)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_figures_are_the_verbs_on_every_design(name):
    design = declared(name).assign(
        big=lambda d: d["y"] > d["y"].median(),
        gappy=lambda d: d["y"].mask(np.arange(len(d)) % 7 == 0),
        side=lambda d: np.where(np.arange(len(d)) % 2, "odd", "even"),
    )
    shared = dict(where="x > x.min()", method=design.methods[-1], df=9)
    with collect_warnings():  # these samples are small, and each method has its own cautions
        found = design.summary(["gappy", "kind", "big"], "side", compare=True, level=0.9, **shared)
        tests = [design.wald("gappy ~ side", **shared)]
        tests += [design.chisq(each, "side", **shared) for each in ("kind", "big")]
        for across, by in [("All", None), ("side", "side")]:
            options = dict(by=by, level=0.9, **shared)
            parts = [design.mean("gappy", **options), design.std("gappy", **options)]
            parts += [design.quantile("gappy", [0.25, 0.5, 0.75], **options)]
            parts += [design.proportion("kind", **options)]
            parts += [design.proportion("big", **options).query("level == True")]
            expected = pd.concat(parts).sort_values(by or [], kind="stable")
            close(found[found["across"] == across][FIGURES], expected[FIGURES])
    close(
        found.query("group == 'odd'").groupby("variable", sort=False)["p_value"].first(),
        pd.concat(tests)["p_value"],
    )
    assert found.query("across == 'All'")["p_value"].isna().all()


def test_groups_keep_their_order_and_count_what_is_missing(health):
    design = health.assign(year=lambda d: (2024.0 + d["smoker"]).mask(d.index % 9 == 0))
    found = design.summary("bmi", ["education", "year"]).query("statistic == 'mean'")
    assert found["across"].tolist() == ["All", *["education"] * 3, *["year"] * 3]
    assert found["group"].fillna("-").tolist() == [
        *("All", "Primary", "Secondary", "Degree", "2024", "2025", "-")
    ]
    gaps = design.data["bmi"].isna()
    by = [
        gaps.groupby(design.data[k], dropna=False, observed=True).sum()
        for k in ("education", "year")
    ]
    assert found["missing"].tolist() == [gaps.sum(), *by[0], *by[1]]


def test_odd_columns_are_named_once_and_stop_nothing(tmp_path):
    rows = samples.balanced(strata=10, rows=10).drop(columns=["unit", "x", "k"])
    count = len(rows)
    odd = {
        "serial": np.random.default_rng(0).permutation(count) + 1000.0,
        "home_id": np.arange(count) // 2,
        "day": pd.Timestamp("2025-01-01"),
        "born": datetime.date(2000, 1, 1),
        "wait": pd.Timedelta(days=1),
        "remark": [f"said {k}" for k in range(count)],
        "town": [f"town {k % 70}" for k in range(count)],
        "empty": np.nan,
        "blank": " ",
        "endless": np.inf,
        "lists": [[1]] * count,
        "complex": 1j,
    }
    kept = {
        "price": [Decimal(k) / 7 for k in range(count)],
        "ticked": pd.Series([True, None, False, False] * (count // 4), dtype=object),
        "never": False,
        "code": pd.Categorical(np.arange(count) % 2),
    }
    design = rows.assign(**odd, **kept).survey(**FIRST_STAGE)
    with pytest.warns(tp.SurveyWarning, match="leaves out") as heard:
        found = design.summary()
    assert len(heard) == 1 and all(repr(name) in str(heard[0].message) for name in odd)
    assert found["variable"].unique().tolist() == ["y", "g", *kept]
    assert found["level"].dropna().tolist() == ["a", "b", "c", "True", "True", "0", "1"]
    never = found.query("variable == 'never'").iloc[0]
    assert never["estimate"] == 0
    close(never["ci_high"], 1 - design.proportion("never")["ci_low"].item())
    found.to_parquet(tmp_path / "summary")
    named = design.summary(["serial", "town"])
    assert named["variable"].value_counts().to_dict() == {"town": 70, "serial": 5}


def test_one_cause_gives_one_warning_that_names_its_columns(health):
    design = health.assign(calls=lambda d: d["visits"] // 2, stays=lambda d: d["visits"] // 3)
    with pytest.warns(tp.SurveyWarning, match="'visits', 'calls', 'stays': A quantile's") as heard:
        design.summary(["visits", "bmi", "calls", "stays"], ["sex", "age_group", "smoker"])
    assert len(heard) == 1


@pytest.mark.parametrize(
    ("p_values", "rejected"),
    [
        ([0.01, 0.04, 0.03, 0.005], [True, False, False, True]),
        ([0.02, 0.02, 0.02], [False] * 3),
        ([0.016, 0.024, 0.049], [True] * 3),
        ([np.nan, 0.024, 0.049], [False, True, True]),
    ],
)
def test_holms_steps(p_values, rejected):
    assert holm(np.array(p_values), 0.05).tolist() == rejected


@pytest.mark.parametrize(("method", "level"), [("taylor", 0.95), ("fay", 0.8)])
@pytest.mark.parametrize("name", ["score", "education"])
def test_above_follows_from_the_differences(health, name, method, level):
    design = health.assign(
        band=lambda d: pd.cut(d["bmi"].fillna(27), [0, 24, 27, 30, 99]).cat.rename_categories(str)
    )
    design = design.assign(score=lambda d: d["visits"] + np.sin(d.index))
    verb = design.mean if name == "score" else design.proportion
    groups = sorted(design.data["band"].unique())
    tests = pd.concat(
        verb(name, by="band", versus=base, method=method).assign(base=base) for base in groups
    ).query("estimate > 0")
    expected = set()
    for part, own in tests.groupby("level" if "level" in tests else "variable"):
        ranked = enumerate(own.sort_values("p_value").itertuples())
        passed = itertools.takewhile(lambda t: t[1].p_value * (6 - t[0]) <= 1 - level, ranked)
        expected |= {(part, test.band, test.base) for _, test in passed}
    found = design.summary(name, ["sex", "band"], compare=True, method=method, level=level)
    marks = {
        (row.level if name != "score" else name, row.group, other)
        for row in found.query("across == 'band'").itertuples()
        for other in read_above(row.above)
    }
    assert marks == expected and 0 < len(expected) < len(tests)


def test_names_of_any_kind_and_a_column_across_itself(health):
    design = health.assign(**{"body mass": lambda d: d["bmi"], "level": lambda d: d["sex"]})
    found = design.summary(["body mass", "level"], "level", compare=True).query("group == 'Male'")
    close(found["p_value"][:5], [health.wald("bmi ~ sex")["p_value"].item()] * 5)
    assert found["p_value"][5:].isna().all() and found["estimate"][5:].tolist() == [0, 1]


def test_the_interval_of_shares_can_be_chosen(health):
    found = health.summary("education", "sex", compare=True, interval="beta")[3:]
    close(found[FIGURES], health.proportion("education", by="sex", interval="beta")[FIGURES])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(columns="bim"), "Did you mean 'bmi'"),
        (dict(across="sx"), "Did you mean 'sex'"),
        (dict(compare=True), "across="),
        (dict(method=["taylor", "fay"]), "one method"),
        (dict(columns=[]), "no column to describe"),
        (dict(level=95), "level=95"),
    ],
)
def test_a_wrong_call_is_refused(health, options, message):
    with pytest.raises(tp.SurveyError, match=message):
        health.summary(**options)


def test_a_question_that_one_group_was_asked_has_no_test(health):
    design = health.assign(
        men=lambda d: d["bmi"].where(d["sex"] == "Male"),
        ticked=lambda d: d["smoker"].astype("boolean").where(d["sex"] == "Male"),
    )
    with pytest.warns(tp.SurveyWarning, match="'men', 'ticked': Fewer than two groups of 'sex'"):
        found = design.summary(["men", "ticked"], "sex", compare=True)
    assert found["p_value"].isna().all() and (found["above"] == "").all()
    close(found.query("group == 'Male'")["estimate"], found.query("group == 'All'")["estimate"])


def test_the_designs_defaults_decide_the_marks(health):
    chosen = dict(method="fay", level=0.2, df="design")
    found = health.set_defaults(**chosen).summary("smoker", "sex", compare=True)
    pd.testing.assert_frame_equal(found, health.summary("smoker", "sex", compare=True, **chosen))
    assert found["above"].tolist() == ["", "", "Female"]


def test_a_first_look_at_a_csv_leaves_out_dates_and_ids_and_doubts_a_lone_label(clusters):
    rows = clusters[[*FIRST_STAGE.values(), "y"]].assign(
        day=np.where(clusters["flag"], "2025-01-02", "2025-02-03"),
        hhid=clusters.index // 2,
        PersonID=clusters.index % 7,
        tv=np.where(clusters["flag"], "Television", None),
    )
    with pytest.warns(
        tp.SurveyWarning, match="'day': dates.*'hhid', 'PersonID': ids|'tv'.*notna"
    ) as w:
        found = rows.survey(**FIRST_STAGE).summary()
    assert len(w) == 2 and set(found["variable"]) == {"y", "tv"}


def test_an_imputed_column_gets_its_mean_alone(ordinary):
    design = ordinary.impute("gappy", "x")
    found = design.summary(["gappy", "y"], across="sex").query("variable == 'gappy'")
    samples.same(found.iloc[1:], design.mean("gappy", by="sex"))
    assert found.survey.table().index.tolist() == [("Sample", "n"), ("gappy", "Mean (SE)")]
