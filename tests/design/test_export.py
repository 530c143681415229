"""Exported columns come with all that is needed to read them."""

import json
import os
import shutil
import subprocess

import pytest
from samples import (
    DESIGNS,
    close,
    declared,
    pps,
    quietly,
    replicated,
    same,
    through_csv,
)

import pandas_twophase as tp


def every_kind():
    for name in DESIGNS:
        methods = ["bhs", "fay", "jackknife", "half_jackknife", "bootstrap", "restratified"]
        yield from ((name, method) for method in methods if method in declared(name).methods)
    yield "pps", "hybrid"


@pytest.mark.parametrize(("name", "method"), list(every_kind()))
def test_a_recipe_gives_the_designs_own_results(name, method):
    with quietly():
        built = declared(name).poststratify("flag", {0: 3000, 1: 2500})
        if name != "replicated":
            built = built.replicate(method, **({"replicates": 20} if method == "bootstrap" else {}))
        rows, recipe = through_csv(built.to_frame()), json.loads(json.dumps(built.recipe))
    read, by = rows.survey.replicated(**recipe), "industry" if "industry" in rows else "kind"
    with quietly():
        same(read.total("y"), built.total("y"), 1e-7)
        same(read.quantile("x"), built.quantile("x"), 1e-7)
        close(read.mean("y", by=by)["se"], built.mean("y", by=by)["se"], 1e-7)


def test_the_hybrids_columns_are_not_taken_for_a_bootstrap(design):
    with pytest.warns(tp.SurveyWarning, match="recipe"):
        replicated(design.replicate("hybrid").to_frame(), method="bootstrap", k=None)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_r_text_runs_in_r_and_a_name_stays_text(sample, frame, tmp_path):
    name = "w\"]]); stop('`\\ é"
    designs = [
        pps(sample.rename(columns={"weight": name}), frame, weight=name).replicate("restratified"),
        declared("ordinary").replicate("jackknife", center="replicates"),
    ]
    script = ["if (!requireNamespace('survey', quietly = TRUE)) quit(status = 3)"]
    for place, design in enumerate(designs):
        design.to_frame().to_csv(tmp_path / f"{place}.csv", index=False)
        script += [f"data <- read.csv('{place}.csv', check.names = FALSE)", design.declaration("r")]
        script += ["cat(format(survey::SE(survey::svyratio(~y, ~x, design)), digits = 15), '')"]
    (tmp_path / "read.R").write_text("\n".join(script), "utf-8")
    done = subprocess.run(
        ["Rscript", "read.R"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        env={**os.environ, "LC_ALL": "C.UTF-8"},
    )
    if done.returncode == 3:
        pytest.skip("R's survey package is not installed")
    close(done.stdout.split(), [each.ratio("y", "x")["se"].item() for each in designs])


def test_the_stata_text_carries_the_scale(ordinary, clusters):
    assert "fay(0.3) vce(brr) mse" in ordinary.replicate("fay", k=0.3).declaration("stata")
    built = ordinary.replicate("jackknife")
    close(
        built.declaration("stata").partition("multiplier(")[2].partition(")")[0].split(),
        built.scale,
    )
    with pytest.raises(tp.SurveyError, match="Stata cannot"):
        clusters.assign(**{"w; drop": 1}).survey(weight="w; drop").replicate("fay").declaration(
            "stata"
        )


def test_the_columns_of_one_domain_keep_its_degrees_of_freedom():
    built = tp.example_design().replicate("jackknife").query("region == 'West'")
    read = built.to_frame().survey.replicated(**built.recipe)
    for call in (lambda d: d.total("wages"), lambda d: d.regress("wages ~ employment")):
        close(call(read)[["se", "df"]], call(built)[["se", "df"]])
    assert f"degf <- {built.mean('wages')['df'].item():g}" in built.declaration("r")
