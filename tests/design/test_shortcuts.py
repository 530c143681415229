"""The algorithms that save a large sample time, each against its slow definition on a small one."""

import pickle

import numpy as np
import pandas as pd
import pytest
import samples
from samples import close, same
from scipy import sparse

from pandas_twophase import resources
from pandas_twophase.core import summary
from pandas_twophase.designs import published_columns, published_scan
from pandas_twophase.designs.pps.restratified import _largest_shift
from pandas_twophase.models.survival import Survival
from pandas_twophase.weighting import updated_jackknife
from pandas_twophase.weighting.algebra import symmetric_solver

pytestmark = pytest.mark.filterwarnings("ignore::pandas_twophase.SurveyWarning")


def survey(rows, **levels):
    generator = np.random.default_rng(1)
    data = pd.DataFrame({name: generator.integers(k, size=rows) for name, k in levels.items()})
    return data.assign(
        psu=np.arange(rows) % 31,
        stratum=np.arange(rows) % 31 // 3,  # the last has one PSU
        w=generator.lognormal(2, 0.5, rows),
        x=generator.normal(size=rows),
        y=lambda d: d["x"] + d["w"] / 5 + generator.normal(size=rows),
        time=generator.exponential(3, rows).round(2),
        died=generator.random(rows) < 0.7,
        answered=lambda d: generator.random(rows) < 1 / (1 + np.exp(-1 - d["x"])),
    )


def clustered(data):
    return data.survey(strata="stratum", psu="psu", weight="w", lonely_psu="center")


def raked(design, data, *margins):
    return design.rake({name: 9.0 * data.groupby(name).size() for name in margins})


