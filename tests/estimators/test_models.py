"""Ordinal, multinomial and Cox models, slopes and survival curves."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from samples import CAVEATS, DESIGNS, FIRST_STAGE, ROOT, allowing, close, clusters, declared, same

import pandas_twophase as tp

COX = {"family": "cox", "event": "died"}
SEXES = {"sex": ["f", "m"]}
CURVED = "flag ~ sex * x + np.log(x)"


@cache
def rows():
    """The cluster sample with the further columns of fixtures/make_models.R."""
    data = clusters()
    row = data.index.to_numpy()
    return data.assign(
        grade=np.minimum((data["y"] // 15 + row % 3) // 2, 3),
        months=(data["y"] + 7 * (row % 11)) // 8,
        died=row % 5 < 3,
        case=row % 4 == 0,
        measured=(row % 4 == 0) | (row % 3 == 0),
    )


def design(**changes):
    return rows().assign(**changes).survey(**FIRST_STAGE, fpc="population")


def from_r(case, name):
    table = pd.read_csv(ROOT / "tests/fixtures/models.csv")
    return table[(table["case"] == case) & (table["name"] == name)][["estimate", "se"]]


CALLS = {
    "svyolr": ("regress", "grade ~ sex + x", {"family": "ordinal"}),
    "svyolr offset": ("regress", "grade ~ sex + x", {"family": "ordinal", "offset": "flag"}),
    "svycoxph": ("regress", "months ~ group + x", COX),
    "svycoxph offset": ("regress", "months ~ sex", {**COX, "offset": "np.log(x)"}),
    "svycoxph women": ("regress", "months ~ x", {**COX, "where": "sex == 'f'"}),
    "ordinal": ("regress", "grade ~ sex + x", {"family": "ordinal"}),
    "multinomial": ("regress", "group ~ sex + x", {"family": "multinomial"}),
    "ordinal predict": ("predict", "grade ~ sex + x", {"family": "ordinal", "at": SEXES}),
    "multinomial predict": ("predict", "group ~ sex + x", {"family": "multinomial", "at": SEXES}),
    "logistic predict": ("predict", CURVED, {"family": "binomial", "at": SEXES}),
    "ordinal slope": ("slope", "grade ~ sex + x", {"family": "ordinal", "of": "x"}),
    "multinomial slope": ("slope", "group ~ sex + x", {"family": "multinomial"}),
    "logistic slope": ("slope", CURVED, {"family": "binomial", "of": ["x"]}),
    "survival": ("survival", "months", {"event": "died", "at": [6, 10.5, 15], "by": "sex"}),
}


def call(name, design, **more):
    verb, first, options = CALLS[name]
    return getattr(design, verb)(first, **{**options, **more})


@pytest.mark.parametrize("name", CALLS)
def test_estimates_and_errors_are_those_of_r(name):
    method = "taylor" if name.startswith("svy") else "jackknife"
    # R finds all but Cox's model by a general optimiser, which stops short.
    rel = 1e-8 if "cox" in name or name == "survival" else 2e-5
    close(call(name, design(), method=method)[["estimate", "se"]], from_r(method, name), rel)


def test_cox_agrees_with_r_on_replicates_tests_and_a_case_cohort_sample():
    found = call("svycoxph", design(), method="jackknife")
    close(found[["estimate", "se"]], from_r("jackknife", "svycoxph"), 1e-6)
    test = design().wald("months ~ group + x", **COX, adjust=False, df="design")
    close(test.loc[0, ["f", "df_num", "df_den", "p_value"]], from_r("taylor", "cox wald").estimate)
    cohort = (
        rows().assign(one=1.0).survey.two_phase(weight="one", restrata="case", sampled="measured")
    )
    found = cohort.regress("months ~ sex + x", "cox", event="case")
    # R has no n / (n − 1) for a first phase with no population size.
    found["se"] *= (1 - 1 / len(rows())) ** 0.5
    close(found[["estimate", "se"]], from_r("case-cohort", "svycoxph"), 1e-8)


@pytest.mark.parametrize("name", [each for each in CALLS if not each.startswith("svy")])
def test_linearised_values_are_the_derivatives_in_the_weights(name):
    """With two PSUs, the se is the change as weight moves from one of them to the other."""
    data = rows().assign(half=rows()["psu"] % 2)

    def moved(step):
        weights = data["weight"] * (1 + step * (2 * data["half"] - 1))
        return call(name, data.assign(w=weights).survey(psu="half", weight="w"), df=9)

    change = (moved(1e-4)["estimate"] - moved(-1e-4)["estimate"]) / 2e-4
    close(moved(0)["se"], change.abs(), 1e-5)


@pytest.mark.parametrize("kind", [*DESIGNS, "weighted"])
def test_every_design_gives_what_the_simpler_statistic_gives(kind):
    if kind == "weighted":
        sample = design().adjust_nonresponse("sampled").poststratify("sex", {"f": 3e3, "m": 4e3})
    else:
        sample = declared(kind)
    sample = sample.assign(event=True, late=lambda d: d["x"] > 22)
    with allowing(*CAVEATS):
        logistic = sample.regress("flag ~ x", "binomial")
        same(sample.regress("flag ~ x", "multinomial"), logistic, 1e-7)
        ordinal = sample.regress("flag ~ x", "ordinal")[::-1]
        assert (sample.regress("y ~ x", "cox", event="flag")["se"] > 0).all()
    close(
        ordinal[["estimate", "se"]] * np.array([[-1, 1], [1, 1]]),
        logistic[["estimate", "se"]],
        1e-7,
    )
    with allowing(*CAVEATS):
        options = {"method": sample.methods[:3]}
        pairs = [
            (sample.survival("x", "event", at=22, **options), sample.mean("late", **options)),
            (
                sample.slope("y ~ x", **options),
                sample.regress("y ~ x", **options).query("term == 'x'"),
            ),
        ]
    for found, expected in pairs:
        close(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-7)


@pytest.mark.parametrize("name", ["svycoxph", "ordinal slope", "multinomial predict"])
def test_a_group_is_a_domain(name):
    options = {"method": ["taylor", "fay"]}
    sample = design(odd=rows().index % 2).replicate("fay")
    groups = call(name, sample, by="odd", **options)
    same(groups[groups["odd"] == 1], call(name, sample, where="odd == 1", **options), 1e-6)


@pytest.mark.parametrize("name", ["svyolr offset", "multinomial"])
def test_a_file_that_repeats_its_rows_has_the_same_fit(name):
    long = pd.concat([rows()] * 20).survey(**FIRST_STAGE, fpc="population")
    close(call(name, long)[["estimate", "se"]], call(name, design())[["estimate", "se"]], 1e-8)


@pytest.mark.parametrize("options", [{"family": "ordinal"}, {"family": "multinomial"}, COX])
def test_collinear_terms_leave_the_others_as_they_are(options):
    options = {**options, "method": ["taylor", "jackknife"]}
    with pytest.warns(tp.SurveyWarning, match="collinear"):
        found = design().regress("grade ~ sex + flag + I(2 * flag)", **options)
    alone = design().regress("grade ~ sex + flag", **options)
    same(found[~found["term"].str.contains("flag")], alone[alone["term"] != "flag"], 1e-7)


def test_rows_are_named_and_ordered():
    down = pd.Categorical(rows()["grade"], [3, 2, 1, 0], ordered=True)
    rising, falling = (call("ordinal", each) for each in (design(), design(grade=down)))
    assert falling["term"].tolist() == ["sex[T.m]", "x", "cut[3|2]", "cut[2|1]", "cut[1|0]"]
    close(falling["estimate"], -rising["estimate"][[0, 1, 4, 3, 2]], 1e-7)
    odds = design().regress(
        "C(group, levels=['c', 'a', 'b']) ~ x", "multinomial", exponentiate=True
    )
    assert odds.survey.table().index.tolist() == [
        (level, term) for level in "ab" for term in ("Intercept", "x")
    ]
    assert ", against c" in tp.plot.estimates(odds).get_xlabel()
    pyplot.close("all")
    tests = design().wald("group ~ sex + x", "multinomial")
    assert tests["df_num"].tolist() == [2, 2]
    gaps = call("ordinal predict", design(), versus="f")
    assert gaps["level"].tolist() == [0, 1, 2, 3] and abs(gaps["estimate"].sum()) < 1e-12


def test_a_slope_moves_every_term_and_the_offset():
    sample, mean = design(), design().mean("x")["estimate"].item()
    b = sample.regress("y ~ x + I(x ** 2)", offset="3 * x")["estimate"]
    found = sample.slope("y ~ x + I(x ** 2)", offset="3 * x")
    close(found["estimate"], b[1] + 2 * b[2] * mean + 3, 1e-7)
    close(
        sample.slope("y ~ bs(x, df=3)")["se"], sample.slope("y ~ x + I(x**2) + I(x**3)")["se"], 1e-5
    )
    gap = sample.slope("y ~ sex * x", at=SEXES, versus="f")
    close(gap[["estimate", "se"]], sample.regress("y ~ sex * x")[["estimate", "se"]][-1:], 1e-7)


def test_a_curve_by_hand():
    data = pd.DataFrame({"t": [1, 2, 2, 3, 4], "e": [1, 1, 0, 0, 1], "w": [1.0, 2, 3, 1, 3]})
    curve = data.survey(weight="w").survival("t", "e")
    assert curve["time"].tolist() == [1, 2, 4]
    close(curve["estimate"], [0.9, 0.9 * 7 / 9, 0])
    assert (curve["ci_low"] >= 0).all() and (curve["ci_high"] <= 1).all()
    assert (curve["ci_low"] < curve["ci_high"]).all()
    with pytest.warns(tp.SurveyWarning, match="after the last"):
        ended = data.survey(weight="w").survival("t", "e == 1", at=[0, 3, 3.5], where="t < 4")
    close(ended["estimate"], [1, 6 / 7 * 4 / 6, np.nan])


def test_curves_are_statistics_like_any_other():
    sample, at = design(), {"event": "died", "at": 10}
    each = sample.survival("months", **at, by="sex", margins=True)
    same(sample.groupby("sex", margins=True)["months"].survival(**at), each)
    same(sample.agg(by="sex", margins=True, s=("months", "survival", at)), each)
    risk = sample.derive(lambda s: 1 - s, by="sex", s=("months", "survival", at))
    close(risk["se"], each["se"][:2], 1e-6)
    gap = sample.survival("months", **at, by="sex", versus="f")
    close(gap["estimate"], each["estimate"][1] - each["estimate"][0])

    curves = sample.survival("months", "died", by="sex")
    assert curves.survey.table().index.names == ["sex", "time"]
    ax = tp.plot.survival(curves)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["f", "m"]
    close(ax.lines[1].get_ydata(), [1, *curves.query("sex == 'm'")["estimate"]])
    pyplot.close("all")


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("ordinal", {"grade": lambda d: d["grade"].replace(1, 2)}, "no row there has the level 1"),
        ("ordinal", {"grade": lambda d: np.clip(d["x"] // 8 - 1, 0, 3)}, "'x' can separate"),
        ("multinomial", {"group": lambda d: d["group"].replace("a", "b")}, "the level 'a'"),
        ("multinomial", {"x": lambda d: 1.0 * (d["group"] == "c")}, "'x' can separate"),
        ("ordinal slope", {"grade": lambda d: d["grade"].replace(3, 2)}, "the level 3"),
        ("svycoxph", {"died": False}, "no events"),
        ("svycoxph", {"died": lambda d: d["group"] != "c"}, r"'group\[T.c\]' can separate"),
    ],
)
def test_a_fault_costs_only_its_own_domain(name, changes, message):
    both = pd.concat([rows().assign(year=1), rows().assign(year=2, **changes)])
    with pytest.warns(tp.SurveyWarning, match=f"NaN in domain 2.*{message}"):
        found = call(name, both.survey(**FIRST_STAGE), by="year", method=["taylor", "jackknife"])
    assert found.query("year == 2")["estimate"].isna().all()
    assert (found.query("year == 1")["se"] > 0).all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda d: d.regress("group ~ x", "ordinal"), "have no order"),
        (lambda d: d.regress("x ~ y", "ordinal"), "levels or whole numbers"),
        (lambda d: d.regress("grade ~ 0 + x", "ordinal"), "in place of an intercept"),
        (lambda d: d.regress("grade ~ x", "ordinal", where="grade == 1"), "only the level 1"),
        (lambda d: d.regress("group ~ x", "multinomial", offset="y"), "cannot use offset="),
        (lambda d: d.regress("C(group, Treatment('b')) ~ x", "multinomial"), "no contrast"),
        (lambda d: d.regress("C(group, levels=['a', 'b']) ~ x", "multinomial"), "also has 'c'"),
        (lambda d: d.regress("y ~ x", event="died"), "cannot use event="),
        (lambda d: d.regress("months ~ x", "cox"), "needs event="),
        (lambda d: d.regress("months ~ 1", **COX), "needs a covariate"),
        (lambda d: d.regress("died ~ x", **COX), "needs a time"),
        (lambda d: d.regress("I(months - 9) ~ x", **COX), "is negative"),
        (lambda d: d.regress("months ~ x", "cox", event="flag + 1"), "must be 1 or True"),
        (lambda d: d.predict("months ~ x", "cox"), "no prediction"),
        (lambda d: d.slope("months ~ x", "cox"), "no prediction"),
        (lambda d: d.slope("y ~ x + sex", of="sex"), "reads as numbers"),
        (lambda d: d.slope("y ~ x + I(x > 20)", of="x"), "reads as numbers"),
        (lambda d: d.slope("y ~ I(months // 3)"), "no finite slope"),
        (lambda d: d.slope("y ~ I(x - x.mean())"), "depends on other rows"),
        (lambda d: d.wald("y ~ C(sex)", where="sex == 'm'"), "only one level"),
        (lambda d: d.survival("months", "sex"), "must be 1 or True"),
        (lambda d: d.survival("months", "died", where="~died"), "marks no events"),
        (lambda d: d.survival("months", "died", at=-1), "times of zero or more"),
        (lambda d: d.assign(t=-1).survival("t", "died"), "is negative"),
        (lambda d: tp.plot.survival(d.mean("y")), "result of design.survival"),
    ],
)
def test_bad_input_is_refused(ask, message):
    with pytest.raises(tp.SurveyError, match=message):
        ask(design())


@pytest.mark.parametrize("words", [("no", "yes"), ("N", "Y"), ("FALSE", "TRUE")])
def test_an_event_may_be_spelt_as_any_other_flag(clusters, words):
    rows = clusters.assign(months=clusters["y"] // 10, died=np.take(words, clusters["flag"] == 1))
    design = rows.survey(strata="stratum", psu="psu", weight="weight")
    for call in (
        lambda event: design.survival("months", event, at=5),
        lambda event: design.regress("months ~ x", "cox", event=event),
    ):
        pd.testing.assert_frame_equal(call("died"), call("flag == 1"))


@pytest.mark.parametrize("family", ["binomial", "ordinal", "multinomial"])
def test_a_long_tail_is_not_taken_for_separation(family):
    generator = np.random.default_rng(1)
    rows = pd.DataFrame({"x": generator.normal(size=300)})
    rows["y"] = 1 * (rows["x"] + generator.logistic(size=300) > 0)
    # The model is all but certain of this row, which therefore changes nothing.
    far = pd.concat([rows, pd.DataFrame({"x": [3000.0], "y": [1]})], ignore_index=True)
    found, expected = (each.survey().regress("y ~ x", family) for each in (far, rows))
    close(found["estimate"], expected["estimate"], 1e-6)


def test_a_curve_at_chosen_times_is_not_drawn_as_steps():
    design = pd.DataFrame({"t": np.arange(1, 41), "died": np.arange(40) % 3 > 0}).survey()
    for at, style in [(None, "steps-post"), ([5, 20], "default")]:
        ax = tp.plot.survival(design.survival("t", "died", at=at))
        assert ax.lines[0].get_drawstyle() == style
        pyplot.close(ax.figure)


@pytest.mark.parametrize(("every", "place"), [(7, 1), (600, 1), (600, 0), (6000, 0)])
def test_a_long_logistic_fit_solves_its_equation_wherever_it_starts(every, place):
    """The spread of rows that starts the fit has its share of a level, none of it, or all of it."""
    generator, count = np.random.default_rng(3), 60_000
    rows = pd.DataFrame({"x": generator.normal(size=count), "w": generator.uniform(1, 9, count)})
    rows["level"] = np.arange(count) % every == place
    rows["z"] = (rows["x"] + generator.logistic(size=count) > 0.5) * 1.0
    found = rows.survey(weight="w").regress("z ~ level + x", "binomial")["estimate"]
    matrix = np.column_stack([np.ones(count), rows["level"], rows["x"]])
    fitted = 1 / (1 + np.exp(-matrix @ found.to_numpy()))
    close(matrix.T @ (rows["w"] * fitted), matrix.T @ (rows["w"] * rows["z"]), 1e-10)
