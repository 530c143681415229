"""Reading the controls of `calibrate`, and their totals."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from ..aliases import DistanceName
from ..arrays import Codes, Floats, adder, as_dense, crossed, emptied, per_group
from ..errors import SurveyError, choice, listing
from ..inputs.columns import Labels, combine
from ..inputs.domains import without_empty_rows
from ..inputs.factors import Categories, Value
from ..inputs.formula import Formula
from ..inputs.table import Table
from ..inputs.terms import Terms
from ..replicates.psu_factors import FactorReplicates
from ..replicates.replicate_weights import ReplicateWeights
from ..resources import blocks, reserve
from .algebra import weighted_products
from .calibration import Calibration, Distance
from .chain import Targets, WeightingStep, describe_call

_COLLINEAR = 1e-11  # a smaller eigenvalue of the controls' correlations is taken to be zero
_INVOLVED = 1e-5  # a control with a larger entry in such an eigenvector is named as collinear


def names_first_phase(totals: Any) -> bool:
    """Tell whether the user wrote "first_phase" in place of some totals."""
    return isinstance(totals, str) and totals == "first_phase"


@dataclass(frozen=True, eq=False)
class FirstPhase:
    """All the rows of the first phase, whether or not the second phase took them.

    A calibration's target T = Σ w₁ x may be a sum over them, and then has a sampling error too.
    With β as in linearisation.py, a calibrated estimate has the error of

        Σ_second phase (z − w x′ β)  +  Σ_first phase w₁ x′ β.

    The second sum matters only through the total of each first-phase PSU, so those totals are all
    that a step keeps of the first phase. A replicate estimates T again from them.
    """

    table: Table
    weights: Floats  # w₁
    psu: Codes  # of each row
    psus: int  # the number of PSUs

    def targets(self, runs: Iterable[Any]) -> Targets:
        """Estimate the totals of a rows × controls matrix, which is given in runs of rows."""
        add, start, sums = adder(self.psu, self.psus, self.weights), 0, []
        for run in runs:
            sums.append(add[:, start : start + run.shape[0]] @ sparse.csr_array(run))
            start += run.shape[0]
        by_psu = sparse.csr_array(sum(sums))
        return Targets((np.ones(self.psus) @ by_psu)[None], first_phase=by_psu)


def in_replicates(step: WeightingStep, first: ReplicateWeights | None) -> WeightingStep:
    """Give a step whose targets follow the `first` phase's replicates, if they come from it."""
    targets = step.targets
    if targets is None or targets.first_phase is None:
        return step
    assert isinstance(first, FactorReplicates)  # whose units are the first phase's PSUs
    full, loadings = targets.lines, first.contrasts @ targets.first_phase

    def replicated(block: slice) -> Floats:
        totals = full + as_dense(first.pattern(block) @ loadings)
        return np.where(emptied(totals, full), 0, totals).T

    step = copy.copy(step)
    step.targets = replace(targets, replicated=replicated)
    return step


