"""A design on Dask gives the table, the warnings and the errors that it gives in memory."""

import gc
import pickle
import subprocess
import sys
import warnings
from functools import cache

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import ROOT

import pandas_twophase as tp
import pandas_twophase.dask
from pandas_twophase.dask import brackets, engine
from pandas_twophase.dask import dask_published as published

ROWS = 900


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        yield


@cache
def people():
    rng = np.random.default_rng(5)
    stratum = rng.choice(8, ROWS, p=np.arange(3, 11) / 52)
    psu = rng.integers(2, size=ROWS)
    data = pd.DataFrame({"stratum": stratum, "psu": psu, "N": 1000 + 70 * stratum})
    data["w"] = rng.integers(20, 200, ROWS) * 2
    data["region"] = rng.choice(["north", "south", "west", None], ROWS, p=[0.5, 0.3, 0.17, 0.03])
    data.loc[ROWS - 5 :, "region"] = "isle"  # only the last partition has it
    data["sex"] = rng.choice(["f", "m"], ROWS)
    data["pay"] = np.exp(rng.normal(3 + 0.1 * psu, 0.8))
    data["hours"] = rng.integers(0, 9, ROWS) * 5.0
    data["gain"] = rng.normal(1, 2, ROWS).round(1)
    data["union"] = rng.random(ROWS) < 0.3
    data["rare"] = ((rng.random(ROWS) < 0.1) & (data.region == "north")).astype(int)
    data.loc[rng.random(ROWS) < 0.08, "pay"] = np.nan
    data.loc[rng.random(ROWS) < 0.05, "hours"] = np.nan
    signs = rng.choice([-1, 1], (12, 8))
    for r, sign in enumerate(signs, 1):
        factor = 1 + 0.5 * sign[stratum] * (2 * psu - 1)
        data[f"w{r}"] = (data.w * factor).astype("int32" if r % 2 else "float32")
    return data


DESIGNS = {
    "clusters": lambda d: d.survey(strata="stratum", psu="psu", weight="w"),
    "fay": lambda d: d.survey(strata="stratum", psu="psu", weight="w").replicate("fay"),
    "rows": lambda d: d.survey(strata="stratum", weight="w", fpc="N"),
    "published": lambda d: d.survey.replicated(
        weight="w", replicates=r"w\d+", method="fay", k=0.5
    ).set_defaults(df="design"),
}


def split(data, cuts=(0, 0, 300, 301, 620)):
    """Unequal partitions, of which one is empty and one has a single row."""
    parts = [data.iloc[a:b] for a, b in zip(cuts, [*cuts[1:], len(data)], strict=True)]
    return dd.from_map(lambda k: parts[k], range(len(parts)), meta=data.iloc[:0])


def outcome(call, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "Passing a BlockManager")  # pyarrow 14, on pandas 2.2
        return call(data), sorted({str(each.message) for each in caught})


def check(call, data=None, lazy=None, rtol=1e-9):
    data = people() if data is None else data
    expected, warned = outcome(call, data)
    found, warns = outcome(call, split(data) if lazy is None else lazy)
    pd.testing.assert_frame_equal(found, expected, rtol=rtol, atol=1e-12)
    assert warns == warned and found.attrs == expected.attrs


