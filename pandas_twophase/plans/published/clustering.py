"""Telling from published columns which rows were drawn together.

The columns do not name the PSUs. But the rows of one PSU rise and fall together from replicate to
replicate, nearly so even after rounding and calibration, while those of two PSUs do not. So a PSU
is taken to be a set of rows whose patterns of factors are alike. A large domain is judged from rows
that are spread evenly through it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...arrays import Codes, Flags, Floats, compress, divide, group_sums, members
from ...memory import Latest, blocks
from ...replicates.clustering import Clustering, DomainRows, Information, warranted_freedom

_ALIKE = 0.8  # the cosine above which two patterns belong to one PSU
_GLANCES, _CLOSE_LOOK = (64, 128), 1024  # rows of a domain
_MET_ONCE = 32  # more PSUs than this are met only once where a domain has about 90 or more
_LEADERS = 128  # rows that all others are compared with at one time
_DRAWS = 24  # rows examined for each unit of a model's leverage


def _unit_length(patterns: Floats) -> Floats:
    return patterns * divide(1, np.sqrt(np.einsum("ij,ij->i", patterns, patterns)), 0)[:, None]


def _spread(rows: Codes, most: int) -> Codes:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(np.intp)]


def _psus(patterns: Floats) -> Codes:
    """Number the sets of alike patterns. Rows that never move make up one set."""
    directions = _unit_length(patterns)
    psu = np.where(directions.any(axis=1), -1, len(patterns))
    while len(rest := np.flatnonzero(psu < 0)):
        leaders = rest[:_LEADERS]
        alike = directions[rest] @ directions[leaders].T > _ALIKE
        found = alike.any(axis=1)
        psu[rest[found]] = leaders[alike[found].argmax(axis=1)]
    return compress(psu, len(patterns) + 1)[0]


@dataclass(frozen=True, eq=False)
class InferredPsus(Clustering):
    weights: Floats
    columns: list[Floats]
    scale: Floats
    counts: tuple[float, float] | None = None  # of contrasts between and within certain PSUs
    kept: Codes | None = None
    _latest_wide: Latest[Flags] = field(default_factory=Latest, init=False)

    @property
    def has_self_representing(self) -> bool:
        return self.counts is not None

    def design_contrasts(self, self_representing: bool) -> float:
        return np.inf if self.counts is None else self.counts[self_representing]

    def on(self, rows: Codes) -> Clustering:
        return replace(self, kept=rows if self.kept is None else self.kept[rows])

    def _patterns(self, rows: Codes) -> Floats:
        """Give √scale × (factor − 1), rows × replicates."""
        rows = rows if self.kept is None else self.kept[rows]
        weights = self.weights[rows]
        shifts = np.array([column[rows] for column in self.columns], dtype=float)
        shifts -= weights
        shifts *= divide(1, weights, 0)
        shifts *= np.sqrt(self.scale)[:, None]
        return shifts.T

    def _looks(self, domains: list[Codes], most: int) -> Iterator[tuple[Codes, Floats]]:
        """Yield some rows of each domain with their patterns. Many domains are read at once."""
        most = min(most, max(map(len, domains), default=0))
        for run in blocks(len(domains), most * len(self.columns)):
            chosen = [_spread(rows, most) for rows in domains[run]]
            ends = np.cumsum([len(rows) for rows in chosen])[:-1]
            yield from zip(
                chosen, np.split(self._patterns(np.concatenate(chosen)), ends), strict=True
            )

    def _move_together(self, rows: Codes) -> bool:
        mean = None
        for run in blocks(len(rows), len(self.columns)):
            directions = _unit_length(self._patterns(rows[run]))
            if mean is None:
                mean = _unit_length(directions.mean(axis=0, keepdims=True))[0]
            if directions.any() and (directions @ mean).min() <= _ALIKE:
                return False
        return True

    def _wide(self, domains: DomainRows) -> Flags:
        """Mark the large domains in which many PSUs are met only once: many more were not met."""
        wide = self._latest_wide.find(domains.codes)
        if wide is not None and len(wide) == domains.count:
            return wide
        rows, wide = members(domains.codes, domains.count), np.zeros(domains.count, dtype=bool)
        large = np.array([len(each) > max(_GLANCES) for each in rows], dtype=bool)
        for seen in _GLANCES:
            undecided = np.flatnonzero(large & ~wide)
            for run in blocks(len(undecided), seen * max(seen, len(self.columns))):
                chosen = np.concatenate([_spread(rows[each], seen) for each in undecided[run]])
                directions = _unit_length(self._patterns(chosen)).astype(np.float32)
                directions = directions.reshape(-1, seen, len(self.columns))
                alike = directions @ directions.transpose(0, 2, 1) > _ALIKE
                wide[undecided[run]] = (alike.sum(axis=2) == 1).sum(axis=1) > _MET_ONCE
        return self._latest_wide.keep(domains.codes, wide)

    def _narrow(self, domains: DomainRows) -> dict[int, Codes]:
        """Give the rows of each domain that may lie in few PSUs."""
        narrow = np.flatnonzero(~self._wide(domains)).tolist()
        rows = members(domains.codes, domains.count) if narrow else []
        return {domain: rows[domain] for domain in narrow}

    def in_one_psu(self, domains: DomainRows) -> Flags:
        rows, found = self._narrow(domains), np.zeros(domains.count, dtype=bool)
        for domain, (_, patterns) in zip(rows, self._looks(list(rows.values()), 8), strict=True):
            directions = _unit_length(patterns)
            # Two patterns that are both near the mean cannot be far from each other.
            if not directions.any() or (directions @ directions.T).min() > 2 * _ALIKE**2 - 1:
                found[domain] = self._move_together(rows[domain])
        return found

    def effective_psus(self, domains: DomainRows) -> Floats:
        looks = self._looks(members(domains.codes, domains.count), _CLOSE_LOOK)
        sums = [np.bincount(_psus(patterns), domains.weights[rows]) for rows, patterns in looks]
        return np.array([divide(each.sum() ** 2, each @ each) for each in sums])

    def heavy_psus(self, rows: Codes, leverage: Floats) -> Iterator[Codes]:
        ends = np.cumsum(np.abs(leverage))
        drawn = np.searchsorted(ends, np.arange(0.5 / _DRAWS, ends[-1], 1 / _DRAWS))
        patterns = self._patterns(rows[drawn])
        psu = _psus(patterns)
        sums = group_sums(_unit_length(patterns), psu, int(psu.max(initial=0)) + 1)
        heavy = _unit_length(sums[np.linalg.norm(sums, axis=1) > _ALIKE * (_DRAWS - 2)])
        if len(heavy):
            runs = blocks(len(rows), len(self.columns))
            alike = [_unit_length(self._patterns(rows[run])) @ heavy.T > _ALIKE for run in runs]
            yield from map(np.flatnonzero, np.concatenate(alike).T)

    @cached_property
    def _of_whole_sample(self) -> float:
        rows = np.arange(len(self.weights if self.kept is None else self.kept))
        patterns = self._patterns(_spread(rows, 4 * _CLOSE_LOOK))
        psu = _psus(patterns)
        return _contrasts(group_sums(_unit_length(patterns), psu, int(psu.max()) + 1))

    def information(self, domains: DomainRows, self_representing: bool = False) -> Information:
        found = Information(*np.full((2, domains.count), self.design_contrasts(self_representing)))
        if self_representing:
            return found
        everyone = len(domains.codes)
        rows = {d: each for d, each in self._narrow(domains).items() if 0 < len(each) < everyone}
        looks = self._looks(list(rows.values()), _CLOSE_LOOK)
        for domain, (seen, patterns) in zip(rows, looks, strict=True):
            psu = _psus(patterns)
            shares = np.abs(np.bincount(psu, domains.weights[seen]))
            means = group_sums(patterns, psu, len(shares)) / np.bincount(psu)[:, None]
            contrasts = min(_contrasts(means), len(shares) - 1 if domains.centered else np.inf)
            if 0 < contrasts < min(self._of_whole_sample, found.contrasts[domain]):
                model = _working_model(means, shares / shares.sum(), domains.centered)
                found.contrasts[domain] = contrasts
                found.degrees_of_freedom[domain] = warranted_freedom(
                    *np.array([[contrasts, *model]]).T
                )[0]
        return found


def _contrasts(patterns: Floats) -> float:
    """Count the directions that the PSUs' patterns span, beyond noise."""
    return float(np.count_nonzero(np.linalg.svd(_unit_length(patterns), compute_uv=False) > 0.5))


def _working_model(patterns: Floats, shares: Floats, centered: bool) -> tuple[float, float]:
    """Give the bias and Satterthwaite's count, if the PSUs' means were independent and alike."""
    loadings = shares[:, None] * patterns
    true = (loadings**2).sum()
    if centered:
        loadings = loadings - shares[:, None] * loadings.sum(axis=0)
    products = loadings @ loadings.T if len(loadings) < loadings.shape[1] else loadings.T @ loadings
    mean = np.trace(products)
    return float(np.clip(mean / true, 1e-12, 1)), float(np.fmax(mean**2 / (products**2).sum(), 1))
