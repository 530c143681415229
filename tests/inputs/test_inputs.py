"""DataFrames as they arrive: each is read as the clean one, or refused with a clear error."""

import copy
import io
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import samples
from samples import COLUMNS, DESIGNS, FIRST_STAGE, close, overview, pps, same, two_phase

import pandas_twophase as tp


def retyped(rows, numbers=None, labels=None):
    changed = rows.copy()
    for name, column in rows.items():
        convert = (
            numbers if column.dtype.kind in "if" else labels if column.dtype.kind != "b" else None
        )
        changed[name] = column if convert is None else convert(column)
    return changed


def with_unused(column):
    return pd.Categorical(column, [*sorted(column.dropna().unique()), column.dropna().max() * 9])


def multi_index(rows):
    return rows.set_index([np.arange(len(rows)) % 3, np.arange(len(rows)) % 2])


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda d: retyped(d, with_unused, with_unused),
    "objects": lambda d: d.astype(object),
    "floats": lambda d: retyped(d, lambda c: c.astype(float)),
    "decimals": lambda d: retyped(d, lambda c: c.map(lambda v: Decimal(repr(v)))),
    "padded text": lambda d: retyped(
        d, lambda c: c.map(" {!r} ".format), lambda c: c.astype(object) + " "
    ),
    "bytes": lambda d: retyped(d, labels=lambda c: c.map(str.encode)),
    "sparse": lambda d: retyped(d, lambda c: pd.arrays.SparseArray(c)),
    "repeated index": lambda d: d.set_axis([7] * len(d)),
    "multi-level index": multi_index,
    "shuffled": lambda d: d.sample(frac=1, random_state=3),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", DESIGNS)
def test_every_form_of_a_sample_gives_the_clean_result(name, form):
    rows, declare = DESIGNS[name]
    changed = FORMS[form](rows())
    before = copy.deepcopy(changed)
    same(overview(declare(changed)), samples.clean_overview(name))
    pd.testing.assert_frame_equal(changed, before)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_frame_gives_the_clean_result(design, sample, frame, form):
    changed = pps(sample, FORMS[form](frame))
    same(overview(changed), samples.clean_overview("pps"))
    options = {"where": "kind != 'c'", "formula": "size + C(region)"}
    same(changed.total("y", **options), design.total("y", **options))


@pytest.mark.parametrize("form", sorted(set(FORMS) - {"padded text", "categorical"}))
def test_formulas_and_queries_read_every_form(clusters, form):
    def fit(rows):
        design = rows.survey(**FIRST_STAGE)
        return design.regress("gappy ~ x + sex + sampled", where="group != 'c' and x > 6")

    same(fit(FORMS[form](clusters)), fit(clusters))


def test_narrow_types_do_not_overflow(sample, frame):
    large = [rows.assign(size=rows["size"] * 100_000) for rows in (sample, frame)]
    narrow = [rows.astype({"size": "int32", "area": "int8", "y": "float32"}) for rows in large]
    wide = [rows.astype({"size": float, "y": float}) for rows in narrow]
    same(overview(pps(*narrow)), overview(pps(*wide)))
    options = {"where": "size * size > 4e12", "method": "fay"}
    same(pps(*narrow).total("y", **options), pps(*wide).total("y", **options))


def test_labels_match_across_case_padding_and_leading_zeros(design, sample, frame):
    frame = frame.assign(
        psu=frame["psu"].map("{:03}".format), industry=frame["industry"].str.upper()
    )
    same(overview(pps(sample.astype({"area": float}), frame)), overview(design))
    frame["psu"] = frame["psu"].mask(frame.index % 2 == 0, frame["psu"].str[1:])
    with (
        pytest.warns(tp.SurveyWarning, match="differ only in case or zeros"),
        pytest.raises(tp.SurveyError, match="could be any of.*dtype=str"),
    ):
        pps(sample, frame)


def test_an_accent_is_one_label_however_it_is_stored(design, sample, frame, clusters):
    def accented(column, start=0):
        endings = np.resize(["\u00e9", "e\u0301", "\u00e9\ufeff"], len(column) + start)[start:]
        return [f"{label:02}{end}" for label, end in zip(column, endings, strict=True)]

    rows = clusters.assign(**{n: accented(clusters[n]) for n in ("stratum", "psu", "sex")})
    totals = clusters.groupby("sex")["x"].sum()
    found = ordinary(rows).poststratify("sex", totals.set_axis(accented(totals.index, 1)))
    same(
        found.mean("y", by="sex"),
        ordinary(clusters).poststratify("sex", totals).mean("y", by="sex"),
    )
    tables = (each.assign(industry=accented(each["industry"])) for each in (sample, frame))
    same(overview(pps(*tables)), overview(design))


