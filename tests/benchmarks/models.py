"""Time models, tables and published columns beside svy, each warm and in a process of its own.

python tests/benchmarks/models.py [--write] [--ours] [step ...]. It needs `pip install svy`.
"""

import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
from report import publish, timed

import pandas_twophase  # noqa: F401

X = [f"x{place}" for place in range(9)]
TERMS = " + ".join(X)
STEPS = {
    "linear": "Linear model, Taylor",
    "logistic": "Logistic model, Taylor",
    "linear_fay": "Linear model, Fay",
    "logistic_fay": "Logistic model, Fay",
    "published": "One mean by domain, published columns",
    "published_anew": "The same, by other domains in each call",
    "count": "Counts by domain, Taylor",
    "crosstab": "A 5 × 4 table, Taylor",
    "chisq": "Its test of independence",
    "calibrate": "Calibrating to 10 controls, and a total under Fay",
}


def survey(rows=300_000):
    generator = np.random.default_rng(1)
    sizes = {"stratum": 79, "psu": 2, "domain": 50, "a": 5, "b": 4}
    data = pd.DataFrame({name: generator.integers(size, size=rows) for name, size in sizes.items()})
    data[X] = generator.normal(size=(rows, len(X)))
    y = data[X].to_numpy() @ np.linspace(0.1, 0.5, len(X)) + generator.logistic(size=rows)
    data["other"] = (data["domain"] + 1) % 50
    return data.assign(weight=generator.uniform(50, 150, rows), y=y, z=(y > 0) * 1.0, one=1.0)


def controls(data):
    return {"one": 1.02 * data["weight"].sum(), **dict.fromkeys(X, 1e4)}


def domains(step):
    """A design remembers its latest domains, so the second case keeps changing them."""
    return itertools.cycle(["domain"] if step == "published" else ["domain", "other"])


def ours(step, data):
    design = data.survey(strata="stratum", psu="psu", weight="weight")
    fay = design.replicate("fay")
    if step.startswith("published"):
        by = domains(step)
        read = fay.to_frame().survey.replicated(**fay.recipe)
        return lambda: read.mean("y", by=next(by))
    return {
        "linear": lambda: design.regress(f"y ~ {TERMS}"),
        "logistic": lambda: design.regress(f"z ~ {TERMS}", "binomial"),
        "linear_fay": lambda: fay.regress(f"y ~ {TERMS}"),
        "logistic_fay": lambda: fay.regress(f"z ~ {TERMS}", "binomial"),
        "count": lambda: design.count(by="domain"),
        "crosstab": lambda: design.crosstab("a", "b", "all"),
        "chisq": lambda: design.chisq("a", "b"),
        "calibrate": lambda: fay.calibrate(f"0 + one + {TERMS}", controls(data)).total("y"),
    }[step]


def theirs(step, data):
    import polars
    import svy

    sample = svy.Sample(
        polars.from_pandas(data), svy.Design(stratum="stratum", psu="psu", wgt="weight")
    )
    replication = {"method": "replication"}
    if step.startswith("published"):
        by = domains(step)
        columns = (
            data.survey(strata="stratum", psu="psu", weight="weight").replicate("fay").to_frame()
        )
        weights = svy.RepWeights(method="brr", prefix="rep_", n_reps=80, fay_coef=0.5)
        read = svy.Sample(polars.from_pandas(columns), svy.Design(wgt="weight", rep_wgts=weights))
        return lambda: read.estimation.mean(
            "y", by=next(by), variance_center="estimate", **replication
        )
    fay = (
        sample.weighting.create_brr_wgts(fay_coef=0.5)
        if step.endswith(("fay", "calibrate"))
        else None
    )
    return {
        "linear": lambda: sample.glm.fit("y", x=X),
        "logistic": lambda: sample.glm.fit("z", x=X, family="binomial"),
        "linear_fay": lambda: fay.glm.fit("y", x=X, **replication),
        "logistic_fay": lambda: fay.glm.fit("z", x=X, family="binomial", **replication),
        "count": lambda: sample.estimation.total("one", by="domain"),
        "crosstab": lambda: sample.categorical.tabulate("a", "b"),  # which also gives the test
        "chisq": lambda: sample.categorical.tabulate("a", "b"),
        "calibrate": lambda: fay.weighting.calibrate(controls=controls(data)).estimation.total(
            "y", **replication
        ),
    }[step]


def in_a_fresh_process(library, step):
    command = [sys.executable, __file__, "--time", library, step]
    return float(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout)


def main():
    if "--time" in sys.argv:
        work = {"ours": ours, "svy": theirs}[sys.argv[2]](sys.argv[3], survey())
        print(timed(work, 2 if timed(work, 1)[0] > 1 else 7)[0])
        return
    rows = []
    for step in [each for each in sys.argv if each in STEPS] or STEPS:
        # The libraries take turns, so that a busy spell of the machine slows both.
        seconds, other = np.inf, np.nan
        for _ in range(1 if step.endswith(("fay", "calibrate")) else 3):
            seconds = min(seconds, in_a_fresh_process("ours", step))
            if "--ours" not in sys.argv:
                other = np.fmin(other, in_a_fresh_process("svy", step))
        rows.append([STEPS[step], f"{other:.3f}", f"{seconds:.3f}", f"{other / seconds:.1f} ×"])
    publish("performance.md", "models", ["Step", "svy", "Ours", "Our speed over svy's"], rows)


if __name__ == "__main__":
    main()