def read_distance(name: Any, bounds: Any) -> Distance:
    """Check the `distance` and `bounds` arguments, and give their `Distance`."""
    choice("distance", name, get_args(DistanceName))
    if bounds is None and name != "logit":
        return Distance(name)
    try:
        low, high = (
            edge if value is None else float(value)
            for value, edge in zip(bounds, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high or (name == "logit" and not -np.inf < low < 1 < high < np.inf):
        around = ", one on either side of 1," if name == "logit" else ""
        raise SurveyError(
            f"For distance={name!r}, bounds= must be the lowest and the highest factor{around} "
            f"such as (0.5, 2), not {bounds!r}."
        )
    return Distance(name, low, high)


def read_calibration(
    table: Table, weights: Floats, *, text: Any, totals: Any, distance: Any, bounds: Any
) -> Calibration:
    """Build the step of `calibrate` from a formula, and totals, a population or a first phase."""
    formula, population = Formula(text, table), None
    if formula.has_outcome:
        raise SurveyError(
            f"calibrate() takes a right-hand side, such as 'C(region) + size', not {text!r}."
        )
    if isinstance(totals, pd.DataFrame):
        population = Table.read(totals, "population", keep=False)
    elif isinstance(totals, FirstPhase):
        population = totals.table
    terms = Terms.portable(formula, population or table)
    if population is None:
        targets = Targets(_term_totals(terms.names, totals)[None])
    else:
        terms.check_row_by_row()
        runs = _in_runs(terms, terms.read(population), population)
        if isinstance(totals, FirstPhase):
            targets = totals.targets(runs)
        else:
            targets = Targets(np.sum([each.sum(axis=0) for each in runs], axis=0)[None])

    cell, matrix, classified = read_controls(terms, table, weights)
    named = "first_phase" if isinstance(totals, FirstPhase) else None
    return Calibration(
        title=describe_call("calibrate", text, totals=named, distance=distance, bounds=bounds),
        cell=cell,
        matrix=matrix,
        targets=targets,
        names=terms.names,
        classified=classified,
        distance=read_distance(distance, bounds),
    )


def read_controls(
    terms: Terms, table: Table, weights: Floats
) -> tuple[Codes, Any, list[tuple[str, Labels]]]:
    """Give each row's cell, the cells × terms matrix, and the classes that the terms mark."""
    values = terms.read(table)
    cell, rows = np.arange(len(table)), None
    if all(isinstance(value, Categories) for value in values):  # then rows of a cell are alike
        labels = [cast(Categories, value).labels for value in values]
        cell = crossed(
            [
                (np.zeros(len(table), np.intp), 1),
                *((each.codes + 1, each.count + 1) for each in labels),
            ]
        )[0]
        rows = per_group(np.arange(len(table)), cell, int(cell.max()) + 1)
    matrix = _stacked(_in_runs(terms, values, table, rows), (int(cell.max()) + 1, len(terms.names)))
    _check_independent(weighted_products(matrix, np.bincount(cell, np.abs(weights))), terms.names)
    return cell, matrix, _classes_of(terms, values)


def _classes_of(terms: Terms, values: list[Value]) -> list[tuple[str, Labels]]:
    """List the classes that each term defines, by crossing its categorical variables.

    A numeric variable that is zero in some rows counts as binary: zero, or other than zero.
    """
    labels = {}
    for factor, value in zip(terms.factors, values, strict=True):
        if isinstance(value, Categories):
            labels[factor.code] = value.labels
        elif not (marked := value.any(axis=1)).all():
            labels[factor.code] = Labels(np.asarray(marked, np.intp), [0, "other than 0"])
    crossings = (
        [f.name() for f in term.factors if f.name() in labels] for term in terms.info.terms
    )
    return [
        (f"{':'.join(codes)!r} level", combine([labels[code] for code in codes]))
        for codes in dict.fromkeys(map(tuple, crossings))
        if codes
    ]


def _in_runs(
    terms: Terms, values: list[Value], table: Table, rows: Codes | None = None
) -> Iterator[Floats]:
    """Yield the model matrix a block of rows at a time, to limit the memory that it takes."""
    for run in blocks(len(table if rows is None else rows), max(len(terms.names) // 4, 1)):
        yield terms.matrix(values, table, run if rows is None else rows[run])


def _stacked(runs: Iterator[Floats], shape: tuple[int, int]) -> Any:
    """Join runs of a model matrix. One that is mostly indicators is held sparse."""
    first = next(runs)
    if np.count_nonzero(first) < first.size / 4:
        return sparse.csr_array(
            sparse.vstack([sparse.csr_array(each) for each in itertools.chain([first], runs)])
        )
    reserve("The controls", *shape, "Use fewer controls.")
    matrix, start = np.empty(shape), 0
    for each in itertools.chain([first], runs):
        matrix[start : start + len(each)] = each
        start += len(each)
    return matrix


def _term_totals(names: list[str], totals: Any) -> Floats:
    """Give the user's totals in the order of the terms. Spaces in their names are ignored."""
    if not isinstance(totals, Mapping | pd.Series):
        raise SurveyError(
            f"totals= must map each of {listing(names, most=12)} to its total, or be a DataFrame "
            "of the population. On a two_phase() design it may also be 'first_phase'."
        )
    unused = {
        str(name).replace(" ", ""): (name, value) for name, value in without_empty_rows(totals)
    }
    matched = {name: unused.pop(name.replace(" ", ""), None) for name in names}
    lacking = [name for name, entry in matched.items() if entry is None]
    if lacking or unused:
        faults = [f"lacks {listing(lacking)}"] if lacking else []
        faults += (
            [f"has {listing(name for name, _ in unused.values())}, which the sample's terms do not"]
            if unused
            else []
        )
        raise SurveyError(
            f"totals= {' and '.join(faults)}. Give one total for each of "
            f"{listing(names, most=12)}, where 'Intercept' is the population's count, or pass a "
            "DataFrame of the population."
        )
    values = [entry[1] for entry in matched.values() if entry is not None]
    return Table(pd.DataFrame({"totals": values}, index=names), "call").complete("totals")


def _check_independent(products: Any, names: list[str]) -> None:
    """Refuse controls that are all zero or collinear. `products` is Σ w x x′."""
    products = as_dense(products)
    if (absent := np.diagonal(products) == 0).any():
        raise SurveyError(
            f"The controls {listing(np.array(names)[absent])} are zero in every row that has "
            "weight. Merge each such level with a sampled one."
        )
    root = np.sqrt(np.diagonal(products))
    values, vectors = np.linalg.eigh(products / np.outer(root, root))
    if (involved := (np.abs(vectors[:, values < _COLLINEAR]) > _INVOLVED).any(axis=1)).any():
        raise SurveyError(
            f"The controls {listing(np.array(names)[involved], most=10)} are collinear in the "
            "sample. Leave one of them out, or merge sparse levels."
        )
