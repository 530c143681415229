"""Read the hybrid's replicate weights into R's svrepdesign, and compare its errors with ours.

python tests/benchmarks/hybrid_in_r.py [--write]. It needs R with the survey package.
"""

import subprocess
import tempfile

import numpy as np
from report import publish

import pandas_twophase as tp

SCRIPT = """
suppressMessages(library(survey))
design <- svrepdesign(
  data = read.csv("weights.csv"), weights = ~weight, repweights = "rep_[0-9]+", type = "other",
  scale = 1, rscales = read.csv("scale.csv")$scale, mse = TRUE
)
cat(format(SE(svytotal(~wages, design)), digits = 15))
"""


def in_r(built):
    with tempfile.TemporaryDirectory() as folder:
        built.to_frame().to_csv(f"{folder}/weights.csv")
        built.scale.to_csv(f"{folder}/scale.csv")
        return float(subprocess.check_output(["Rscript", "-"], input=SCRIPT, cwd=folder, text=True))


def main():
    design, rows = tp.example_design(), []
    hybrid = design.total("wages")["se"].item()
    for count in (None, 80):
        built = design.replicate("hybrid", replicates=count)
        ours, theirs = built.total("wages")["se"].item(), in_r(built)
        np.testing.assert_allclose(theirs, ours if count else hybrid, 1e-9)
        columns = f"{len(built.scale)}, {'random' if count else 'exact'}"
        rows.append([columns, *(f"{se:,.2f}" for se in (hybrid, ours, theirs))])
    publish("validation.md", "in r", ["Columns", "`hybrid`", "From the columns", "In R"], rows)


if __name__ == "__main__":
    main()
