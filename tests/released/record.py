"""Records what a release promises: signatures, result columns, and a table of each stored format.

Run it once for each release, from the project's root: python tests/released/record.py.
A file that an earlier release wrote is never rewritten, so give new files new names.
"""

import inspect
import json
from pathlib import Path

import samples
from samples import COLUMNS, FIRST_STAGE

import pandas_twophase as tp
from pandas_twophase.plans.pps.frame.stored_model import VERSION

HERE = Path(__file__).parent
OWNERS = {
    "tp": tp,
    "tp.plot": tp.plot,
    "tp.populations": tp.populations,
    "df.survey": tp.SurveyAccessor,
    "design": tp.Design,
}


def public_functions():
    """Yield each public function with its owner's name and its own."""
    for label, owner in OWNERS.items():
        for name, member in inspect.getmembers(owner, inspect.isfunction):
            listed = getattr(owner, "__all__", None)
            if listed is not None:
                public = name in listed
            elif inspect.ismodule(owner):
                public = member.__module__ == owner.__name__ and not name.startswith("_")
            else:
                public = name == "__call__" or not name.startswith("_")
            if public:
                yield label, name, member


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def census():
    return samples.frame().groupby("area", as_index=False)[["size", "y", "x"]].sum()


def tables():
    """Give one table from every call that returns one."""
    frame, design = samples.frame(), samples.declared("pps")
    ordinary = samples.declared("ordinary")
    return {
        "total": design.total("y", by="kind", deff=True),
        "mean": design.mean("y", by="kind", versus="a"),
        "ratio": design.ratio("y", "x"),
        "proportion": ordinary.proportion("flag", deff=True),
        "proportion versus": ordinary.proportion("flag", by="kind", versus="a", deff=True),
        "quantile": ordinary.quantile("y"),
        "regress": ordinary.regress("y ~ x"),
        "estimate": ordinary.estimate(lambda data, w: w @ data["y"], method="fay"),
        "kott_terms": samples.declared("double_expansion").kott_terms("y"),
        "describe": design.describe(),
        "diagnose": design.diagnose("y"),
        "residuals": design.residuals("y"),
        "to_frame": ordinary.replicate("fay").to_frame(),
        "draw": samples.sample(),
        "summarize_frame": frame.survey.summarize_frame(**COLUMNS, by="region"),
        "simulate": frame.survey.simulate("y", **COLUMNS, n=9, runs=2, seed=1, progress=False),
        "collapse": census().survey.collapse(area="area", on="y"),
        "compare_pairings": census().survey.compare_pairings(area="area", on="y"),
        "compare_two_psu": samples.psu_frame().survey.compare_two_psu(
            strata="stratum", psu="psu", size="homes"
        ),
    }


def record():
    with samples.quietly():
        columns = {name: list(table.columns) for name, table in tables().items()}
    signatures = {f"{owner}.{name}": parameters(f) for owner, name, f in public_functions()}
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in signatures.items()]
    (HERE / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in columns.items()]
    (HERE / "columns.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    rows = samples.pairs_of(samples.clusters())[["stratum", "psu", "weight", "y"]]
    built = rows.survey(**FIRST_STAGE).replicate("fay")
    built.to_frame().to_csv(HERE / "replicate_weights_format_1.csv", index=False)
    built.scale.to_csv(HERE / "replicate_scale_format_1.csv")
    pairing = census().survey.collapse(area="area", on=["y", "x"], measure="size")
    pairing.to_csv(HERE / "pairing_format_1.csv", index=False)
    for name, formula in LEARNT.items():
        summary = samples.frame().survey.summarize_frame(**COLUMNS, formula=formula)
        summary.to_csv(HERE / f"summary_{name}_format_{VERSION}.csv.gz", index=False)


# Working models whose terms learn something from the frame, which a summary then has to carry.
LEARNT = {
    "splines": "bs(center(size), df=4) + C(kind)",
    "smooths": "cr(size, df=3, constraints='center') + standardize(x) + cc(x, df=3):flag",
    "tensor": "te(cr(size, df=3), cr(x, df=3), constraints='center')",
}

if __name__ == "__main__":
    record()
