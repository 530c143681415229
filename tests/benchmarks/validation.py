"""Simulate the PPS design's methods on every population, statistic and kind of domain.

python tests/benchmarks/validation.py [--write] [--runs=N]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from report import ROOT, SCHOOLS, option, publish

import pandas_twophase as tp

COLUMNS = {"area": "area", "psu": "psu", "industry": "industry", "size": "employment"}
METHODS = ["bhs", "hybrid", "hybrid_robust", "residual"]
KINDS = {"overall": None, "industry": "industry", "region": "region", "size class": "size_class"}


def populations():
    for number in (1, 2, 3, 4):
        yield f"Paper's {number}", tp.populations.wang(number), 20, "wages"
    yield "PSU effects", tp.populations.psu_effects(), 20, "wages"
    yield "Skewed", tp.populations.skewed_establishments(), 60, "wages"
    yield "Skewed, PSU effects", tp.populations.skewed_establishments(0.15), 60, "wages"
    if SCHOOLS.exists():
        names = {"district": "psu", "school_type": "industry", "enrolment": "employment"}
        frame = pd.read_csv(SCHOOLS).rename(columns=names)
        frame["region"] = (frame["area"] - 1) * 4 // frame["area"].max() + 1
        limits, classes = [0, 400, 900, np.inf], ["small", "medium", "large"]
        frame["size_class"] = pd.cut(frame["employment"], limits, labels=classes)
        for outcome in ["tested", "free_meals", "learners", "score"]:
            yield f"Schools, {outcome}", frame, 60, outcome


def study(task):
    (name, frame, n, y), x, kind = task
    warnings.simplefilter("ignore", tp.SurveyWarning)
    options = {"method": METHODS, "runs": option("runs", 4000), "seed": 2004, "progress": False}
    table = frame.survey.simulate(y, x, **COLUMNS, n=n, by=KINDS[kind], **options)
    front = {
        "population": name,
        "kind": kind,
        "domain": table[KINDS[kind]].astype(str) if KINDS[kind] else "all",
    }
    figures = ["se_ratio", "se_ratio_mc_error", "coverage", "coverage_mc_error", "warned", "runs"]
    return table.assign(**front)[[*front, "statistic", "method", *figures]].round(4)


def shown(rows):
    return f"{rows['se_ratio'].item():.2f}, {rows['coverage'].item():.1%}"


def spread(rows):
    ratio, coverage = rows["se_ratio"], 100 * rows["coverage"]
    return [
        f"{ratio.min():.2f} to {ratio.max():.2f}",
        f"{coverage.min():.1f} to {coverage.max():.1f}%",
    ]


def tables(cells):
    cells["met"] = cells["se_ratio"].between(0.93, 1.10) & cells["coverage"].between(0.93, 0.97)
    totals = cells.query("kind == 'overall' and statistic == 'total'")
    rows = [
        [name, *(shown(own[own["method"] == method]) for method in METHODS)]
        + [f"{own.loc[own['method'] == 'hybrid', 'warned'].item():.0%}"]
        for name, own in totals.groupby("population", sort=False)
    ]
    header = ["Population", *(f"`{method}`" for method in METHODS), "`hybrid` warned"]
    publish("validation.md", "totals", header, rows)

    rows = [
        [kind, f"`{method}`", f"{own['met'].sum()} of {len(own)}", *spread(own)]
        for kind in KINDS
        for method in METHODS[1:]
        for own in [cells[(cells["kind"] == kind) & (cells["method"] == method)]]
    ]
    header = ["Domains", "Method", "Cells within target", "Error ratio", "Coverage"]
    publish("validation.md", "cells", header, rows)

    missed = cells.query("kind in ['overall', 'industry'] and method in @METHODS[2:] and not met")
    rows = [
        [f"`{r.method}`", r.population, r.domain, r.statistic]
        + [f"{r.se_ratio:.3f} ± {r.se_ratio_mc_error:.3f}"]
        + [f"{100 * r.coverage:.1f} ± {r.coverage_mc_error:.1%}"]
        for r in missed.sort_values("method", kind="stable").itertuples()
    ]
    header = ["Method", "Population", "Industry", "Statistic", "Error ratio", "Coverage"]
    publish("validation.md", "misses", header, rows)
    return totals


def main():
    tasks = [
        (each, x, kind) for each in populations() for x in (None, "employment") for kind in KINDS
    ]
    with ProcessPoolExecutor() as executor:
        cells = pd.concat(executor.map(study, tasks), ignore_index=True)
    totals = tables(cells.copy())
    if "--write" in sys.argv:
        cells.to_csv(ROOT / "docs/validation.csv", index=False)
        totals.insert(1, "variable", "total")
        ax = tp.plot.simulation(totals)
        ax.figure.savefig(ROOT / "docs/error-ratios.png", dpi=110)


if __name__ == "__main__":
    main()
