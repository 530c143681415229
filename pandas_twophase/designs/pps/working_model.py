"""The working model, (11) of Wang, Dorfman and Ernst, fitted by least squares in each industry.

For a domain that the frame knows, the model is fitted to each industry's whole sample and its
fitted values are summed over the frame's units in the domain. This rule extends the paper's (19).
Any other domain follows the indicator rule: its outcome is y inside the domain and zero outside.

`WorkingModels`, at the end of the file, builds a design's models and keeps them for later calls.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import SLIGHT, Codes, Flags, Floats, divide, group_sums, independent_columns, members
from ...errors import SurveyError, listing, warn
from ...inputs.formula import Formula, quadratic, working_formula
from ...inputs.table import Table
from ...inputs.terms import Terms
from ...resources import remembered
from ...statistics.statistic import Summand
from ...variance.influence_values import InfluenceValues
from ..sampling_design import CallContext
from .area_ratios import AreaRatios, NetInfluence
from .frame import Frame, FrameModel
from .frame_domains import FrameDomains, PpsDomains
from .frame_layout import FrameColumns, PsuSums
from .reading import PpsReading
from .sample import PpsSample

# A relative gap in the frame's sums above this is more than a stored summary's rounding.
_UNEXPLAINED = 1e-6


@dataclass(frozen=True, eq=False)
class Fitted:
    """The least-squares fit to k outcomes. The outcomes and residuals are units × k."""

    fit: Fit
    outcomes: Floats
    coefficients: Floats  # industries × terms × k
    residuals: Floats

    @cached_property
    def industries(self) -> Flags:
        """A mask of the industries in which any outcome is nonzero."""
        return self.fit.sample.by_industry((self.outcomes != 0).sum(axis=1)) > 0

    @cached_property
    def error_variance(self) -> Floats:
        """σ̂² = RSS / (n_j − rank), industries × k."""
        squares = self.fit.sample.by_industry(self.residuals**2)
        return divide(squares, self.fit.residual_df[:, None], 0)


class Fit:
    """Least squares in every industry, factorised once and then applied to any outcome.

    The row weights are `scale`². `penalty` is an optional matrix of ridge penalties, as
    industries × terms × terms. The fit adds γ′ penalty γ to the sum of squares, where γ is the
    difference between the coefficients and those of a fit proportional to 1 / `scale`.
    """

    def __init__(
        self, sample: PpsSample, matrix: Floats, scale: Floats, penalty: Floats | None = None
    ) -> None:
        self.sample, self.scale = sample, scale[:, None]
        (rows, terms), count = matrix.shape, len(sample.industries)
        self.basis = np.zeros((rows, terms))
        self.transform = np.zeros((count, terms, terms))  # from the basis to the terms
        self.rank = np.zeros(count, dtype=np.intp)
        self._aliases = np.zeros((count, terms, terms))  # combinations that are zero in the sample
        for industry, units in enumerate(members(sample.industry, count)):
            if len(units):
                scaled = matrix[units] * self.scale[units]
                kept, basis, transform = independent_columns(scaled)
                self.rank[industry] = len(kept)
                self.basis[units, : len(kept)] = basis
                self.transform[industry, kept, : len(kept)] = transform
                if len(kept) < terms:
                    dropped = np.delete(np.arange(terms), kept)
                    self._aliases[industry, dropped, dropped] = 1
                    solved = transform @ (basis.T @ scaled[:, dropped])
                    self._aliases[industry, kept[:, None], dropped] = -solved
        if penalty is not None:
            self._penalise(penalty)
        places = sample.industry[:, None] * terms + np.arange(terms)
        self._expand = sparse.csr_array(
            (self.basis.ravel(), places.ravel(), terms * np.arange(rows + 1)), (rows, count * terms)
        )
        self._project = self._expand.T
        self._latest: Fitted | None = None

    def _penalise(self, penalty: Floats) -> None:
        """Make the basis orthonormal under the squares and the penalty together."""
        level = self.sample.by_industry(self.basis)
        level = divide(level, np.linalg.norm(level, axis=1, keepdims=True), 0)
        departure = self.transform - self.transform @ level[:, :, None] * level[:, None, :]
        values, vectors = np.linalg.eigh(departure.transpose(0, 2, 1) @ penalty @ departure)
        shrink = vectors / np.sqrt(1 + np.maximum(values, 0))[:, None, :]
        self.basis = np.einsum("ij,ijk->ik", self.basis, shrink[self.sample.industry])
        self.transform = self.transform @ shrink

    @cached_property
    def leverage(self) -> Floats:
        """Each unit's h, the diagonal of the hat matrix."""
        return np.einsum("ij,ij->i", self.basis, self.basis)

    @property
    def residual_df(self) -> Floats:
        return self.sample.sampled - self.rank

    def solve(self, outcomes: Floats) -> Fitted:
        """Fit the model to units × k outcomes."""
        known = self._latest  # the totals of all the frame's domains share one fit
        if known is not None and np.array_equal(known.outcomes, outcomes):
            return known
        projected = self._project @ (outcomes * self.scale)
        coefficients = self.transform @ projected.reshape(len(self.rank), -1, outcomes.shape[1])
        residuals = outcomes - self._expand @ projected / self.scale
        fitted = Fitted(self, outcomes, coefficients, residuals)
        self._latest = fitted if outcomes.shape[1] == 1 else None
        return fitted

    def spread_back(self, loadings: Floats) -> Floats:
        """Give the rows × k weights δ for which δ′ y is `loadings` applied to y's coefficients."""
        back = self.transform.transpose(0, 2, 1) @ loadings
        return self.scale * (self._expand @ back.reshape(-1, loadings.shape[-1]))

    def noise_in(self, products: Floats) -> Floats:
        """Give what one unit of each row's error variance adds to the expectation of β̂′ G β̂.

        The amount is P′ G P, where P is the row's effect on β̂. `products` holds each industry's G.
        """
        turned = (self.transform.transpose(0, 2, 1) @ products @ self.transform).reshape(
            -1, self.basis.shape[1]
        )
        return np.einsum("ij,ij->i", self._expand @ turned, self.basis) * self.scale[:, 0] ** 2

    @cached_property
    def _area_rows(self) -> Floats:
        """Each row of the basis, times the inverse of its industry's products outside its area."""
        cell, area, _ = self.sample.cells
        terms = self.basis.shape[1]
        outer = (self.basis[:, :, None] * self.basis[:, None, :]).reshape(len(cell), -1)
        rest = np.eye(terms) - group_sums(outer, cell, len(area)).reshape(-1, terms, terms)
        values, vectors = np.linalg.eigh(rest)
        # A direction that only this area informs cannot be refitted, and keeps the whole fit.
        inverse = (
            vectors
            * np.where(values > SLIGHT, divide(1, values, 0), 0)[:, None, :]
            @ vectors.transpose(0, 2, 1)
        )
        return np.einsum("ij,ijk->ik", self.basis, inverse[cell])

    def without_area(self, residuals: Floats) -> Floats:
        """Give each row's residual from the fit that leaves out its whole area."""
        cell, area, _ = self.sample.cells
        result = residuals.copy()
        for term, refit in zip(self.basis.T, self._area_rows.T, strict=True):
            pulled = group_sums(term[:, None] * self.scale * residuals, cell, len(area))
            result += refit[:, None] / self.scale * pulled[cell]
        return result

    def check(self, used: Flags, first_phase: PsuSums | None = None) -> None:
        """Refuse an industry that is too small, and warn where the frame goes beyond the sample."""
        sample = self.sample
        used = used & (sample.sampled > 0) & (first_phase is None or first_phase.expanded_count > 0)
        if (small := used & (self.residual_df < 1)).any():
            raise SurveyError(
                f"There are too few sampled units ({listing(sample.sampled[small])}) in industry "
                f"{sample.name_industries(small)} for a formula of {self.basis.shape[1]} terms. "
                "Use a simpler formula=, or merge similar industries."
            )
        if first_phase is not None and self._aliases.any():
            products = first_phase.totals[:, :, None] * self._aliases
            beyond = np.abs(products.sum(axis=1)) > _UNEXPLAINED * np.abs(products).sum(axis=1)
            if (beyond := used & beyond.any(axis=1)).any():
                warn(
                    f"In industry {sample.name_industries(beyond)} the sample cannot fit every "
                    "term that the frame needs, as when a level was not sampled. Those terms are "
                    "left out there. Consider a simpler formula=."
                )