@pytest.mark.parametrize("backend", ["pyarrow", "numpy_nullable"])
def test_flags_from_any_reader_serve_everywhere(clusters, backend):
    def figures(rows):
        design = ordinary(rows)
        return pd.concat(
            [
                design.mean("sampled"),
                design.ratio("y", "sampled", by="sex"),
                design.regress("sampled ~ x", "binomial"),
                design.calibrate("sampled", rows).mean("y", where="sampled"),
            ]
        )

    read = pd.read_csv(io.StringIO(clusters.to_csv(index=False)), dtype_backend=backend)
    same(figures(read), figures(clusters))


def test_the_missing_values_of_stata_are_missing(clusters):
    def figures(rows):
        design = ordinary(rows)
        return pd.concat(
            [
                design.mean("gappy"),
                design.mean("y", where="gappy.isna()"),
                design.mean("y", where=lambda d: d["gappy"] > 0),
                design.regress("y ~ gappy"),
            ]
        )

    clusters.to_stata(file := io.BytesIO(), write_index=False)
    same(
        figures(pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)), figures(clusters)
    )


def test_several_columns_make_one_key(clusters):
    split = clusters.assign(high=(clusters["stratum"] - 1) // 2, low=(clusters["stratum"] - 1) % 2)
    design = split.survey(strata=["high", "low"], psu="psu", weight="weight")
    same(overview(design), overview(clusters.survey(**FIRST_STAGE)))


@pytest.mark.parametrize("name", ["head count", "n.emp", "taille é", "class", "it's", "I", 0, 7])
def test_any_column_name_serves_in_the_default_formula(design, sample, frame, name):
    names = {"size": name, "y": 1, "kind": "kind of unit", "area": 2}
    rows, units = sample.rename(columns=names), frame.rename(columns=names)
    for each in (
        units,
        units.survey.summarize_frame(**{**COLUMNS, "size": name, "area": 2}, by="kind of unit"),
    ):
        same(overview(pps(rows, each, size=name, area=2), 1, "kind of unit"), overview(design))


def test_a_mask_is_aligned_by_its_index(design, sample):
    mask = sample["x"] > 50
    expected = design.total("y", where=mask.to_numpy(), method="fay")
    same(design.total("y", where=mask[::-1].astype("boolean"), method="fay"), expected)
    with pytest.raises(tp.SurveyError, match="cannot be aligned"):
        design.total("y", where=mask.reset_index(drop=True))


@pytest.mark.parametrize("places", [2, 4])
def test_rounded_weights_keep_their_certainties(design, sample, frame, places):
    rounded = pps(sample.round({"weight": places, "psu_prob": 4}), frame, psu_prob="psu_prob")
    assert rounded.describe()["certainty_units"].equals(design.describe()["certainty_units"])
    close(overview(rounded)["se"], overview(design)["se"], 10.0**-places)


@pytest.mark.parametrize("name", sorted(set(DESIGNS) - {"elements"}))  # there, each row is a PSU
def test_rows_of_zero_weight_change_nothing(name):
    rows, declare = DESIGNS[name]
    extra = rows().iloc[::9].assign(y=np.nan)
    extra[list(extra.filter(regex="^rep_|^weight$"))] = 0.0
    same(overview(declare(pd.concat([extra, rows()]))), samples.clean_overview(name))


@pytest.mark.parametrize(
    "values", [(0, 1), (0.0, 1.0), ("no", "yes"), ("N", "Y"), (b"No ", b"Yes")]
)
def test_flags_in_any_spelling(clusters, values):
    spelled = clusters.assign(sampled=[values[int(flag)] for flag in clusters["sampled"]])
    same(two_phase(spelled).total("y"), two_phase(clusters).total("y"))


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["1,234.5", "7"], 1241.5),
        (["1.234,5", "7"], 1241.5),
        (["1,234", "2,000,000"], 2_001_234),
        ([" 12 ", "1e3"], 1012),
        (["0.125", "2.5"], 2.625),
    ],
)
def test_text_with_one_reading_is_read(texts, expected):
    assert pd.DataFrame({"y": texts}).survey().total("y")["estimate"].item() == expected


@pytest.mark.parametrize("texts", [["1,234", "7"], ["1,5", "2.5"], ["3", "."], ["3", "(D)"]])
def test_other_text_is_an_error_with_the_column_its_values_and_the_fix(texts):
    with pytest.raises(tp.SurveyError, match="'pay'.*(thousands=|na_values=)") as caught:
        pd.DataFrame({"pay": texts}).survey().total("pay")
    assert any(repr(text) in str(caught.value) for text in texts)


@pytest.mark.parametrize("name", DESIGNS)
def test_empty_rows_are_left_out_and_a_repeated_header_is_refused(name):
    rows, declare = DESIGNS[name]
    clean = rows().reset_index(drop=True)
    with pytest.warns(tp.SurveyWarning, match="2 wholly empty rows"):
        design = declare(clean.reindex([-1, *clean.index, -2]))
    same(overview(design), overview(declare(clean)))
    with pytest.raises(tp.SurveyError, match="header was read as data"):
        declare(pd.concat([clean, pd.DataFrame([clean.columns], columns=clean.columns)]))


