"""Plots draw the numbers of their tables, and keep users' labels as plain text."""

import pandas as pd
import pytest
from samples import COLUMNS, close, pps, quietly

import pandas_twophase as tp

Figure = pytest.importorskip("matplotlib.figure").Figure
LABELS = {"farm": r"$\broken{$", "mill": "_hidden", "shop": "$5 to $10"}


@pytest.fixture
def ax():
    return Figure().subplots()


def test_estimates_draws_each_interval(design, ax):
    result = design.total("y", by="industry", method=["residual", "fay"])
    assert tp.plot.estimates(result, ax=ax) is ax
    close(ax.lines[1].get_xdata(), result["estimate"][1::2])
    ends = [segment[:, 0] for segment in ax.collections[1].get_segments()]
    close(ends, result[["ci_low", "ci_high"]][1::2])


def test_rows_are_named_by_their_index_and_level_and_open_limits_show(design, ax):
    result = design.proportion("flag", by="region", method="fay").query("level == 0")
    tp.plot.estimates(result.assign(ci_high=[float("nan"), 1]).set_index("region"), ax)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["north, 0", "south, 0"]
    close(
        ax.collections[-1].get_segments()[0][:, 0], [result["estimate"].iloc[0], ax.get_xlim()[1]]
    )


def test_phases_draws_the_shares(design, ax):
    result = design.total("y", by="industry", method=["residual", "fay"])
    tp.plot.phases(result, ax=ax)
    shares = result.eval("100 * var_phase1 / variance").dropna()
    close([bar.get_width() for bar in ax.patches], [*shares, *(100 - shares)])
    with pytest.raises(tp.SurveyError, match="split by phase"):
        tp.plot.phases(result[1::2])


def test_simulation_draws_coverage(frame, ax):
    result = frame.survey.simulate("y", **COLUMNS, n=9, runs=10, seed=1, method="fay", by="region")
    close(tp.plot.simulation(result, "coverage", ax=ax).lines[0].get_xdata(), result["coverage"])


def test_labels_stay_plain_text(sample, frame):
    design = pps(*(rows.assign(industry=rows["industry"].map(LABELS)) for rows in (sample, frame)))
    with quietly():
        result = design.total("y", by="industry")
    figure = Figure()
    first, second, third = figure.subplots(3)
    tp.plot.estimates(result, first)
    tp.plot.phases(result, second)
    tp.plot.working_model(design, "y", ax=third)
    figure.draw_without_rendering()  # would fail on the broken mathematics
    for texts in (first.get_yticklabels(), third.get_legend().get_texts()):
        assert {text.get_text() for text in texts} == set(LABELS.values())


def test_joined_tables_blank_rows_a_column_named_q_and_a_log_axis(design, ax):
    design = design.assign(q=lambda d: d["kind"])
    parts = [design.mean("y", method="fay"), design.mean("y", by="q", method="fay")]
    ax.set_xscale("log")
    tp.plot.estimates(pd.concat(parts, ignore_index=True).reindex([0, -1, 1, 2, 3]), ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["all", "a", "b", "c"]
