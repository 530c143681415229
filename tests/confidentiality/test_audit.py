"""`audit` on other people's patterns."""

import numpy as np
import pandas as pd
import pytest
from intruder import SKEWED, Intruder, firms
from samples import close, shared, through_csv

import pandas_twophase as tp

pytestmark = SKEWED


@pytest.mark.parametrize("seed", range(5))
def test_random_patterns_get_the_verdicts_of_an_independent_audit(seed):
    rows, by = firms((4, 3, 2), 100, seed), [*"abc"]
    table = rows.survey().total("y", by=by, margins=True)
    table = table.sample(frac=0.9, random_state=seed)  # a table need not list every cell
    intruder = Intruder(rows, table, by)
    withheld = intruder.sensitive | (np.random.default_rng(seed).random(len(table)) < 0.3)
    found = rows.survey().audit("y", table.assign(flag=withheld))

    assert found.index.equals(table.index[withheld])
    bounds = np.array([intruder.bounds(row, ~withheld) for row in np.flatnonzero(withheld)])
    close(found[["lower", "upper"]], bounds, 1e-6, 1e-3)
    exposed = np.isin(np.flatnonzero(withheld), [row for row, _ in intruder.shortfalls(withheld)])
    exact = bounds[:, 1] - bounds[:, 0] < 1e-3
    assert found["exposed"].tolist() == (exposed | exact).tolist()
    assert (found["reason"] == "exact").tolist() == exact.tolist()


@pytest.mark.parametrize(
    ("hidden", "reasons"),
    [
        ("p", ["exact"]),
        ("pq", ["sole contributor"] * 2),
        ("pr", ["bounds", ""]),
        ("ps", ["", ""]),
    ],
)
def test_each_reason(hidden, reasons):
    rows = pd.DataFrame({"a": [*"pqrrrsss"], "y": [50, 60, 1, 1, 1, 30, 31, 32]})
    design = rows.survey().query("a != 'q'") if "q" not in hidden else rows.survey()
    table = design.total("y", by="a", margins=True)
    found = design.audit("y", table.assign(flag=table["a"].isin([*hidden])))
    assert found["reason"].tolist() == reasons


def test_a_protected_table_passes_under_its_own_rules_even_from_a_file():
    rows = firms((4, 3, 3), 50, 1).assign(c=lambda d: pd.to_datetime(d["c"], unit="D"))
    design = rows.survey()
    cells = design.protect("y", [["a", "b"], ["b", "c"]], p=2, min_units=2)
    found = design.audit("y", through_csv(cells))
    assert len(found) == (cells["flag"] != "").sum() and not found["exposed"].any()
    close(found[["lower", "upper"]], cells.loc[found.index, ["lower", "upper"]], 1e-6, 1e-3)
    with pytest.warns(tp.SurveyWarning, match="sensitive cells outright"):
        design.audit("y", cells, p=60)


def test_a_bare_list_of_cells_and_a_cell_that_its_twin_shows():
    design = firms((6, 3), 70, 1).eval("c = a // 3").survey()
    cells = design.protect("y", ["c", "a", "b"])[["c", "a", "b", "flag"]]
    assert not design.audit("y", cells)["exposed"].any()
    with pytest.warns(tp.SurveyWarning, match="outright"):
        found = design.audit("y", cells.assign(flag=cells["flag"].mask(cells["c"] == "All", "")))
    assert (found.query("a != 'All'")["reason"] == "exact").all()


def test_the_margins_give_back_most_of_the_hospitals_sensitive_cells():
    rows = shared("populations/us_hospitals.csv")
    by = ["region", "state", "kind", "ownership"]
    table = rows.survey().total("salaries", by=by, margins=True)
    table = table.query("region != 'All' or state == 'All'")
    intruder = Intruder(rows.assign(y=rows["salaries"], weight=1, owner=rows.index), table, by)
    found = rows.survey().audit("salaries", table.assign(flag=intruder.sensitive))
    shown, hidden = intruder.sums[~intruder.sensitive], intruder.sums[intruder.sensitive]
    rest = hidden - np.linalg.lstsq(shown.T, hidden.T, rcond=None)[0].T @ shown
    assert (found["reason"] == "exact").tolist() == (np.abs(rest).max(axis=1) < 1e-8).tolist()


def test_a_table_of_other_figures_is_refused_with_remedies_that_work():
    design = firms((4, 3), 60, 0).survey()
    cells = design.protect("y", ["a", "b"], where="owner > 9")
    with pytest.raises(tp.SurveyError, match="where="):
        design.audit("y", cells)
    assert not design.audit("y", cells, where="owner > 9")["exposed"].any()

    by = {"a": lambda d: pd.cut(d["a"], [-1, 0, 1, 9]), "b": "b"}
    cells = design.protect("y", by)
    with pytest.raises(tp.SurveyError, match="same by="):
        design.audit("y", cells)
    assert not design.audit("y", cells, by=by)["exposed"].any()
    with pytest.raises(tp.SurveyError, match="column 'flag'"):
        design.audit("y", cells.drop(columns="flag"))
    with pytest.raises(tp.SurveyError, match="reset_index"):
        design.audit("y", cells.set_index(["a", "b"]))


@pytest.mark.parametrize(
    ("flag", "is_withheld"),
    [
        *((flag, False) for flag in ["", "0.0", 0.0, "False", " no ", None, "nchs_review"]),
        *((flag, True) for flag in ["1.0", "yes", "NCHS_REVIEW", "nchs_review, min_n"]),
    ],
)
def test_the_audit_takes_as_withheld_the_cells_that_the_table_withholds(flag, is_withheld):
    design = pd.DataFrame({"a": [*"ppprrrsss"], "y": [50, 60, 55, 11, 12, 13, 30, 31, 32]}).survey()
    cells = design.total("y", by="a", margins=True).assign(flag=["min_n", "min_n", flag, ""])
    assert ("93" in cells.survey.table("a").to_string()) != is_withheld
    assert design.audit("y", cells)["a"].tolist() == ["p", "r", "s"][: 2 + is_withheld]