@dataclass(frozen=True, eq=False)
class Subpopulation:
    """A part of the frame to sum fitted values over, and the outcome to fit."""

    outcome: Floats  # units × k
    inside: Flags  # the sampled units that lie in this part, units × 1
    first_phase: PsuSums


@dataclass(frozen=True, eq=False)
class ModelledTotals:
    """A run of estimates, each as a total of influence values over disjoint subpopulations."""

    z: Floats  # the weighted influence values, units × k
    involved: Flags  # industries × k
    subpopulations: list[Subpopulation]
    # These are the same subpopulations with each region's own ratio to size taken out. The ratio
    # would otherwise look like a PSU effect.
    net_of_area_ratios: list[Subpopulation] | None = None
    net: NetInfluence | None = None  # the result of taking those ratios out
    # This function takes those ratios out of weighted residuals. It is set where the model is
    # fitted across the regions.
    remove_area_ratios: Callable[[Floats], NetInfluence] | None = None


class ModelMatrix:
    """The sample's model matrix, with the paper's fit and the robust one."""

    def __init__(
        self,
        sample: PpsSample,
        matrix: Floats,
        names: list[str],
        sums: Callable[[], PsuSums] | None = None,
    ) -> None:
        self.sample, self.matrix, self.names, self._sums = sample, matrix, names, sums

    @property
    def overall(self) -> PsuSums:
        """The sums of the same terms over the whole frame."""
        assert self._sums is not None
        return self._sums()

    @cached_property
    def ordinary(self) -> Fit:
        """The paper's fit, by ordinary least squares."""
        return Fit(self.sample, self.matrix, np.ones(len(self.matrix)))

    @cached_property
    def by_size(self) -> Fit:
        """The robust method's fit, by penalised least squares with weights of 1 / size².

        The weights stop the largest units from deciding the fit to the small ones. The frame may
        reach far beyond the sample, where a curve's error would swamp B̂. So the penalty pulls the
        fit towards a plain ratio to size wherever the fit's error rivals the estimate's own.
        """
        sample, frame = self.sample, self.overall
        second_phase = sample.by_industry((sample.weights * sample.size) ** 2)[:, None, None]
        return Fit(
            sample, self.matrix, 1 / sample.size, divide(frame.products(frame), second_phase, 0)
        )

    def degrees_of_freedom(self, involved: Flags) -> Floats:
        """Count the sampled units of the industries involved, less the model's rank."""
        return self.sample.sampled @ involved - (self.ordinary.rank[:, None] * involved).max(axis=0)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The working model with the frame's sums.

    `in_frame` finds the estimates' domains in the frame, and gives None where the indicator rule
    applies.
    """

    matrix: ModelMatrix
    in_frame: Callable[[InfluenceValues], FrameDomains | None]
    ratios: AreaRatios

    def totals(self, influence: InfluenceValues) -> Iterator[ModelledTotals]:
        """Yield the estimates in runs, or one at a time if the frame knows their domains."""
        frame_domains = self.in_frame(influence)
        for run, weighted, involved in self.matrix.sample.unit_influence(influence):
            if frame_domains is None:
                yield self._by_indicator(influence, run, weighted, involved)
            else:
                by_estimate = weighted.T.copy()[:, :, None]
                for place, parts in enumerate(self._in_frame(influence, run, frame_domains)):
                    totals = ModelledTotals(by_estimate[place], involved[:, [place]], parts)
                    if self.ratios.has_regions(influence):
                        single = slice(run.start + place, run.start + place + 1)
                        remove = partial(self.ratios.remove, influence=influence, run=single)
                        totals = replace(totals, remove_area_ratios=remove)
                    yield totals

    def _by_indicator(
        self, influence: InfluenceValues, run: slice, weighted: Floats, involved: Flags
    ) -> ModelledTotals:
        """Model the influence values over the whole frame, by the indicator rule."""
        weights = self.matrix.sample.weights[:, None]
        whole = Subpopulation(weighted / weights, np.ones_like(weights, bool), self.matrix.overall)
        if not self.ratios.has_regions(influence):
            return ModelledTotals(weighted, involved, [whole])
        net = self.ratios.remove(weighted, influence, run)
        rest = replace(whole, outcome=net.residuals / weights)
        return ModelledTotals(weighted, involved, [whole], [rest], net)

    def _in_frame(
        self, influence: InfluenceValues, run: slice, frame_domains: FrameDomains
    ) -> Iterator[list[Subpopulation]]:
        """Yield each estimate's subpopulations, whose outcomes add up the terms that reach them."""
        terms = [(term, frame_domains.domain_of(term), term.matrix) for term in influence.terms]
        for estimate in range(run.start, run.stop):
            outcomes: dict[int, Floats] = {}
            for term, domain_of, matrix in terms:
                used = slice(*matrix.indptr[estimate : estimate + 2])
                for domain, coefficient in zip(
                    matrix.indices[used], matrix.data[used], strict=True
                ):
                    values = coefficient * self.matrix.sample.unit_values(
                        term.influence(int(domain))
                    )
                    for part in np.flatnonzero(domain_of == domain).tolist():
                        outcomes[part] = outcomes[part] + values if part in outcomes else values
            yield [
                Subpopulation(
                    outcome=values[:, None],
                    inside=(frame_domains.of_units == part)[:, None],
                    first_phase=frame_domains.first_phase(part),
                )
                for part, values in (outcomes or {0: np.zeros(len(frame_domains.of_units))}).items()
            ]


