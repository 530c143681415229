"""Writing and reading a recipe's `details`: what replicate columns and their scale cannot show.

The details are a dict of plain Python values, with any of these keys:

    industry_fpc        the counts behind a finite population correction that differs by industry
    self_representing   the contrasts that lie within self-representing PSUs
    first_stage         the number of columns that come before those of later stages
    negative_weights    True if negative weights are intended
    domain              True if the rows are only a part of the sample
"""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import SurveyError, listing, plain, warn
from ..inputs.columns import LabelIndex, combine
from ..inputs.domains import with_missing_level
from ..inputs.table import Table
from .replicate_weights import IndustryFpc, ReplicateRecipe, ReplicateWeights

_KNOWN = {"industry_fpc", "self_representing", "first_stage", "negative_weights", "domain"}


def write_details(replicates: ReplicateWeights, is_domain: bool) -> dict[str, Any]:
    """Give the details to export with some replicates."""
    recipe = replicates.recipe
    details: dict[str, Any] = {}
    if (fpc := recipe.correction) is not None:
        details["industry_fpc"] = {
            "columns": list(map(plain, fpc.columns)),
            "levels": json.loads(json.dumps(list(map(plain, fpc.levels)), default=str)),
            "sampled": fpc.sampled.tolist(),
            "population": fpc.population.tolist(),
        }
    if recipe.self_representing is not None:
        entries = recipe.self_representing.tocoo()
        details["self_representing"] = {
            "between": replicates.clustering.design_contrasts(self_representing=False),
            "within": replicates.clustering.design_contrasts(self_representing=True),
            "contrast": entries.row.tolist(),
            "replicate": entries.col.tolist(),
            "value": entries.data.tolist(),
        }
    if is_domain or recipe.is_domain:
        details["domain"] = True
    if recipe.first_stage:
        details["first_stage"] = recipe.first_stage
    if replicates.weights.min() < 0:
        details["negative_weights"] = True
    return details


def allows_negative(details: Any) -> bool:
    """Tell whether the details say that negative weights are intended."""
    return isinstance(details, dict) and details.get("negative_weights") is True


def read_details(
    details: Any, recipe: ReplicateRecipe, table: Table
) -> tuple[ReplicateRecipe, tuple[float, float] | None]:
    """Give the recipe with the details added, and a pair of counts or None.

    The counts are those of the contrasts between PSUs and within self-representing PSUs.
    """
    counts = None
    try:
        if unknown := set(details) - _KNOWN:
            raise KeyError(*unknown)
        recipe = replace(recipe, is_domain=details.get("domain") is True)
        if "first_stage" in details:
            recipe = replace(recipe, first_stage=int(details["first_stage"]))
        if entry := details.get("self_representing"):
            shape = (max(entry["contrast"]) + 1, len(recipe.scale))
            picker = sparse.csc_array(
                (entry["value"], (entry["contrast"], entry["replicate"])), shape
            )
            recipe, counts = (
                replace(recipe, self_representing=picker),
                (entry["between"], entry["within"]),
            )
        entry = details.get("industry_fpc")
        # Without the industry columns, the overall correction that is in the scale stays in use.
        if entry and all(name in table for name in entry["columns"]):
            recipe = _with_industry_fpc(recipe, entry, table)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise SurveyError(
            f"details= is damaged ({error!r}). Pass it as Design.recipe gave it."
        ) from error
    return recipe, counts


def _with_industry_fpc(
    recipe: ReplicateRecipe, found: dict[str, Any], table: Table
) -> ReplicateRecipe:
    """Replace the overall correction in the scale by the correction for each industry.

    If any row's industry is unknown, warn and keep the overall correction.
    """
    parts = [with_missing_level(table.labels(name)) for name in found["columns"]]
    levels = [tuple(each) if isinstance(each, list) else each for each in found["levels"]]
    key = combine(parts)
    industry = LabelIndex(levels, "the recipe").find(key.levels)[key.codes]
    sampled, population = np.array(found["sampled"]), np.array(found["population"])
    if industry.min() < 0:
        warn(
            f"{np.count_nonzero(industry < 0):,} rows have no {listing(found['columns'])} that the "
            "recipe knows, so every estimate gets the overall finite population correction in "
            "place of its industries' own. Restore those labels if you can."
        )
        return recipe
    fpc = IndustryFpc(industry, sampled, population, found["columns"], levels)
    return replace(recipe, scale=recipe.scale / fpc.overall(), correction=fpc)
