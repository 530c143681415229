"""Declaring exported replicate columns: for this package, for R and for Stata."""

from __future__ import annotations

import json
import re
import textwrap
from typing import Any

from ..errors import SurveyError, collect_warnings, plain
from ..inference.figures import Reporting
from ..replicates.base import Replicates
from ..replicates.details import write_details
from .export import replicate_names, scale_of
from .state import State


def recipe_of(replicates: Replicates, weight: Any, is_domain: bool) -> dict[str, Any]:
    recipe = replicates.recipe
    found = {
        "weight": plain(weight),
        "replicates": replicate_names(replicates),
        "method": None if recipe.name == "replicates" else recipe.name,
        "scale": scale_of(replicates).tolist(),
        "center": recipe.center,
        "df": float(recipe.degrees_of_freedom or 1),
    }
    details = write_details(replicates, is_domain)
    return {**found, "details": details} if details else found


def exported_freedom(state: State, replicates: Replicates) -> float:
    """Other programs take one count. For a design that was queried, it is that of its domain."""
    freedom = replicates.recipe.degrees_of_freedom
    if state.conditions and replicates.counts_psus:
        domain = state.domains(None, None)
        with collect_warnings():
            inference = next(state.inferences(None, None, Reporting()))
            freedom = inference.errors_of_rows(domain).degrees_of_freedom[0, 0]
    return float(freedom if freedom > 0 else 1)


def in_r(replicates: Replicates, weight: Any, freedom: float) -> str:
    scale, recipe = scale_of(replicates), replicates.recipe
    rscales = f"c({', '.join(map(repr, scale.tolist()))})"
    if scale.nunique() == 1:
        rscales = f"rep({float(scale.iloc[0])!r}, {len(scale)})"
    name = json.dumps(str(weight), ensure_ascii=False)  # R reads JSON's escapes in a string
    lines = [
        "# Read the file with check.names = FALSE, so that the columns keep their names.",
        "design <- survey::svrepdesign(",
        f"  data = data, weights = data[[{name}]],",
        f'  repweights = data[paste0("rep_", seq_len({len(scale)}))], combined.weights = TRUE,',
        f'  type = "other", scale = 1, mse = {str(recipe.center == "estimate").upper()},',
        textwrap.fill(
            f"rscales = {rscales}",
            100,
            initial_indent="  ",
            subsequent_indent="    ",
            break_on_hyphens=False,
        ),
        ")",
        f"design$degf <- {freedom:g}",
    ]
    return "\n".join(lines)


def in_stata(replicates: Replicates, weight: Any, freedom: float) -> str:
    if not re.fullmatch(r"[^\W\d]\w{0,31}", str(weight)):
        raise SurveyError(
            f"Stata cannot have a variable named {weight!r}. Rename the weight to letters, digits "
            "and underscores before declaring the design."
        )
    scale, recipe = scale_of(replicates), replicates.recipe
    columns, k = f"rep_1-rep_{len(scale)}", round(1 - float(scale.sum()) ** -0.5, 14)
    if recipe.name in ("bhs", "fay") and scale.nunique() == 1 and 0 <= k < 1:
        method = f"brrweight({columns}) fay({k!r}) vce(brr)"
    else:  # Stata's jackknife takes any coefficients
        values = scale.tolist()[: 1 if scale.nunique() == 1 else None]
        method = f"jkrweight({columns}, multiplier({' '.join(map(repr, values))})) vce(jackknife)"
    center = " mse" if recipe.center == "estimate" else ""
    return f"svyset [pweight={weight}], {method}{center} dof({max(int(freedom), 1)})"