def test_the_largest_restratified_shift_is_that_of_the_whole_table():
    generator = np.random.default_rng(0)
    pattern = generator.normal(size=(600, 9))
    multipliers = generator.normal(size=(9, 3000)) * (generator.random((9, 3000)) < 0.3)
    expected = np.abs(pattern @ multipliers).max()
    close(_largest_shift(pattern, sparse.csr_array(multipliers), least=2), expected)
    assert (
        _largest_shift(pattern, sparse.csr_array(multipliers), least=2 * expected) == 2 * expected
    )


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("rows, has_psus", [(150, True), (150, False), (1200, False)])
def test_a_curve_has_the_errors_of_its_own_influence_values(rows, has_psus, is_weighted):
    data = survey(rows, group=2, a=3)
    design = clustered(data) if has_psus else data.survey(strata="a", weight="w")
    if is_weighted:
        design = raked(design.adjust_nonresponse("answered", formula="x"), data, "a", "group")
    kept = data[data["answered"]] if is_weighted else data
    curves = design.survival("time", "died", by="group", where="x < 1.5")
    for group, curve in curves.query("estimate > 0").groupby("group"):
        for at in curve.iloc[[0, len(curve) // 2, -2]].itertuples():
            own = ((kept["group"] == group) & (kept["x"] < 1.5)).to_numpy()
            time, died = kept["time"].to_numpy(), kept["died"].to_numpy()
            weights, influence = own * design._state.weights, np.zeros(len(time))
            for event in np.unique(time[died & own & (time <= at.time)]):
                at_risk = own & (time >= event)
                outlives = at_risk & ~(died & (time == event))
                influence += outlives / (weights @ outlives) - at_risk / (weights @ at_risk)
            expected = design.assign(u=pd.Series(at.estimate * influence, kept.index)).total("u")
            close(at.variance, expected["variance"])


def test_a_curve_that_is_the_same_in_every_psu_has_no_variance():
    data = pd.concat([survey(40).assign(psu=psu) for psu in range(3)], ignore_index=True)
    assert (data.survey(psu="psu", weight="w").survival("time", "died")["variance"] == 0).all()


@pytest.mark.parametrize("levels", [(250, 4), (150, 120)])
def test_eliminating_a_margin_gives_the_fit_of_least_squares(levels):
    data = survey(1500, a=levels[0], b=levels[1])
    x = pd.get_dummies(data[["b", "a"]].astype(str), dtype=float).assign(unused=0.0).to_numpy()
    y = data[["x", "y"]].to_numpy()
    solve = symmetric_solver(sparse.csr_array(x.T @ x))
    expected = x @ np.linalg.lstsq(x, y, rcond=None)[0]
    for form in (np.asarray, sparse.csc_array):
        np.testing.assert_allclose(x @ solve(form(x.T @ y)), expected, atol=1e-9)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_all_pairs_at_once_are_the_differences_from_each_baseline(is_weighted, monkeypatch):
    data = survey(400, group=11, a=3)
    # Two groups move together, so that their difference is far smaller than its terms.
    twin = data.query("group == 0").assign(group=11, y=lambda d: d["y"] + 1e-6 * d["x"])
    data = pd.concat([data, twin], ignore_index=True)
    design = raked(clustered(data), data, "a") if is_weighted else clustered(data)
    seen, marks = [], summary.marks
    monkeypatch.setattr(
        summary, "marks", lambda pairs, alpha: seen.append(pairs) or marks(pairs, alpha)
    )
    design.summary("y", across="group", compare=True)
    pairs = seen[0].estimates[0][0]
    expected = pd.concat(
        design.mean("y", by="group", versus=first).query("group > @first") for first in range(11)
    )
    close(pairs.se[0], expected["se"], 1e-7)
    close(pairs.df[0], expected["df"])


STEPS = {
    "trim": lambda design, data: design.trim(upper=15),
    "relative trim": lambda design, data: design.trim(upper=2, lower=0.5, relative=True),
    "model": lambda design, data: design.adjust_nonresponse("answered", formula="x + C(a)"),
    "chain": lambda design, data: raked(
        design.adjust_nonresponse("answered", formula="x").trim(upper=25), data, "a", "b"
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_an_updated_jackknife_is_close_to_one_that_is_redone(name, monkeypatch):
    data = survey(1500, a=2, group=3, b=2)
    data.loc[data.index[data["answered"]][:3], "group"] = [3, 4, 4]  # of one row, and of two
    data.loc[data["group"] == 4, "w"] = [10, 0.01]  # which one row dominates

    def estimates():
        design = STEPS[name](data.survey(strata="stratum", weight="w"), data).replicate("jackknife")
        return pd.concat([design.mean("y", by="group"), design.total("y"), design.count(by="a")])

    redone = estimates()
    monkeypatch.setattr(updated_jackknife, "_ALL_REDONE", 1)
    updated = estimates()
    assert not np.array_equal(updated["se"], redone["se"], equal_nan=True)
    np.testing.assert_allclose(
        updated["se"], redone["se"], rtol=2e-3, atol=1e-6
    )  # raked counts have none


# Most of these give the rows the same codes, and yet the domains or their weights differ.
IN_TURN = [
    lambda d: d.mean("y", where="b == 0"),
    lambda d: d.mean("y", by="b"),
    lambda d: d.mean("y", by="b", weighted_by="time"),
    lambda d: d.ratio("y", "time", by="b"),
    lambda d: d.count(by="b"),
    lambda d: d.mean(["y", "gappy"], by="b"),
    lambda d: d.mean("y", by="c"),
    lambda d: d.poststratify("c", {0: 900, 1: 1500}).mean("y", by="b"),
    lambda d: d.mean("y", by="b"),
]


@pytest.mark.parametrize("method", ["taylor", "fay", "published"])
def test_no_call_depends_on_what_the_design_kept_of_the_call_before(method):
    data = survey(300, c=2).query("stratum < 10")
    data = data.assign(b=1 * (data["stratum"] > 2), gappy=data["x"].where(data["answered"]))

    def declared():
        design = data.survey(strata="stratum", psu="psu", weight="w")
        if method != "published":
            return design.set_defaults(method=method)
        built = design.replicate("fay")
        return built.to_frame().survey.replicated(**built.recipe)

    used = declared()
    for call in IN_TURN:
        same(call(used), call(declared()), 1e-12)
    same(IN_TURN[0](pickle.loads(pickle.dumps(used))), IN_TURN[0](declared()), 1e-12)


@pytest.mark.parametrize("variables", [["y"], ["y", "x", "time", "w", "died", "answered"]])
def test_threads_and_runs_of_rows_give_the_sums_of_the_columns(variables, monkeypatch):
    monkeypatch.setattr(resources, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(published_columns, "_RUN", 70)
    monkeypatch.setattr(published_scan, "_RUN", 70)
    data = survey(500, b=3).query("stratum < 10")
    built = data.survey(strata="stratum", psu="psu", weight="w").replicate("jackknife")
    read = built.to_frame().survey.replicated(**{**built.recipe, "df": None})

    def means(rows, weights):
        totals = rows[variables].mul(weights, axis=0).groupby(rows["b"]).sum()
        return totals.div(weights.groupby(rows["b"]).sum(), axis=0).to_numpy(float).ravel()

    for design in (built, read):
        close(design.mean(variables, by="b")["variance"], samples.from_columns(built, means))
    assert read.total("y")["df"].item() == 30 - 10


@pytest.mark.parametrize("options", [{}, {"method": "jackknife"}, {"df": "domain"}])
@pytest.mark.parametrize("stages", [{}, {"fpc": "psus", "unit": "home", "unit_fpc": "homes"}])
def test_examining_a_curves_rows_once_is_examining_them_at_each_time(stages, options, monkeypatch):
    data = survey(300, b=3, home=5).query("stratum < 10")
    data = data.assign(b=data["b"].where(data["psu"] > 3, 3), psus=3 + data["stratum"], homes=40)
    design = data.survey(strata="stratum", psu="psu", weight="w", **stages)
    found = design.survival("time", "died", by="b", **options)
    monkeypatch.setattr(Survival, "has_common_rows", False)
    pd.testing.assert_frame_equal(found, design.survival("time", "died", by="b", **options))
