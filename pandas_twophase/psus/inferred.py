"""Inferring the PSUs from published replicate columns, for the degrees of freedom of domains.

The columns do not name the PSUs. But the rows of one PSU rise and fall together from replicate to
replicate, nearly so even after rounding and calibration, while those of two PSUs do not. So a PSU
is taken to be a set of rows whose patterns of factors are alike.

A large domain is judged from a subsample of its rows, drawn with probability proportional to their
weights, so that no heavy row is missed. That is Ohlsson's (1998) sequential Poisson sampling. A
row's random number follows from its own weights, and so not from the order of the file.

In this file, a row's pattern is √scale × (factor − 1) over the replicates, and a direction is a
pattern scaled to a length of 1. A row's random key orders it for the subsample. A domain is wide if
it clearly lies in many PSUs, and otherwise narrow. Only narrow domains are examined closely.
Arrays of "sets" hold several subsamples of the same size, usually one for each domain.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, Floats, divide, group_sums, members
from ..errors import SurveyError
from ..resources import Latest, blocks, tracked
from .clustering import Clustering, DomainDf, DomainRows, Part, df_of_model, working_shares

# Two PSUs' patterns have a cosine near 0 or below it, and calibration keeps one PSU's above 0.9.
_ALIKE = 0.8
# The sizes of a domain's subsamples: to rule out one PSU, to rule out few, and to count the PSUs.
_FEW, _GLANCES, _CLOSE_LOOK = 8, (64, 128), 1024
_CLOSEST_LOOK = 4096  # the size of the subsample for the PSUs' shares of a domain or of the file
_HEAD = 2 * max(_GLANCES)  # the rows with the lowest keys to try first; this affects only speed
_MET_ONCE = 32  # more PSUs than this are met only once where a domain has about 90 or more
_STRIP = 16  # rows in one product. Larger ones wake BLAS's threads, which slow the next sums down.
_LEADERS = 128  # rows that all others are compared with at one time, which bounds the memory
_DRAWS = 24  # rows examined for each unit of a model's leverage, so that no whole unit is missed
# A PSU's direction has a squared length of 1. Less than this is the noise of rounding and raking.
_NOISE = 0.25


def random_keys_of(signature: Floats, weights: Floats) -> Floats:
    """Give each row's random key: a pseudo-random number between 0 and 1, divided by its weight.

    The rows with the lowest keys enter a subsample first.
    """
    return divide(pd.util.hash_array(signature) / 2.0**64, np.abs(weights), np.inf)


def _unit_length(patterns: Floats) -> Floats:
    lengths = np.sqrt(np.einsum("...j,...j->...", patterns, patterns))
    return patterns * divide(1, lengths, 0)[..., None]


def _psus(patterns: Floats) -> Codes:
    """Group alike patterns into PSUs. From sets × rows × replicates, give sets × rows codes.

    Each row joins the first leading row whose direction is like its own. Rows whose weights never
    move make up one PSU.
    """
    directions, (sets, rows, _) = _unit_length(patterns), patterns.shape
    leader, of_set = np.where(directions.any(axis=2), -1, rows), np.arange(sets)[:, None]
    while (rest := leader < 0).any():
        leaders = np.argsort(~rest, axis=1, kind="stable")[
            :, : min(_LEADERS, rest.sum(axis=1).max())
        ]
        alike = directions @ directions[of_set, leaders].swapaxes(1, 2) > _ALIKE
        alike &= rest[of_set, leaders][:, None]
        leader = np.where(rest & alike.any(axis=2), leaders[of_set, alike.argmax(axis=2)], leader)
    leads = np.zeros((sets, rows + 1), dtype=bool)
    leads[of_set, leader] = True
    return (np.cumsum(leads, axis=1) - 1)[of_set, leader]


def _by_psu(values: Floats, psu: Codes) -> Floats:
    """Sum sets × rows × k values, to sets × PSUs × k. Sets with fewer PSUs end in zeros."""
    sets, most = len(psu), int(psu.max(initial=0)) + 1
    places = (psu + most * np.arange(sets)[:, None]).ravel()
    return group_sums(values.reshape(len(places), -1), places, sets * most).reshape(sets, most, -1)


@dataclass(frozen=True, eq=False)
class InferredPsus(Clustering):
    """The `Clustering` of a file that has replicate columns, but names no PSUs or strata."""

    weights: Floats
    columns: list[Floats]  # the replicate weights, one array for each replicate
    scale: Floats  # the variance coefficient of each replicate
    signature: Floats  # of each row: a number that rows share only if all their weights agree
    total: float  # the degrees of freedom of the whole file
    inside: Floats | None = None  # the contrasts within certain PSUs, as orthonormal rows
    counts: tuple[float, float] | None = None  # of contrasts between and within certain PSUs
    is_domain: bool = False  # the rows are only a part of the sample
    kept: Codes | None = None  # the rows of the file that are still in use, or None for all
    _narrow_rows: Latest[dict[int, Codes]] = field(default_factory=Latest, init=False)

    @property
    def has_self_representing(self) -> bool:
        return self.counts is not None

    def design_contrasts(self, self_representing: bool) -> float:
        return np.inf if self.counts is None else self.counts[self_representing]

    def psus_less_strata(self, parts: Sequence[Part] | None = None) -> float:
        if parts is not None:
            raise SurveyError(
                "df='domain' counts PSUs and strata, which published columns do not name. Use "
                "df='design' or 'effective', or declare the file with strata= and psu= if it has "
                "such columns."
            )
        return self.total

    def on(self, rows: Codes) -> Clustering:
        kept = rows if self.kept is None else self.kept[rows]
        return replace(self, kept=kept, signature=self.signature[rows])

    def _patterns(self, rows: Codes) -> Floats:
        """Give √scale × (factor − 1), rows × replicates."""
        rows = rows if self.kept is None else self.kept[rows]
        weights = self.weights[rows]
        shifts = np.array([column[rows] for column in self.columns], dtype=float)
        shifts -= weights
        shifts *= divide(1, weights, 0)
        shifts *= np.sqrt(self.scale)[:, None]
        return shifts.T

    def _of_kind(self, patterns: Floats, self_representing: bool) -> Floats:
        """Keep the patterns of one kind of PSU, self-representing or not, and zero the rest."""
        if self.inside is None:
            return patterns
        within = ((_unit_length(patterns) @ self.inside.T) ** 2).sum(axis=-1) > 0.5
        return patterns * (within == self_representing)[..., None]

    @cached_property
    def _own_weights(self) -> Floats:
        return np.abs(self.weights if self.kept is None else self.weights[self.kept])

    @cached_property
    def _random_keys(self) -> Floats:
        return random_keys_of(self.signature, self._own_weights)

    @cached_property
    def _random_order(self) -> Codes:
        """The rows in the order of their random keys."""
        return np.argsort(self._random_keys)

    def _members(self, domains: DomainRows, among: Codes | None = None) -> list[Codes]:
        """List each domain's rows, or those `among` some, in the order of their random keys."""
        order = self._random_order if among is None else among[np.argsort(self._random_keys[among])]
        return [order[places] for places in members(domains.codes[order], domains.count)]

    def _first(self, rows: Codes, weights: Floats, most: int) -> tuple[Codes, Floats]:
        """Give the first `most` distinct rows, each with the weight of all that it stands for."""
        for head in (rows[: 2 * most], rows):
            signature = self.signature[head]
            starts = np.flatnonzero(np.diff(signature, prepend=np.nan) != 0)
            if len(starts) > most:
                head, starts = head[: starts[most]], starts[:most]
                break
        seen, sums = head[starts], np.abs(np.add.reduceat(weights[head], starts))
        if len(seen) == most:  # this is a subsample, so divide by the inclusion probabilities
            chances = np.fmin(self._own_weights[seen] * min(self._random_keys[seen[-1]], 1e300), 1)
            sums = divide(sums, chances, 0)
        return seen, sums

    def _subsamples(
        self, domains: dict[int, Codes], most: int, weights: Floats | None = None
    ) -> Iterator[tuple[Codes, Floats, Floats]]:
        """Subsample at most `most` rows of each domain, and yield batches of equal sample size.

        A batch has the domains' numbers, the domains × rows weights of their subsamples, and the
        domains × rows × replicates patterns.
        """
        names = np.array([name for name, rows in domains.items() if len(rows)], np.intp)
        weights = self._own_weights if weights is None else weights
        chosen = [self._first(domains[name], weights, most) for name in names.tolist()]
        sizes, runs = np.array([len(rows) for rows, _ in chosen], np.intp), []
        for size in np.unique(sizes).tolist():
            same = np.flatnonzero(sizes == size)
            width = size * max(min(size, _LEADERS), len(self.columns))
            runs += [same[run] for run in blocks(len(same), width)]
        for run in tracked(runs, "Domains"):
            rows, sums = map(np.array, zip(*(chosen[place] for place in run), strict=True))
            yield names[run], sums, self._patterns(rows.ravel()).reshape(*rows.shape, -1)

    def _move_together(self, rows: Codes) -> bool:
        """Tell whether all the rows have alike patterns, as the rows of one PSU do."""
        mean = None
        for run in blocks(len(rows), len(self.columns)):
            directions = _unit_length(self._patterns(rows[run]))
            if mean is None:
                mean = _unit_length(directions.mean(axis=0, keepdims=True))[0]
            if directions.any() and (directions @ mean).min() <= _ALIKE:
                return False
        return True

    def _narrow(self, domains: DomainRows) -> dict[int, Codes]:
        """Give the rows of each domain that may lie in few PSUs.

        Finding them is a third of a mean's time, and the next call often has the same domains.
        """
        return self._narrow_rows.of(
            lambda: self._find_narrow(domains), domains.count, domains.codes
        )

    def _find_narrow(self, domains: DomainRows) -> dict[int, Codes]:
        # The lowest keys settle most large domains, which spares a sort of the whole file.
        sizes, weights = np.bincount(domains.codes), np.bincount(domains.codes, self._own_weights)
        lowest = np.where(sizes > _HEAD, divide(_HEAD, weights, 0), 0)[domains.codes]
        wide = self._wide(self._members(domains, among=np.flatnonzero(self._random_keys < lowest)))
        if wide.all():
            return {}
        rest = [rows[:0] if wide[d] else rows for d, rows in enumerate(self._members(domains))]
        return {d: rest[d] for d in np.flatnonzero(~(wide | self._wide(rest))).tolist()}

    def _wide(self, rows: list[Codes]) -> Flags:
        """Mark the domains that clearly lie in many PSUs, given each domain's rows.

        If many PSUs appear only once in a small subsample, many more did not appear at all. That
        argument fails for a domain whose weight lies mostly in a few rows, so such a domain is not
        marked.
        """
        wide = np.zeros(len(rows), dtype=bool)
        for sample_size in _GLANCES:
            large = {d: r for d, r in enumerate(rows) if len(r) > max(_GLANCES) and not wide[d]}
            for batch, weights, patterns in self._subsamples(large, sample_size):
                if patterns.shape[1] < sample_size:  # so few distinct rows are quickly seen in full
                    continue
                directions = _unit_length(patterns).astype(np.float32, order="C")
                strips = directions.reshape(len(batch), -1, _STRIP, directions.shape[2])
                alike = strips @ directions.swapaxes(1, 2)[:, None] > _ALIKE
                is_even = weights.sum(axis=1) ** 2 > sample_size / 2 * (weights**2).sum(axis=1)
                wide[batch] = is_even & ((alike.sum(axis=3) == 1).sum(axis=(1, 2)) > _MET_ONCE)
        return wide

    def in_one_psu(self, domains: DomainRows) -> Flags:
        rows, in_one = self._narrow(domains), np.zeros(domains.count, dtype=bool)
        for batch, _, patterns in self._subsamples(rows, _FEW):
            directions = _unit_length(patterns)
            # Two patterns that are both near the mean cannot be far from each other.
            near = (directions @ directions.swapaxes(1, 2)).min(axis=(1, 2)) > 2 * _ALIKE**2 - 1
            for domain in batch[near | ~directions.any(axis=(1, 2))]:
                in_one[domain] = patterns.shape[1] == 1 or self._move_together(rows[domain])
        return in_one

    def effective_psus(self, domains: DomainRows) -> Floats:
        rows, effective = dict(enumerate(self._members(domains))), np.full(domains.count, np.nan)
        for batch, weights, patterns in self._subsamples(rows, _CLOSE_LOOK, domains.parts):
            sums = _by_psu(weights, _psus(patterns))[:, :, 0]
            effective[batch] = divide(sums.sum(axis=1) ** 2, (sums**2).sum(axis=1))
        return effective

    def in_two_psus(self, domains: DomainRows) -> Floats:
        narrow = np.zeros(domains.count, dtype=bool)
        for batch, _, patterns in self._subsamples(self._narrow(domains), max(_GLANCES)):
            narrow[batch] = (_psus(patterns).max(axis=1) < 2) & np.all(patterns.any(axis=2), axis=1)
        weights = group_sums(np.abs(domains.parts), domains.codes, domains.count + 1)
        return np.where(narrow, weights[:-1], 0)

    def _directions(self, rows: Codes) -> Floats:
        """Add up, for each PSU among some rows, their patterns at unit length."""
        patterns = self._patterns(rows)[None]
        return _by_psu(_unit_length(patterns), _psus(patterns))[0]

    def heavy_psus(self, rows: Codes, leverage: Floats) -> Iterator[Codes]:
        ends = np.cumsum(np.abs(leverage))
        drawn = np.searchsorted(ends, np.arange(0.5 / _DRAWS, ends[-1], 1 / _DRAWS))
        sums = self._directions(rows[drawn]) if len(drawn) else np.empty((0, 0))
        heavy = _unit_length(sums[np.linalg.norm(sums, axis=1) > _ALIKE * (_DRAWS - 2)])
        if len(heavy):
            runs = blocks(len(rows), len(self.columns))
            alike = [_unit_length(self._patterns(rows[run])) @ heavy.T > _ALIKE for run in runs]
            yield from map(np.flatnonzero, np.concatenate(alike).T)

    @cached_property
    def _of_file(self) -> tuple[Codes, Floats]:
        """The PSU of each row in a subsample of the whole file, and the direction of each PSU."""
        rows = self._first(self._random_order, self._own_weights, _CLOSEST_LOOK)[0]
        patterns = self._patterns(rows)[None]
        psu = _psus(patterns)
        directions = self._of_kind(_by_psu(_unit_length(patterns), psu)[0], self_representing=False)
        return psu[0], _unit_length(directions)

    @cached_property
    def _of_whole_sample(self) -> float:
        """The number of independent contrasts between the PSUs of the whole sample."""
        return self.total if self.is_domain else float(_contrasts(self._of_file[1][None])[0])

    def _whole_weights(self, directions: Floats, of_file: Floats) -> Floats:
        """Give the weight in the whole file of each of the sets × PSUs `directions`.

        `of_file` has the weights of the file's PSUs. A direction that matches none gets zero.
        """
        known, wanted = self._of_file[1], directions.reshape(-1, directions.shape[2])
        weights = np.zeros(len(wanted))
        for run in blocks(len(wanted), len(known)):
            cosines = wanted[run] @ known.T
            nearest = cosines.argmax(axis=1)
            weights[run] = np.where(cosines.max(axis=1) > _ALIKE, of_file[nearest], 0)
        return weights.reshape(directions.shape[:2])

    def domain_df(self, domains: DomainRows, self_representing: bool = False) -> DomainDf:
        most = self.design_contrasts(self_representing)
        result = DomainDf(*np.full((2, domains.count), most))
        if domains.is_everything and not self.is_domain:
            return result
        if not (rows := self._narrow(domains)):
            return result
        subsample_weights = self._first(self._random_order, domains.weights, _CLOSEST_LOOK)[1]
        of_file = np.bincount(self._of_file[0], subsample_weights)
        for batch, weights, patterns in self._subsamples(rows, _CLOSEST_LOOK, domains.weights):
            patterns = self._of_kind(patterns, self_representing)
            psu = _psus(patterns)
            directions = _unit_length(_by_psu(patterns, psu))
            contrasts = _contrasts(directions)
            if domains.centered:
                contrasts = np.minimum(contrasts, psu.max(axis=1))
            few = contrasts < (most if self_representing else min(self._of_whole_sample, most))
            few &= (contrasts > 0) | self.has_self_representing
            result.contrasts[batch[few]] = result.degrees_of_freedom[batch[few]] = contrasts[few]
            if self_representing:  # the units of certain PSUs share columns, and are only counted
                continue
            parts = weights
            if domains.sizes is not None:
                domain_parts = [
                    self._first(rows[d], domains.parts, _CLOSEST_LOOK)[1] for d in batch.tolist()
                ]
                parts = np.array(domain_parts)
            weights, parts = (_by_psu(each, psu)[:, :, 0] for each in (weights, parts))
            fractions = divide(
                weights, np.fmax(self._whole_weights(directions, of_file), weights), 0
            )
            df = _working_model(directions, fractions, parts, domains.centered)
            result.degrees_of_freedom[batch[contrasts > 0]] = np.minimum(df, most)[contrasts > 0]
        return result


