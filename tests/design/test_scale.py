"""Large jobs: the short ways give the long way's figures, and impossible sizes are refused."""

import time
import tracemalloc
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest
import samples
from samples import (
    COLUMNS,
    FIRST_STAGE,
    balanced,
    close,
    from_columns,
    pps,
    quietly,
    replicated,
    same,
)

import pandas_twophase as tp
from pandas_twophase import progress


def fay_columns(rows):
    return rows.survey(**FIRST_STAGE).replicate("fay").to_frame()


@pytest.mark.parametrize("dtype", ["float32", "int32"])
@pytest.mark.parametrize("outcomes", [["y"], ["y", "x", "k"]])
def test_narrow_columns_are_summed_as_float64(dtype, outcomes):
    rows = fay_columns(
        balanced(rows=5000).assign(weight=lambda d: 2 * (1e7 * d["weight"]) // 4 * 2)
    )
    narrow = rows.astype(dict.fromkeys(rows.filter(like="rep_"), dtype))
    found = replicated(narrow).total(outcomes, by="g")
    columns = narrow.filter(like="rep_").astype(float).sub(rows["weight"], axis=0)
    changes = columns.mul(rows["y"], axis=0).groupby(rows["g"]).sum()
    close(found.query("variable == 'y'")["variance"], 4 * (changes**2).mean(axis=1))


@pytest.mark.parametrize("order", ["C", "F"])
def test_narrow_columns_are_not_copied(order):
    rows = fay_columns(balanced(strata=60, rows=800))
    columns = rows.filter(like="rep_")
    values = columns.to_numpy("float32").copy(order)
    rows = pd.concat(
        [rows[["weight", "y", "g"]], pd.DataFrame(values, columns=columns.columns, copy=False)],
        axis=1,
    )
    tracemalloc.start()
    found = replicated(rows).mean("y", by="g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    same(found, replicated(rows.astype(dict.fromkeys(columns, float))).mean("y", by="g"))
    # Under pandas 2 a design keeps its own copy of the frame, which is still narrow.
    assert peak < values.nbytes * (0.8 if pd.__version__ >= "3" else 1.8)


@pytest.mark.parametrize("method", ["fay", "jackknife", "published"])
def test_linear_calibration_from_sums_equals_it_from_each_replicates_weights(method):
    rows = balanced(strata=5, rows=40).iloc[7:]
    design = (
        replicated(fay_columns(rows))
        if method == "published"
        else rows.survey(**FIRST_STAGE).replicate(method)
    )
    design = design.calibrate("x + k", {"Intercept": 8000, "x": 41_000, "k": 19_000})
    for group, found in design.ratio("y", "x", by="g").groupby("g"):
        expected = from_columns(design, lambda d, w, g=group: samples.ratio(d, w * (d["g"] == g)))
        close(found["variance"], expected)


def test_the_jackknife_of_rows_by_domain_equals_that_of_its_columns():
    design = (
        balanced(rows=9).iloc[3:].survey(strata="stratum", weight="weight").replicate("jackknife")
    )
    for k, found in design.ratio("y", "x", by="k").groupby("k"):
        expected = from_columns(design, lambda d, w, k=k: samples.ratio(d, w * (d["k"] == k)))
        close(found["variance"], expected)


def test_shares_of_many_levels_equal_the_means_of_their_indicators():
    rows = (
        balanced(strata=8, psus=3, rows=60).iloc[11:].assign(level=lambda d: (d["y"] * 4).round())
    )
    design = rows.survey(**FIRST_STAGE)
    with quietly():
        found = design.proportion("level", by="g").query("level == 200")
    expected = design.assign(hit=rows["level"] == 200).mean("hit", by="g")
    close(found[["estimate", "se"]], expected[["estimate", "se"]])


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("statistic", ["total", "mean"])
def test_a_hybrid_estimate_among_many_domains_equals_its_own(frame, known, statistic):
    frame["domain"] = np.random.default_rng(1).integers(20, size=len(frame))
    sample = frame.survey.draw(**COLUMNS, n=40, seed=1)
    estimate = getattr(pps(sample, frame if known else frame.drop(columns="domain")), statistic)
    with quietly():
        found = estimate("y", by="domain").set_index("domain")
        for domain in (3, 11):
            close(found.loc[domain, "se"], estimate("y", where=f"domain == {domain}")["se"])


def test_the_second_phase_of_a_small_domain_is_the_papers_sum_of_squares(sample, frame):
    sample["z"] = sample["y"].where(np.arange(len(sample)) % 11 == 0, 0)
    fraction = sample.groupby("industry").size() / frame.groupby("industry").size()
    z = sample.eval("weight * z")[sample["unit_prob"] < 1].groupby(sample["industry"])
    with quietly():
        found = pps(sample, frame).total("z")
    close(found["var_phase2"], ((1 - fraction) * z.size() * z.var()).sum())


REFUSED = {
    "a term with a level for each row": lambda design: design.regress("y ~ C(id)"),
    "one continuous column by another": lambda design: design.proportion("y", by="x"),
    "replicates": lambda design: design.replicate("bootstrap", replicates=10**7, seed=1),
    "runs": lambda _: samples.frame().survey.simulate("y", **COLUMNS, n=12, runs=10**9, seed=1),
}


@pytest.mark.parametrize("case", REFUSED)
def test_an_impossible_size_is_refused_with_the_size_and_the_limit(case):
    design = balanced(rows=5000).rename_axis("id").reset_index().survey(**FIRST_STAGE)
    with pytest.raises(tp.SurveyError, match=r"(?s)\d,\d\d\d.*tp\.limits\."):
        REFUSED[case](design)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_BETWEEN", 0.005)


def slow_calls():
    design = balanced().survey(**FIRST_STAGE)
    design.estimate(samples.ratio, method="fay")
    with quietly():
        samples.frame().survey.simulate("y", **COLUMNS, n=12, runs=2, seed=1, method="hybrid")
    with progress.waiting("Solving"):
        time.sleep(0.1)


def test_a_long_call_shows_progress_on_standard_error(impatient, capsys):
    slow_calls()
    shown = capsys.readouterr()
    assert not shown.out
    assert all(text in shown.err for text in ["Replicates: 100%\n", "2 of 2", "Solving: "])


def test_one_setting_silences_progress(impatient, capsys, monkeypatch):
    monkeypatch.setattr(tp.settings, "progress", False)
    slow_calls()
    assert capsys.readouterr() == ("", "")


def test_a_quick_call_is_silent(ordinary, capsys):
    ordinary.estimate(samples.ratio, method="fay")
    assert capsys.readouterr() == ("", "")


def test_interrupting_a_simulation_cancels_what_is_pending(frame):
    class Interrupted(Executor):
        futures = []

        def submit(self, *work):
            self.futures.append(Future())
            if len(self.futures) == 1:
                self.futures[0].set_exception(KeyboardInterrupt())
            return self.futures[-1]

    with pytest.raises(KeyboardInterrupt):
        frame.survey.simulate("y", **COLUMNS, n=12, runs=2000, seed=1, executor=Interrupted())
    assert len(Interrupted.futures) > 1
    assert all(future.cancelled() for future in Interrupted.futures[1:])
