"""Files that come with replicate weights."""

import numpy as np
import pandas as pd
import pytest
import samples
from samples import FIRST_STAGE, close, quietly, ratio, replicated

import pandas_twophase as tp


@pytest.mark.parametrize(
    ("declared", "scale"),
    [
        ({"method": "bhs"}, 1 / 8),
        ({"method": "fay", "k": 0.3}, 1 / (8 * 0.49)),
        ({"method": "jackknife"}, 7 / 8),
        ({"method": "sdr"}, 4 / 8),
        ({"method": "bootstrap"}, 1 / 8),
        ({"scale": 0.37}, 0.37),
        ({"scale": np.arange(8) / 7}, np.arange(8) / 7),
    ],
)
def test_published_scales(clusters, declared, scale):
    factors = np.random.default_rng(0).uniform(-0.2, 2.2, (len(clusters), 8))
    factors[::7, 0] = 0
    columns = pd.DataFrame(factors * clusters[["weight"]].to_numpy()).add_prefix("w")
    with quietly():
        design = clusters.join(columns).survey.replicated(
            weight="weight", replicates=r"w\d", **declared
        )
    changes = [
        ratio(clusters, columns[name]) - ratio(clusters, clusters["weight"]) for name in columns
    ]
    close(design.ratio("y", "x")["variance"], np.sum(scale * np.square(changes)))


def test_judkins_worked_example():
    rows = pd.DataFrame({"y": [0, 1, 1, 0], "x": [0, 2, 3, 0], "weight": 1000})
    signs = np.array([[1, -1, 1, -1], [1, -1, -1, 1]])

    def declared(k, method):
        weights = 1000 * (1 + signs * (1 - k))
        return replicated(rows.assign(rep_1=weights[0], rep_2=weights[1]), method=method, k=k)

    assert round(declared(0.5, "fay").ratio("y", "x")["variance"].item(), 6) == 0.002645
    with pytest.warns(tp.SurveyWarning, match="undefined.*Fay"):
        result = declared(0, "bhs").ratio("y", "x")
    assert result["estimate"].item() == 0.4 and result["se"].isna().all()


def test_doubtful_published_columns_warn(clusters):
    rows = samples.pairs_of(clusters).survey(**FIRST_STAGE).replicate("fay", k=0.3).to_frame()
    replicated(rows, k=0.3)
    with pytest.warns(tp.SurveyWarning, match="k = 0.30, but k = 0.7"):
        replicated(rows, k=0.7)
    factors = rows.filter(like="rep_").div(rows["weight"], axis=0)
    with pytest.warns(tp.SurveyWarning, match="bare factors"):
        replicated(rows.assign(**factors), k=0.3)
    with pytest.warns(tp.SurveyWarning, match="stratified jackknife"):
        stratified = clusters.survey(**FIRST_STAGE).replicate("jackknife").to_frame()
        replicated(stratified, method="jackknife", k=None)