def _products(matrices: Floats) -> Floats:
    """Give each A A′ or A′ A, whichever is smaller. Their eigenvalues are the same."""
    turned = matrices.swapaxes(1, 2)
    return matrices @ turned if matrices.shape[1] < matrices.shape[2] else turned @ matrices


def _contrasts(patterns: Floats) -> Floats:
    """Count the directions that each set's PSUs span, beyond noise."""
    return (
        (np.linalg.eigvalsh(_products(_unit_length(patterns))) > _NOISE).sum(axis=1).astype(float)
    )


def _working_model(directions: Floats, fractions: Floats, parts: Floats, centered: bool) -> Floats:
    """Apply the working model of clustering.py to sets × PSUs, with M as their cosines."""
    fractions = fractions * directions.any(axis=2)
    # A PSU's cosine with each of the n − 1 others of its stratum is −1 / (n − 1).
    along = np.einsum("spr,sr->sp", directions, np.einsum("sp,spr->sr", fractions, directions))
    x = working_shares(
        fraction=fractions,
        of_others=np.maximum(fractions - along, 0),
        sum_of_fractions=fractions.sum(axis=1, keepdims=True),
        share=divide(parts, parts.sum(axis=1, keepdims=True), 0),
    )
    x = divide(x, x.sum(axis=1, keepdims=True), 0)[:, :, None]
    loadings = x * directions
    true = (loadings**2).sum(axis=(1, 2))
    if centered:
        loadings = loadings - x * loadings.sum(axis=1, keepdims=True)
    products = _products(loadings)
    return df_of_model(
        expected=np.trace(products, axis1=1, axis2=2),
        true=true,
        square=(products**2).sum(axis=(1, 2)),
    )