def fitted_psu_errors(parts: list[Subpopulation], fits: list[Fitted]) -> tuple[Codes, Floats]:
    """Give some PSUs and their √π (μ̂_psu / π − μ̂_area), with μ̂ summed over the subpopulations."""
    pairs = zip(parts, fits, strict=True)
    errors = np.concatenate([part.first_phase.effects(each.coefficients) for part, each in pairs])
    psus = np.concatenate([part.first_phase.psus for part in parts])
    if len(parts) == 1:
        return psus, errors
    psus, places = np.unique(psus, return_inverse=True)
    return psus, group_sums(errors, places, len(psus))


def fit_subpopulations(fit: Fit, parts: list[Subpopulation]) -> list[Fitted]:
    """Fit each subpopulation's outcome, and refuse industries with too few units."""
    fits = [fit.solve(part.outcome) for part in parts]
    for part, fitted in zip(parts, fits, strict=True):
        fit.check(fitted.industries, part.first_phase)
    return fits


class WorkingModels:
    """The working models that a design has been asked for. `text` is its declared formula."""

    def __init__(
        self, reading: PpsReading, names: FrameColumns, frame: Frame | None, text: Any
    ) -> None:
        self._reading, self._names, self._frame, self.text = reading, names, frame, text
        self._matrices: dict[FrameModel, ModelMatrix] = {}
        self._default: FrameModel | None = None
        if text is not None:
            # The frame is summed now, while the user's variables have their present values.
            self.matrix(reading.table).overall  # noqa: B018

    def _formula(self, text: Any, table: Table, assigned: frozenset[Any]) -> Formula:
        """Read a formula, and refuse a column that `assign` set in the sample but not the frame."""
        formula = (
            text if isinstance(text, Formula) else working_formula(text, table, self._names.size)
        )
        if self._frame is not None and (changed := [c for c in formula.columns if c in assigned]):
            raise SurveyError(
                f"The formula names {listing(changed)}, which assign() set in the sample but not "
                "in the frame. Write the transformation in the formula, or add the column to both "
                "before declaring the design."
            )
        return formula

    def _frame_model(self, table: Table, assigned: frozenset[Any], text: Any) -> FrameModel:
        """Give the frame's model for a call's formula, or else for the design's or the default."""
        assert self._frame is not None
        if text is not None:
            return self._frame.model(self._formula(text, table, assigned), table)
        if self._default is None:
            text = self._frame.form.default_formula() if self.text is None else self.text
            self._default = self._frame_model(self._reading.table, frozenset(), text)
        return self._default

    def _evaluate(
        self, terms: Terms, table: Table, sums: Callable[[], PsuSums] | None = None
    ) -> ModelMatrix:
        """Evaluate the terms on the sample, with one row for each unit."""
        matrix = terms.evaluate(self._reading.units.table(table, terms.formula.columns))
        return ModelMatrix(self._reading.sample, matrix, terms.names, sums)

    def _matrix_of(self, model: FrameModel, table: Table) -> ModelMatrix:
        assert self._frame is not None
        build = partial(self._evaluate, model.terms, table, partial(self._frame.overall, model))
        return remembered(self._matrices, model, build)

    def matrix(
        self, table: Table, assigned: frozenset[Any] = frozenset(), text: Any = None
    ) -> ModelMatrix:
        """Give the sample's model matrix, which needs no frame."""
        if self._frame is not None:
            return self._matrix_of(self._frame_model(table, assigned, text), table)
        text = quadratic(self._names.size) if text is None else text
        formula = self._formula(text, table, assigned)
        return self._evaluate(Terms.portable(formula, table), table)

    def working_model(
        self, call: CallContext, domains: PpsDomains, ratios: AreaRatios
    ) -> WorkingModel:
        """Give a call's working model, with the rule for when its domains use the frame."""
        model = self._frame_model(call.table, call.assigned, call.formula)
        modelled = {*self._names.keys, self._names.size, *model.terms.formula.columns}

        def follows_the_model(term: Summand) -> bool:
            # A domain that is chosen by the outcome does not follow the model of the whole.
            rule, reads = domains.rule(term.domains), term.component.reads
            return rule is not None and (rule.columns - modelled).isdisjoint(reads)

        def in_frame(influence: InfluenceValues) -> FrameDomains | None:
            """Find the estimates' domains in the frame, or give None to use the indicator rule."""
            if influence.chain.steps or not all(map(follows_the_model, influence.terms)):
                return None
            sets = list(dict.fromkeys(term.domains for term in influence.terms))
            if not any(each.ranks or each.conditions for each in sets):
                return None
            if not all(term.extends() for term in influence.terms):
                return None
            return domains.in_frame(model, *sets)

        return WorkingModel(self._matrix_of(model, call.table), in_frame, ratios)