CALLS = {
    "count": lambda d: d.count(["region", "sex"], margins=True),
    "total": lambda d: d.total(["pay", "hours"], by="region", deff=True),
    "mean": lambda d: d.query("gain > -1").mean(["pay", "rare", "union"], by="region", deff=True),
    "standardised": lambda d: d.mean(
        "pay", by="union", weighted_by="hours", standardize={"sex": {"f": 2, "m": 1}}, versus=False
    ),
    "fixed weights": lambda d: d.ratio("pay", "hours", standardize={"sex": {"f": 2, "m": 1}}),
    "ratio": lambda d: d.ratio("hours", "gain", by="region"),
    "proportion": lambda d: d.proportion("region", by="sex", weighted_by="hours"),
    "crosstab": lambda d: d.crosstab("region", lambda x: x.gain > 0, "index", margins=True),
    "chisq": lambda d: d.chisq("sex", "union", where="region != 'west'"),
    "std": lambda d: d.groupby("region")["pay"].std(),
    "corr": lambda d: d.corr("pay", "hours", by="sex"),
    "quantile": lambda d: d.quantile(["pay", "hours"], [0.02, 0.5], by="sex", margins=True),
    "weighted median": lambda d: d.median("pay", by="sex", weighted_by="hours", versus="f"),
    "no rows": lambda d: d.median("pay", by="sex", where="gain > 100"),
    "agg": lambda d: d.assign(band=lambda x: pd.cut(x["gain"], [-20, 0, 20])).agg(
        {"pay": "var"},
        by="band",
        middle=("pay", "median", {"where": "gain < 0"}),
        share=("sex", "proportion"),
        known=("hours", "count"),
    ),
    "derive": lambda d: d.derive(
        lambda a, b, c: (a - b) / c, a=("pay", "mean"), b=("pay", "median"), c=("pay", "std")
    ),
    "covariance": lambda d: d.covariance(
        by="sex", a=("gain", "total"), b=("pay", "mean", {"where": "union"})
    ),
    "summary": lambda d: d.summary(["pay", "region", "union"], across="sex"),
    "tab book": lambda d: d.summary(["union", "pay"], across=["sex", "region"], compare=True),
    "compute": lambda d: in_memory(d.query("stratum > 1 and gain > 2")).regress("pay ~ hours"),
}


def in_memory(design):
    return design if isinstance(design, tp.Design) else design.compute(["pay", "hours"])


# A sample with PSUs takes the same path under every method, and other tests have it too.
CASES = [(design, call) for design in ("rows", "published") for call in CALLS]
CASES += [("clusters", call) for call in ("mean", "ratio", "corr", "agg", "chisq", "compute")]


@pytest.mark.parametrize(("design", "call"), [*CASES, ("fay", "std"), ("fay", "weighted median")])
def test_the_table_is_that_in_memory(design, call):
    check(lambda data: CALLS[call](DESIGNS[design](data)))


@pytest.mark.parametrize("design", ["clusters", "published"])
def test_a_first_look_leaves_out_the_same_columns(design):
    row = np.arange(ROWS)
    data = people().filter(regex=r"^(w\d*|stratum|psu|sex|gain|union)$")
    data = data.assign(
        serial=row + 1000,
        home_id=row // 3,
        turn=row % 300,  # distinct within each partition, but not in the file
        remark=[f"note {k}" for k in row],
        county=[f"county {k % 70}" for k in row],
        asked=pd.Timestamp("2020-01-01") + pd.to_timedelta(row, "D"),
        blank=np.nan,
    )
    if design == "clusters":
        data = data.drop(columns=data.filter(regex=r"w\d").columns)
    check(lambda d: DESIGNS[design](d).query("gain > -2").summary(across="sex"), data)


@pytest.mark.parametrize("design", ["clusters", "fay", "rows", "published"])
@pytest.mark.parametrize("rows", [1, 4])
def test_a_number_has_no_test_against_a_group_in_one_psu(design, rows):
    data = people().dropna(subset="pay").reset_index(drop=True)
    lone = data.index.isin(data.query("stratum == 3 and psu == 1").index[:rows])
    data = data.assign(group=data["sex"].mask(lone, "x"))
    check(lambda d: DESIGNS[design](d).summary("pay", "group", compare=True), data)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_files_with_unknown_categories_in_a_tree_of_merges(kind, tmp_path):
    data = people().sort_values("region", ascending=False)
    for k in range(10):
        getattr(data.iloc[90 * k : 90 * k + 90], f"to_{kind}")(
            tmp_path / f"{k}.{kind}", index=False
        )
    lazy = getattr(dd, f"read_{kind}")(str(tmp_path / f"*.{kind}")).astype({"region": "category"})
    with dask.config.set(scheduler="threads"):
        check(
            lambda d: DESIGNS["published"](d).agg({"pay": ["std", "median"]}, by="region"),
            data.astype({"region": "category"}),
            lazy,
        )


