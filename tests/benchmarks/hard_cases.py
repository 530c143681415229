"""Time calls that could grow without bound, each in a process with 4 GB and 60 seconds.

python tests/benchmarks/hard_cases.py [--write] [case ...]
"""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from report import peak_bytes, publish
from scale import COLUMNS, FIRST, census, national_frame, survey

import pandas_twophase as tp


def labelled(rows, **levels):
    generator = np.random.default_rng(4)
    return survey(rows).assign(**{n: generator.integers(k, size=rows) for n, k in levels.items()})


def counts(data, column):
    return 1.05 * data.groupby(column)["weight"].sum() + 50


def text_ids():
    """A domain of 50,000 text ids among 300,000 rows"""
    data = survey(300_000).assign(id=lambda d: "unit " + d.index.astype(str))
    ids = data["id"].iloc[::6].tolist()
    return lambda ids=ids: data.survey(**FIRST).mean("y1", where="id in @ids")


def many_levels():
    """Shares of 5,000 levels on 300,000 rows"""
    design = labelled(300_000, a=5000).survey(**FIRST)
    return lambda: design.proportion("a")


def raking():
    """Taylor means by 50 domains, raked to two margins of 1,000 levels"""
    data = labelled(300_000, a=1000, b=1000)
    margins = {name: counts(data, name) for name in "ab"}
    return lambda: data.survey(**FIRST).rake(margins).mean("y1", by="domain")


def cells():
    """Taylor means by 20,000 cells, poststratified to the same"""
    data = labelled(300_000, a=20_000)
    return lambda: data.survey(**FIRST).poststratify("a", counts(data, "a")).mean("y1", by="a")


def jackknife():
    """Means by 5,000 domains under a jackknife of 100,000 single rows"""
    design = survey(100_000, 5000).survey(weight="weight")
    return lambda: design.replicate("jackknife").mean("y1", by="domain")


def pps_domains(known=True):
    """A hybrid total on 20,000 sampled units, by 1,000 domains that the frame knows"""
    frame = national_frame(1_000_000)
    frame["domain"] = np.random.default_rng(5).integers(1000, size=len(frame))
    sample = frame.survey.draw(**COLUMNS, n=1000, seed=1)
    sample["y"] = sample["employment"] * np.random.default_rng(6).lognormal(0, 0.3, len(sample))
    frame = frame if known else frame.drop(columns="domain")
    return lambda: sample.survey(**COLUMNS, weight="weight", frame=frame).total("y", by="domain")


def pps_indicators():
    """The same by domains that only the sample knows"""
    return pps_domains(known=False)


def pairing():
    """Pairing 6,001 strata with time_limit=1"""
    strata = census(6001, 3)
    return lambda: strata.survey.collapse(area="area", on=[0, 1, 2], measure="size", time_limit=1)


def weighting():
    """A million rows, 80 replicates, nonresponse and 50 controls, and means by 50 domains"""
    data = labelled(1_000_000, a=45).assign(responded=lambda d: d["y5"] > 14)
    design = data.survey(**FIRST).replicate("fay")
    return lambda: (
        design.adjust_nonresponse("responded", by="age")
        .calibrate("C(a) + y1 + y2 + y3 + y4 + weight", data.loc[data.index.repeat(2)[:1_500_000]])
        .mean("y5", by="domain")
    )


def narrow_columns():
    """Means by 50 domains from 160 float32 columns of a million rows, 640 MB"""
    data, generator = survey(1_000_000), np.random.default_rng(7)
    signs = generator.choice(np.float32([0.5, 1.5]), (160, 158))
    unit = (2 * data["stratum"] + data["psu"]).to_numpy()
    weights = signs.take(unit, axis=1) * data["weight"].to_numpy("float32")
    data = pd.concat([data, pd.DataFrame(weights.T, copy=False).add_prefix("r")], axis=1)
    columns = {"weight": "weight", "replicates": r"^r\d+$", "method": "fay", "k": 0.5}
    return lambda: data.survey.replicated(**columns).mean("y1", by="domain")


def refused_model():
    """A model with a term of 40,000 levels"""
    design = labelled(300_000, id=40_000).survey(**FIRST)
    return lambda: design.regress("y1 ~ C(id)")


def refused_shares():
    """Shares of one continuous column by another"""
    design = survey(300_000).survey(**FIRST)
    return lambda: design.proportion("y1", by="y2")


def refused_bootstrap():
    """Ten million bootstrap replicates"""
    design = survey(300_000).survey(**FIRST)
    return lambda: design.replicate("bootstrap", replicates=10_000_000, seed=1).total("y1")


def refused_simulation():
    """A simulation of a billion samples"""
    frame = tp.example_frame()
    return lambda: frame.survey.simulate("wages", **COLUMNS, n=30, runs=10**9, seed=1)


CASES = [
    *(text_ids, many_levels, raking, cells, jackknife, pps_domains, pps_indicators, pairing),
    *(
        weighting,
        narrow_columns,
        refused_model,
        refused_shares,
        refused_bootstrap,
        refused_simulation,
    ),
]


def run(case):
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    warnings.simplefilter("ignore", tp.SurveyWarning)
    work, start = case(), time.perf_counter()
    try:
        work()
    except tp.SurveyError as error:
        assert case.__name__.startswith("refused") and "tp.limits" in str(error), error
        return f"refused in {time.perf_counter() - start:.2f}|–"
    assert not case.__name__.startswith("refused")
    return f"{time.perf_counter() - start:.2f}|{peak_bytes(case()) / 1e6:.0f} MB"


def main():
    named = [case for case in CASES if case.__name__ in sys.argv]
    if "--time" in sys.argv:
        print(run(named[0]))
        return
    rows = []
    for case in named or CASES:
        command = [sys.executable, __file__, "--time", case.__name__]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=60, check=True)
        rows.append([case.__doc__, *done.stdout.strip().split("|")])
    publish("performance.md", "hard cases", ["Task", "Seconds", "Peak memory"], rows)


if __name__ == "__main__":
    main()
