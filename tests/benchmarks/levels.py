"""Simulate how often each test rejects a true null hypothesis at the 5% level.

python tests/benchmarks/levels.py [--write] [--runs=N]
"""

import warnings

import numpy as np
import pandas as pd
from corners import KEYS, clustered, outcomes
from frames import COLUMNS
from report import option, publish

import pandas_twophase as tp

RUNS = option("runs", 800)


def with_nulls(data, generator):
    """Add three groups, and two outcomes that are unrelated to them. All share PSU effects."""
    psu = data.assign(psu=pd.factorize(data["psu"])[0])
    group, y, latent = outcomes(generator, psu, 3, 0.3, 1).T
    return data.assign(g=np.digitize(group, [-0.5, 0.4]), y=y + 10, latent=latent)


def p_values(design, method):
    first, second = (("y", "mean", {"where": f"g == {g}"}) for g in (0, 2))
    found = {
        "`mean(versus=)`": design.mean("y", by="g", versus=0, method=method),
        "`derive`, the log of a ratio of means": design.derive(
            lambda a, b: np.log(a / b), a=first, b=second, method=method
        ),
        "`chisq`, 3 × 2": design.chisq("g", "h", method=method),
        "`wald`, linear, 2 columns": design.wald("y ~ C(g)", method=method),
        "`regress`, a logistic coefficient": design.regress("h ~ C(g)", "binomial", method=method),
        "`predict(versus=)`, logistic": design.predict(
            "h ~ C(g)", "binomial", at={"g": [0, 1]}, versus=0, method=method
        ),
    }
    return {name: table["p_value"].iloc[-1] for name, table in found.items()}


def ordinary(generator):
    data = with_nulls(clustered(generator, 30), generator)
    return p_values(data.eval("h = latent > 0.4").survey(**KEYS), "taylor")


def pps(generator):
    """The nulls hold exactly in the frame, which is what a design-based test is about."""
    frame = tp.populations.psu_effects()
    frame = with_nulls(frame.assign(psu=frame.groupby(["area", "psu"]).ngroup()), generator)
    groups = frame.groupby("g")
    frame["y"] += 10 - groups["y"].transform("mean")
    frame["h"] = groups["latent"].rank(pct=True) > 0.65
    summary = frame.survey.summarize_frame(**COLUMNS)
    for _ in range(RUNS):
        sample = frame.survey.draw(**COLUMNS, n=60, seed=generator)
        design = sample.survey(**COLUMNS, weight="weight", frame=summary)
        yield {method: p_values(design, method) for method in ("hybrid_robust", "restratified")}


def main():
    warnings.simplefilter("ignore", tp.SurveyWarning)
    generator = np.random.default_rng(1)
    found = [{"taylor": ordinary(generator), **each} for each in pps(generator)]
    rates = sum(pd.DataFrame(each) < 0.05 for each in found) / RUNS
    rows = [[name, *(f"{rate:.1%}" for rate in row)] for name, row in rates.iterrows()]
    header = ["Test", "Ordinary, `taylor`", "PPS, `hybrid_robust`", "PPS, `restratified`"]
    publish("validation.md", "levels", header, rows)


if __name__ == "__main__":
    main()