@pytest.mark.parametrize("design", ["clusters", "rows", "published"])
def test_a_bracket_that_is_too_narrow_is_widened(design, monkeypatch):
    monkeypatch.setattr(brackets, "_POINTS", 64)
    monkeypatch.setattr(brackets, "_SPARE_ROWS", 0)
    for name in ("_REACH", "_REACH_OF_PSUS", "_REACH_OF_HALVES"):
        monkeypatch.setattr(engine, name, 0.1)
    passes, run = [], engine.run
    monkeypatch.setattr(engine, "run", lambda *given: passes.append(1) or run(*given))
    check(lambda d: DESIGNS[design](d).median("pay", by="sex", level=0.9999))
    assert len(passes) > 2


@pytest.mark.parametrize("design", ["clusters", "rows", "published"])
def test_a_large_offset_costs_no_digits(design):
    def errors(data):
        return DESIGNS[design](data).agg({"gain": ["mean", "std"]}, by="sex")["se"]

    data = people().assign(gain=lambda d: (d.gain * 10).round())
    found = errors(split(data.assign(gain=data.gain + 1e8)))
    np.testing.assert_allclose(found, errors(data), rtol=1e-7)  # the mean itself is rounded


@pytest.mark.parametrize("psu", ["psu", None])
@pytest.mark.parametrize("lonely", ["center", "collapse"])
def test_lonely_psus_and_rows_of_no_weight(psu, lonely):
    data = people().copy()
    data.loc[[3, 500], "stratum"] = [20, 21]
    data.loc[((data.stratum == 2) & (data.psu == 0)) | (data.index == 300), "w"] = 0

    def call(d):
        design = d.survey(strata="stratum", psu=psu, weight="w", lonely_psu=lonely)
        narrow = in_memory(design.query("gain > 3"))
        found = [design.total("gain", by="region", df=df) for df in ("effective", "domain")]
        return pd.concat([*found, narrow.total("hours", df="design"), narrow.mean("pay")])

    check(call, data)


def test_counts_that_the_design_fixes_have_no_error():
    check(lambda d: d.survey(strata="stratum", fpc="N").count("stratum"))


def test_a_domain_in_one_psu_of_published_columns_has_no_error():
    call = lambda d: DESIGNS["published"](d).mean("gain", by=["stratum", "psu"])  # noqa: E731
    check(call)
    assert outcome(call, split(people()))[0]["se"].isna().all()


def test_one_heavy_row_of_another_psu_gives_a_long_domain_its_error():
    data = people()
    alike = data.query("stratum == 7 and psu == 0").sample(4000, replace=True, random_state=1)
    other = data.query("stratum == 7 and psu == 1").head(1)
    other = other.assign(**{name: 3000 * other[name] for name in data.filter(regex=r"^w\d*$")})
    data = pd.concat([data.query("stratum < 7"), alike, other], ignore_index=True)
    call = lambda d: DESIGNS["published"](d).mean("gain", by="stratum")  # noqa: E731
    check(call, data)
    assert (outcome(call, split(data))[0]["se"] > 0).all()


def test_the_warnings_of_queries_and_declarations_count_the_whole_file():
    data = people().assign(w=lambda d: d.w / 1000)
    check(lambda d: d.survey(weight="w").query("hours != 5").count(), data)
    check(lambda d: d.survey.replicated(weight="w", replicates=r"w\d+", method="bhs").count())