@pytest.mark.parametrize("value", [np.nan, -1, np.inf])
@pytest.mark.parametrize("name", DESIGNS)
def test_bad_weights_are_refused(name, value):
    rows, declare = DESIGNS[name]
    with pytest.raises(tp.SurveyError, match="'weight'.*in 1 row:"):
        declare(spoiled(rows(), "weight", value))


def spoiled(rows, name, value):
    return rows.assign(**{name: [value, *rows[name][1:]]})


def ordinary(rows, **more):
    return rows.survey(**{**FIRST_STAGE, **more})


# Each takes the PPS sample, its frame and the cluster sample.
MISTAKES = {
    "Did you mean 'weight'": lambda s, f, c: pps(s, f, weight="wieght"),
    "Did you mean 'kind'": lambda s, f, c: pps(s, f).total("y", where="knid == 'a'"),
    "Did you mean 'size'": lambda s, f, c: pps(s, f).total("y", formula="np.log(sise)"),
    "Did you mean 'jackknife'": lambda s, f, c: ordinary(c).total("y", method="jacknife"),
    "duplicated column names: 'y'": lambda s, f, c: ordinary(c.rename(columns={"x": "y"})),
    "sample is empty": lambda s, f, c: ordinary(c[:0]),
    "frame is empty": lambda s, f, c: pps(s, f[:0]),
    "name of a result column": lambda s, f, c: ordinary(c.assign(se=1)).total("y", by="se"),
    "reset_index": lambda s, f, c: ordinary(c.set_index("stratum")),
    "'size' of the frame has missing": lambda s, f, c: pps(s, spoiled(f, "size", np.nan)),
    "'size' of the frame has negative": lambda s, f, c: pps(s, spoiled(f, "size", -2)),
    "'size' of the sample has infinite": lambda s, f, c: pps(spoiled(s, "size", np.inf), f),
    "'y' of the sample has infinite": lambda s, f, c: ordinary(spoiled(c, "y", np.inf)).mean("y"),
    "'stratum'.*missing labels": lambda s, f, c: ordinary(spoiled(c, "stratum", None)),
    "'psu'.*missing labels": lambda s, f, c: ordinary(spoiled(c, "psu", " ")),
    "below the number of sampled PSUs": lambda s, f, c: ordinary(c.assign(n=4), fpc="n"),
    "varies within stratum 1": lambda s, f, c: ordinary(
        spoiled(c, "population", 99), fpc="population"
    ),
    r"outside \(0, 1\]": lambda s, f, c: pps(s.assign(psu_prob=1.5), psu_prob="psu_prob"),
    "fewer units than the sample": lambda s, f, c: pps(
        s, f.drop_duplicates(["area", "psu", "industry"])
    ),
    r"k=1 must lie in \[0, 1\)": lambda s, f, c: ordinary(c).replicate("fay", k=1),
    "k=-0.1 must": lambda s, f, c: samples.replicated(samples.with_replicates(c), k=-0.1),
    "formula.*failed": lambda s, f, c: pps(s, f).total("y", formula="size + ("),
    "failed on the frame": lambda s, f, c: pps(s, f).total("y", formula="np.nothing(size)"),
    "infinity on the frame": lambda s, f, c: pps(s, f).total("y", formula="np.log(size - 2)"),
    "depends on other rows": lambda s, f, c: pps(s, f).total("y", formula="I(x / x.max())"),
    "not flags": lambda s, f, c: two_phase(spoiled(c, "sampled", 2)),
    "must hold numbers": lambda s, f, c: ordinary(c).mean("sex"),
    "must give True or False": lambda s, f, c: ordinary(c).mean("y", where="x + 1"),
    "level=95": lambda s, f, c: ordinary(c).mean("y", level=95),
    "q=50": lambda s, f, c: ordinary(c).quantile("y", 50),
    "versus='z' is not a level": lambda s, f, c: ordinary(c).mean("y", by="sex", versus="z"),
    "cannot use fpc=": lambda s, f, c: pps(s, f, fpc="size"),
    "cannot use frame=": lambda s, f, c: ordinary(c, frame=f),
    "cannot use variant=": lambda s, f, c: ordinary(c).replicate("jackknife", variant=2),
    "cannot use seed=": lambda s, f, c: pps(s, f).replicate("fay", seed=1),
    "k= belongs to 'fay'": lambda s, f, c: ordinary(c).replicate("jackknife", k=0.3),
    "formula= sets the working model": lambda s, f, c: pps(s, f).total(
        "y", method="bhs", formula="x"
    ),
    "with sep=": lambda s, f, c: ordinary(pd.DataFrame({"weight;y": ["1;2"]})),
    "not a Series": lambda s, f, c: ordinary(c).mean(c["y"]),
    "pass its name": lambda s, f, c: samples.replicated(c, weight=c["weight"]),
    "'psu'.*missing labels.*'nan'": lambda s, f, c: ordinary(spoiled(c, "psu", "nan")),
    "'z'.*must hold numbers": lambda s, f, c: ordinary(
        c.assign(z=np.resize(["0", "1", ".", "(D)"], len(c)))
    ).regress("y ~ z"),
    "above the limit": lambda s, f, c: ordinary(c).replicate("bootstrap", replicates=10**10),
    "has no replicates": lambda s, f, c: ordinary(c).scale,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_get_a_clear_error(sample, frame, clusters, message):
    with pytest.raises(tp.SurveyError, match=message):
        MISTAKES[message](sample, frame, clusters)


def test_doubtful_input_warns(sample, frame):
    with pytest.warns(tp.SurveyWarning, match="probability above 1"):
        pps(spoiled(sample, "weight", 0.5), frame)
    with pytest.warns(tp.SurveyWarning, match="'size' of zero"):
        pps(sample, spoiled(frame, "size", 0))
    with pytest.warns(tp.SurveyWarning, match="final weight"):
        pps(sample.assign(weight=3 * sample["weight"]), frame)


def test_a_warning_points_at_the_users_line(clusters):
    with pytest.warns(tp.SurveyWarning) as caught:
        ordinary(clusters).mean("y", where="stratum == psu == 1")
    assert [each.filename for each in caught] == [__file__]


def test_labels_are_never_run_as_code(clusters):
    rows = clusters.assign(group=clusters["group"].map({"a": "1/0", "b": "@x", "c": "') + ("}))
    fit = ordinary(rows).regress("y ~ group", by="sex")
    assert len(fit) == 6 and fit["se"].notna().all()
    # The label for c sorts first, so the intercepts are the means of that group.
    means = ordinary(clusters).mean("y", by="sex", where="group == 'c'")
    close(fit.query("term == 'Intercept'")["estimate"], means["estimate"])


def test_later_changes_to_the_callers_frames_do_not_reach_a_design(sample, frame):
    expected = overview(pps(sample.copy(), frame.copy()))
    design = pps(sample, frame)
    for rows in (sample, frame, design.data, design.to_frame()):
        rows.loc[:, ["y", "size"]] = 1
        rows.iloc[:, list(rows).index("kind")] = "a"
    same(overview(design), expected)


def test_one_id_in_two_spellings_warns(clusters):
    with pytest.warns(tp.SurveyWarning, match="'01', '1'"):
        ordinary(spoiled(clusters.astype({"psu": str}), "psu", "01"))


@pytest.mark.parametrize("form", ["objects", "arrow", "nullable"])
def test_rows_of_blank_text_are_empty(clusters, form):
    blank = pd.DataFrame({"group": [""], "sex": [""]})
    with pytest.warns(tp.SurveyWarning, match="1 wholly empty"):
        design = ordinary(FORMS[form](pd.concat([clusters, blank])))
    same(design.total("y"), ordinary(clusters).total("y"))


def test_rows_of_zero_weight_need_no_other_values(clusters):
    extra = pd.DataFrame({"weight": [0, 0], "stratum": [None, 99], "psu": [None, 1]}, dtype=float)
    for name in ("ordinary", "replicated"):
        rows, declare = DESIGNS[name]
        same(overview(declare(pd.concat([rows(), extra]))), samples.clean_overview(name))


def test_rounding_makes_no_certainty_where_weights_are_not_proportional_to_size():
    rows = pd.DataFrame(
        {"area": range(6), "weight": [2, 9, 4, 7, 12, 5], "size": [90, 5, 8, 3, 9, 2]}
    )
    design = pps(rows.assign(psu=1, industry=1, chance=0.6), psu_prob="chance")
    assert design.describe()["certainty_units"].item() == 0


def test_a_rounded_psu_prob_keeps_its_certainties(design, sample):
    rounded = pps(sample.round({"psu_prob": 3}), psu_prob="psu_prob")
    assert rounded.describe()["certainty_units"].equals(design.describe()["certainty_units"])


def test_totals_may_come_from_a_one_column_value_counts(clusters):
    design = ordinary(clusters).poststratify(["sex"], clusters[["sex"]].value_counts())
    close(design.to_frame()["weight"].sum(), len(clusters))


def test_a_design_with_its_own_function_survives_pickling(sample, frame):
    def root(values):
        return values**0.5

    design = sample.survey(**COLUMNS, weight="weight", frame=frame, formula="root(size)")
    same(
        overview(pickle.loads(pickle.dumps(design)), by="industry"), overview(design, by="industry")
    )
