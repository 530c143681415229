"""Show what outliers that most samples miss do to intervals, on the frame of hospitals.

python tests/benchmarks/outliers.py [--write] [--runs=N]
"""

from frames import COLUMNS, hospitals
from report import option, publish

METHODS = ["hybrid_robust", "restratified"]


def main():
    rows = []
    for name, outliers in (("Without the 22", False), ("As published", True)):
        study = {"n": 50, "method": METHODS, "runs": option("runs", 1000), "seed": 1}
        found = hospitals(outliers).survey.simulate(
            "salaries", "employment", **COLUMNS, **study, by="industry", progress=False
        )
        coverage = found.groupby("method")["coverage"]
        rows.append(
            [name, *(f"{coverage.min()[m]:.0%} to {coverage.max()[m]:.0%}" for m in METHODS)]
        )
    publish("validation.md", "outliers", ["Frame", *(f"`{m}`" for m in METHODS)], rows)


if __name__ == "__main__":
    main()