@pytest.mark.parametrize(
    ("design", "column", "value"),
    [
        ("clusters", "w", -1),
        ("clusters", "psu", np.nan),
        ("rows", "N", 5),
        ("rows", "pay", np.inf),
        ("published", "w2", np.nan),
    ],
)
def test_bad_input_gives_the_error_that_it_gives_in_memory(design, column, value):
    data = people().astype({column: float})
    data.loc[700, column] = value
    messages = []
    for each in (data, split(data)):
        with pytest.raises(tp.SurveyError) as error:
            DESIGNS[design](each).mean("pay")
        messages.append(str(error.value).partition("such as")[0])
    assert messages[0] == messages[1]


def test_only_the_named_columns_are_read_and_only_once():
    asked = []

    def read(k, columns=None):
        asked.append(columns)
        return people().iloc[450 * k : 450 * k + 450][columns]

    design = dd.from_map(read, [0, 1], meta=people().iloc[:0]).survey(psu="stratum", weight="w")
    design = design.assign(twice=lambda d: 2 * d.gain, unused=lambda d: d.pay).query("sex == 'f'")
    assert not asked
    design.agg({"twice": ["mean", "std"], "union": "proportion"})
    assert [sorted(each) for each in asked] == [["gain", "sex", "stratum", "union", "w"]] * 2
    design.summary(["twice", "union"])
    assert len(asked) == 2 + 4


@pytest.mark.parametrize("design", DESIGNS)
def test_no_partition_waits_for_a_garbage_collection(design):
    lazy, rows = DESIGNS[design](split(people(), cuts=(0, 437))), 437
    gc.collect()
    gc.disable()
    try:
        lazy.mean("hours", by="sex", where="gain > 0")
        frames = [each for each in gc.get_objects() if type(each) is pd.DataFrame]
    finally:
        gc.enable()
    assert sum(len(each) == rows for each in frames) == 1  # the file's own


def test_a_stratum_that_no_drawn_row_shows_has_its_degree_of_freedom(monkeypatch):
    monkeypatch.setattr(published, "_DRAWN", 30)
    data = people().drop(people().query("stratum == 0").index[1:])
    expected = DESIGNS["published"](data).total("gain")
    found, _ = outcome(lambda d: DESIGNS["published"](d).total("gain"), split(data, cuts=(0,)))
    assert found["df"].item() == expected["df"].item() == 8


def test_a_dask_series_may_depend_on_the_whole_file():
    check(lambda d: d.survey(weight="w").mean("pay", by=d.gain > d.gain.mean(), where=d.psu == 1))


def test_a_result_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(tp.limits, "memory", 1e5)
    design = split(people().assign(id=np.arange(ROWS))).survey(psu="id", weight="w")
    with pytest.raises(tp.SurveyError, match="Use fewer domains.*raise tp.limits.memory"):
        design.mean("pay", by="id")


@pytest.mark.parametrize(
    ("design", "call", "message"),
    [
        ("clusters", lambda d: d.regress("pay ~ sex"), r"compute\(columns"),
        ("clusters", lambda d: d.groupby("sex").estimate(len), r"compute\(columns"),
        ("clusters", lambda d: d.query("pay > pay.median()"), "other rows"),
        ("clusters", lambda d: d.assign(z=lambda x: x.pay.rank()).mean("z"), "other rows"),
        ("clusters", lambda d: d.count(lambda x: pd.qcut(x.pay, 4)), "other rows"),
        ("clusters", lambda d: d.count(where=people().union), "Dask Series"),
        ("clusters", lambda d: d.mean("pays"), "Did you mean 'pay'"),
        ("clusters", lambda d: d.mean("sex"), "must hold numbers"),
        ("clusters", lambda d: d.query("union").compute().trim(upper=300), r"compute\(\) first"),
        ("clusters", lambda d: d.query("union").compute().poverty("pay"), "whole sample's median"),
        (
            "published",
            lambda d: d.query("union").compute().assign(y=lambda x: x.pay).agg({"y": "poverty"}),
            "whole sample's median",
        ),
        ("clusters", lambda d: d.agg(g=("pay", "gini")), r"compute\(columns"),
        ("clusters", lambda d: d.replicate("sdr", order="psu"), r"compute\(columns"),
        ("rows", lambda d: d.replicate("fay"), "only method='taylor'"),
        ("published", lambda d: d.mean("pay", df="effective"), "df='design'"),
    ],
)
def test_what_partitions_cannot_give_is_refused(design, call, message):
    with pytest.raises(tp.SurveyError, match=message):
        call(DESIGNS[design](split(people(), cuts=(0, 400))))


