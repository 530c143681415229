"""Repeated sampling, the generated populations, and work shared out to executors and Dask."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import samples
from samples import COLUMNS, close

import pandas_twophase as tp
from pandas_twophase.simulation.study import measures

STUDY = {**COLUMNS, "n": 12, "runs": 30, "seed": 3, "by": "region", "progress": False}


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard": False}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        yield cluster.get_client()


@pytest.fixture(scope="module")
def serial():
    return samples.frame().survey.simulate("y", "x", **STUDY)


def test_measures_match_normal_theory():
    generator, runs, df = np.random.default_rng(1), 2000, 8
    estimate = generator.normal(5, 2, (runs, 1500))
    variance = 9 * generator.chisquare(df, estimate.shape) / df
    margin = 2.306004 * np.sqrt(variance) * 2 / 3
    found = measures(
        np.full(1500, 5), estimate, variance, estimate - margin, estimate + margin, 0 * margin
    )
    stability = np.sqrt(1.25**2 + 2.25**2 * 2 / df)
    expected = {
        "true_se": 2,
        "mean_se": 3,
        "se_ratio": 1.5,
        "coverage": 0.95,
        "stability": stability,
    }
    for name, value in expected.items():
        close(found[name].mean(), value, 0.01)
        close(found[f"{name}_mc_error"].mean(), found[name].std(), 0.06)


def test_a_study_reports_each_domain_and_method(serial, frame):
    assert len(serial) == 2 * 9 and (serial["runs"] == 30).all()
    totals = frame.groupby("region")[["x", "y"]].sum()
    close(serial["truth"], (totals["y"] / totals["x"]).repeat(9))


def test_progress_is_shown(frame, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    frame.survey.simulate("y", **{**STUDY, "progress": True}, method="fay")
    assert "30 of 30" in capsys.readouterr().err


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))]
)
def test_any_executor_gives_the_serial_result(serial, frame, pool):
    with pool(2) as executor:
        result = frame.survey.simulate("y", "x", **STUDY, executor=executor)
    pd.testing.assert_frame_equal(result, serial, check_exact=True)


def test_dask_gives_the_serial_result(serial, frame, client):
    result = frame.survey.simulate("y", "x", **STUDY, executor=client.get_executor())
    pd.testing.assert_frame_equal(result, serial, check_exact=True)


def test_dask_summarises_a_frame_as_pandas_does(frame, client):
    parts = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=11)

    def root(values):
        return values**0.5

    for formula in (None, "root(size)"):
        whole = frame.survey.summarize_frame(**COLUMNS, formula=formula)
        found = tp.summarize_frame(parts, **COLUMNS, formula=formula)
        pd.testing.assert_frame_equal(found, whole, check_dtype=False)
    with pytest.raises(tp.SurveyError, match="depend on the data"):
        tp.summarize_frame(parts, **COLUMNS, formula="center(size)")


@pytest.mark.parametrize(
    ("number", "mean"), [(1, 180), (2, 3_278_323 / 10_562), (3, 10_082_432 / 11_138)]
)
def test_the_papers_populations_have_their_means(number, mean):
    frame = pd.concat(tp.populations.wang(number, seed) for seed in range(10))
    close([frame["wages"].mean(), frame["employment"].var()], [mean, 250], 0.08)


def test_a_labour_force_sample_is_unbiased():
    people = tp.populations.labour_force()
    draws = [tp.populations.labour_force_sample(people, 10, seed) for seed in range(100)]
    sizes = pd.Series([rows["weight"].sum() for rows in draws])
    assert abs(sizes.mean() - len(people)) < 3 * sizes.sem()


def test_a_method_that_fails_is_counted_and_does_not_stop_the_others():
    frame = samples.frame(certainties=False)
    with pytest.warns(tp.SurveyWarning, match="failed 30 times.*too few"):
        result = frame.survey.simulate("y", **{**STUDY, "n": 3}, method=["hybrid", "fay"])
    assert result["runs"].tolist() == [0, 30, 0, 30]


def test_without_cloudpickle_a_lambda_keeps_the_runs_in_this_process(frame, monkeypatch):
    monkeypatch.setattr("pandas_twophase.inputs.operands.dumps", pickle.dumps)
    root = lambda values: values**0.5  # noqa: E731, F841
    options = {**COLUMNS, "n": 9, "runs": 4, "seed": 1, "method": "hybrid", "progress": False}
    expected = frame.survey.simulate("y", formula="np.sqrt(size)", **options)
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(tp.SurveyWarning, match="'root' cannot be sent"),
    ):
        found = frame.survey.simulate("y", formula="root(size)", executor=pool, **options)
    pd.testing.assert_frame_equal(found, expected)


def test_a_lambda_in_a_formula_reaches_another_process(frame):
    power = 0.5
    root = lambda values: np.abs(values) ** power  # noqa: E731, F841
    options = {**COLUMNS, "n": 9, "runs": 4, "seed": 1, "method": "hybrid", "progress": False}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        shared = frame.survey.simulate("y", formula="root(size)", executor=pool, **options)
    pd.testing.assert_frame_equal(
        shared, frame.survey.simulate("y", formula="root(size)", **options)
    )
