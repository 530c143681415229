"""Time this package beside svy and, if it is installed, R's survey, and check that they agree.

python tests/benchmarks/peers.py [--write] [--without-r]. It needs `pip install svy`.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import svy
from report import peak_bytes, publish, timed

import pandas_twophase  # noqa: F401

Y = ["y1", "y2", "y3", "y4", "y5"]
STEPS = {
    "declare": "Declare, and build the replicate columns",
    "totals": "Five totals",
    "means": "Five means by 50 domains",
    "median": "A median with its replicate error",
}


def survey(rows=1_000_000, domains=50):
    generator = np.random.default_rng(1)
    columns = {
        "stratum": generator.integers(79, size=rows),
        "psu": generator.integers(2, size=rows),
        "domain": generator.integers(domains, size=rows),
        "weight": generator.uniform(50, 150, rows),
    }
    return pd.DataFrame({**columns, **{y: generator.lognormal(3, 0.5, rows) for y in Y}})


def fay(data):
    return data.survey(strata="stratum", psu="psu", weight="weight").replicate("fay")


def our_steps(design):
    return {
        "totals": lambda: design.total(Y),
        "means": lambda: design.mean(Y, by="domain"),
        "median": lambda: design.quantile("y1", 0.5),
    }


def svy_steps(sample):
    options = {"method": "replication", "variance_center": "estimate"}
    return {
        "totals": lambda: sample.estimation.total(Y, **options),
        "means": lambda: sample.estimation.mean(Y, by="domain", **options),
        "median": lambda: sample.estimation.median("y1", **options),
    }


def svy_table(result):
    table = result.to_polars().to_pandas().rename(columns={"est": "estimate"})
    return (
        table.astype({"domain": int}).sort_values(["domain", "y"]) if "domain" in table else table
    )


def run_r(data):
    if "--without-r" in sys.argv or not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "survey.csv", index=False)
        script = Path(__file__).with_name("peers.R")
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True)
    if done.returncode:
        print("R did not run:", done.stderr)
    lines = [line.split() for line in done.stdout.splitlines()]
    return {step: (float(seconds), np.array(se, float)) for step, seconds, *se in lines}


def main():
    data = survey()
    table = polars.from_pandas(data)

    def svy_declare():
        sample = svy.Sample(table, svy.Design(stratum="stratum", psu="psu", wgt="weight"))
        return sample.weighting.create_brr_wgts(fay_coef=0.5)

    seconds, published = timed(lambda: fay(data).to_frame())
    theirs, sample = timed(svy_declare, 2)
    times, design, r = {"declare": (seconds, theirs)}, fay(data), run_r(data)
    # Each package has its own Hadamard matrix. That matters little for means, and not for totals.
    for step, tolerance in {"totals": 1e-9, "means": 0.02, "median": 0.25}.items():
        (seconds, ours), (theirs, other) = (
            timed(s[step]) for s in (our_steps(design), svy_steps(sample))
        )
        times[step] = seconds, theirs
        np.testing.assert_allclose(ours["estimate"], svy_table(other)["estimate"], 1e-6)
        for se in [svy_table(other)["se"], *r.get(step, [])[1:]]:
            np.testing.assert_allclose(ours["se"], se, tolerance)
    rows = [
        [title, f"{r[step][0]:.1f}" if step in r else "–", f"{times[step][1]:.2f}"]
        + [f"{times[step][0]:.3f}", f"{times[step][1] / times[step][0]:.1f} ×"]
        for step, title in STEPS.items()
    ]
    header = ["Step", "R survey", f"svy {svy.__version__}", "Ours", "Our speed over svy's"]
    publish("performance.md", "peers", header, rows)

    del sample
    weights = svy.RepWeights(method="brr", prefix="rep_", n_reps=80, fay_coef=0.5)
    sample = svy.Sample(polars.from_pandas(published), svy.Design(wgt="weight", rep_wgts=weights))

    def read():
        return published.survey.replicated(
            weight="weight", replicates=r"rep_\d+", method="fay", k=0.5
        )

    rows, columns = [], read()
    for step, work in our_steps(columns).items():
        (seconds, ours), (theirs, other) = timed(work), timed(svy_steps(sample)[step])
        np.testing.assert_allclose(
            ours["se"], svy_table(other)["se"], 0.01 if step == "median" else 1e-8
        )
        peak = peak_bytes(lambda step=step: our_steps(read())[step]())
        rows.append([STEPS[step], f"{theirs:.2f}", f"{seconds:.3f}", f"{peak / 1e6:.0f} MB"])
    publish("performance.md", "published", ["Step", "svy", "Ours", "Our peak memory"], rows)


if __name__ == "__main__":
    main()