def test_a_query_of_labels_that_partitions_spell_differently_is_refused():
    data = people().copy()
    data.loc[620:, "sex"] += " "
    with pytest.raises(tp.SurveyError, match="several ways"):
        split(data).survey().count(where="sex == 'f'")


def test_the_package_alone_names_the_import_and_does_not_make_it():
    code = """import sys, types
sys.modules["dask.dataframe"] = types.SimpleNamespace(DataFrame=type("DataFrame", (), {}))
import pandas_twophase
assert "dask" not in sys.modules
sys.modules["dask.dataframe"].DataFrame().survey(weight="w")"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stderr.endswith("import pandas_twophase.dask\n")


def test_text_with_gaps_compares_as_it_does_in_memory():
    with dask.config.set({"dataframe.convert-string": True}):
        check(
            lambda d: (
                DESIGNS["clusters"](d)
                .assign(north=lambda d: d["region"] == "north")
                .mean("north", where=lambda d: d["region"] != "west")
            ),
            people(),
            dd.from_pandas(people(), npartitions=3),
        )


def test_a_design_keeps_its_frame_and_its_functions_as_they_were():
    def below(data):
        design = DESIGNS["clusters"](data)
        for line in (10, 30):
            design = design.assign(**{f"below_{line}": lambda d: d["pay"] < line})  # noqa: B023
        data["pay"] = 0
        return design.mean(["below_10", "below_30"])

    check(below, people().copy(), split(people()))


def test_a_summary_knows_the_types_of_new_columns():
    def call(data):
        new = {"band": lambda d: d["w"].map(lambda w: "ab"[w > 99]), "twice": 2 * data["gain"]}
        return DESIGNS["clusters"](data).assign(**new).summary(list(new))

    check(call, people(), dd.from_pandas(people(), npartitions=3))


def test_a_query_may_not_look_values_up_in_another_column():
    design = DESIGNS["clusters"](split(people()))
    for query in ("w in N", "w.isin(N)", "pay.fillna(0, limit=1) > 1"):
        with pytest.raises(tp.SurveyError, match="may depend on other rows"):
            design.count(where=query)
    check(
        lambda d: DESIGNS["clusters"](d).count(where="pay.fillna(0) > 9"), people(), split(people())
    )


def test_influence_keeps_the_index_and_needs_every_row():
    data = people().set_axis(people().index + 5000)
    design = DESIGNS["clusters"](split(data))
    expected = DESIGNS["clusters"](data).influence("gain")
    pd.testing.assert_frame_equal(design.compute().influence("gain"), expected)
    with pytest.raises(tp.SurveyError, match="only the rows of the query"):
        design.query("sex == 'f'").compute().influence("gain")


@pytest.mark.parametrize("verb", ["mean", "median"])
def test_weights_of_zero_throughout_are_named(verb):
    with pytest.raises(tp.SurveyError, match="zero throughout"):
        getattr(DESIGNS["clusters"](split(people().assign(w=0))), verb)("pay")


@pytest.mark.skipif(not hasattr(pd, "col"), reason="pandas 3 has it")
def test_an_expression_can_be_sent_to_a_worker():
    step = DESIGNS["clusters"](split(people())).query(pd.col("pay") > 9)._lazy.source.steps[0]
    sent = pickle.loads(cloudpickle.dumps(step))
    assert sent.column(people()).equals(step.column(people()))
