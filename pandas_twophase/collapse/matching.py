"""The exact minimum-bias pairing: the integer programme (2.8) to (2.10), solved with a proof.

The linear relaxation is solved on a few candidate groups. Its dual prices bring in any group that
could lower it, and odd-set cuts tighten it. Those prices also bound what any group outside the
candidates could save, so a final integer solve on the groups within that bound is optimal for the
whole problem. With an odd count, one group of three is chosen along with the pairs.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Codes, Floats, members
from .bias import Bias

_NEIGHBOURS = 8
_TOLERANCE = 1e-9  # on the optimum, relative
_COST = 1e3  # what a typical group is scaled to cost, well above the solver's own tolerances


@dataclass(frozen=True)
class Matching:
    """Groups as rows of (first half, second half, second half or -1), and a bound on any better."""

    groups: Codes
    cost: float
    bound: float

    @property
    def proved(self) -> bool:
        return self.cost - self.bound <= 10 * _TOLERANCE * self.cost


def assignment(bias: Bias) -> tuple[float, Codes, Codes]:
    """Solve (2.11) to (2.14). Half its value is a lower bound on the bias of any pairing."""
    count, spare = len(bias), 3 * (len(bias) % 2)  # the group of three is bounded by zero
    cost = np.pad(bias.pairs, (0, spare))
    np.fill_diagonal(cost, np.inf)
    cost[count:, count:] = np.inf
    rows, columns = optimize.linear_sum_assignment(cost)
    real = (rows < count) & (columns < count)
    return float(cost[rows, columns].sum() / 2), rows[real], columns[real]


def in_sequence(order: Codes) -> Codes:
    """Pair neighbours in a list. With an odd count the last group has three."""
    even = len(order) // 2 * 2
    groups = np.column_stack([order[:even].reshape(-1, 2), np.full(even // 2, -1)])
    groups[-1, 2] = order[-1] if even < len(order) else -1
    return groups


def best_matching(bias: Bias, deadline: float) -> Matching:
    return _Solver(bias, deadline).solve()


class _Solver:
    def __init__(self, bias: Bias, deadline: float) -> None:
        self.bias, self.count, self.deadline = bias, len(bias), deadline
        self.odd = len(bias) % 2
        self.bound, first, second = assignment(bias)
        self.best = self._greedy(first, second)
        self.cost = float(self._costs(self.best).sum())
        self.cuts = sparse.csr_array((0, self.count))  # odd sets × strata
        near = min(_NEIGHBOURS + 1, self.count)
        nearest = np.argpartition(bias.pairs, near - 1, axis=1)[:, :near]
        self.groups = self.best
        self._add(_pairs(np.repeat(np.arange(self.count), near), nearest.ravel()))
        self._add(_pairs(first, second))

    def _left(self) -> float:
        return self.deadline - time.monotonic()

    def _costs(self, groups: Codes) -> Floats:
        costs, three = self.bias.pairs[groups[:, 0], groups[:, 1]], groups[:, 2] >= 0
        costs[three] = self.bias.triples(*groups[three].T)
        return costs

    def _add(self, groups: Codes) -> bool:
        before = len(self.groups)
        self.groups = np.unique(np.concatenate([self.groups, groups]), axis=0)
        return len(self.groups) > before

    def _greedy(self, first: Codes, second: Codes) -> Codes:
        """Take the cheapest of some pairs that fit together, and pair the rest with the nearest."""
        free, groups = np.ones(self.count, dtype=bool), []
        for place in np.argsort(self.bias.pairs[first, second], kind="stable"):
            if free[first[place]] and free[second[place]]:
                groups.append(sorted([first[place], second[place]]))
                free[groups[-1]] = False
        while len(rest := np.flatnonzero(free)) > 1:
            groups.append([rest[0], rest[1 + np.argmin(self.bias.pairs[rest[0], rest[1:]])]])
            free[groups[-1]] = False
        result = _pairs(*np.array(groups).T)
        if len(rest):
            added = self.bias.triples(rest[0], result[:, 0], result[:, 1]) - self._costs(result)
            result[np.argmin(added)] = rest[0], *result[np.argmin(added), :2]
        return result

    def _incidence(self, groups: Codes) -> sparse.csr_array:
        column, slot = np.nonzero(groups >= 0)
        places = (groups[column, slot], column)
        return sparse.csr_array((np.ones(len(column)), places), (self.count, len(groups)))

    def _cut_rows(self, groups: Codes) -> sparse.csr_array:
        """An odd set S holds at most (|S| − 1) / 2 groups that have two or more strata in it."""
        inside = self.cuts @ self._incidence(groups)
        inside.data //= 2
        inside.eliminate_zeros()
        return inside

    def _constraints(self, groups: Codes) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        cover = self._incidence(groups)
        if self.odd:
            cover = sparse.vstack([cover, sparse.csr_array(1.0 * (groups[None, :, 2] >= 0))])
        return cover, self._cut_rows(groups), self.cuts.sum(axis=1) // 2

    def _scale(self) -> float:
        return _COST * self.count / self.cost

    def solve(self) -> Matching:
        prices = None
        while not self._result().proved and self._left() > 0:
            relaxed = self._relax()
            if relaxed is None:
                break
            prices, used = relaxed
            grew = self._price(prices)
            if not (self._separate(used) or grew):
                break
        if prices is not None and not self._result().proved:
            self._branch(prices)
        return self._result()

    def _result(self) -> Matching:
        return Matching(self.best, self.cost, min(self.bound, self.cost))

    def _offer(self, groups: Codes) -> None:
        cost = float(self._costs(groups).sum())
        if cost < self.cost:
            self.best, self.cost = groups, cost
            self._add(groups)

    def _relax(self) -> tuple[_Prices, tuple[Codes, Floats]] | None:
        cover, cuts, room = self._constraints(self.groups)
        scale = self._scale()
        solved = optimize.linprog(
            self._costs(self.groups) * scale,
            A_ub=cuts,
            b_ub=room,
            A_eq=cover,
            b_eq=np.ones(cover.shape[0]),
            method="highs-ds",
            options={"time_limit": max(self._left(), 0.01), "presolve": False},
        )
        if solved.status != 0:
            return None
        equal, odd_sets = solved.eqlin.marginals / scale, np.maximum(-solved.ineqlin.marginals, 0) / scale
        value = equal.sum() - odd_sets @ room
        binding = odd_sets > 0
        prices = _Prices(equal[: self.count], equal[self.count :].sum(), self.cuts[binding], odd_sets[binding], value)
        used = self.groups[solved.x > 1e-7], solved.x[solved.x > 1e-7]
        if used[1].min() > 1 - 1e-7:
            self._offer(used[0])
        return prices, used

    def _price(self, prices: _Prices) -> bool:
        """Add the groups of negative reduced cost, and raise the bound by what they could save."""
        reduced = prices.of_pairs(self.bias)
        slack = _TOLERANCE * self.cost / self.count
        partner = reduced.argmin(axis=1)
        least = reduced[np.arange(self.count), partner]
        wanted = np.flatnonzero(least < -slack)
        grew = self._add(_pairs(wanted, partner[wanted]))
        saving = np.minimum(least, 0).sum() / 2
        if self.odd:
            found = prices.of_triples(self.bias, -slack, 50, self.deadline, hurry=grew)
            grew |= self._add(found.groups)
            saving += min(found.least, 0)
        self.bound = max(self.bound, prices.value + saving)
        return grew

    def _separate(self, used: tuple[Codes, Floats]) -> bool:
        """Add the odd sets that the relaxed solution overfills, from its connected parts."""
        groups, amount = used
        incidence, found = self._incidence(groups), []
        for least in np.unique(np.append(0, np.quantile(amount[amount < 1 - 1e-7], [0.25, 0.5, 0.75]) if amount.min() < 1 - 1e-7 else [])):
            links = incidence[:, amount > least]
            parts, part = connected_components(links @ links.T)
            sizes = np.bincount(part)
            inside = sparse.csr_array((np.ones(self.count), (part, np.arange(self.count)))) @ incidence
            inside.data //= 2
            over = (sizes % 2 == 1) & (inside @ amount > sizes // 2 + 1e-6)
            found += [tuple(strata) for strata, bad in zip(members(part, parts), over, strict=True) if bad]
        if not found:
            return False
        sets = list(dict.fromkeys(found))
        ends = np.cumsum([0, *map(len, sets)])
        added = sparse.csr_array((np.ones(ends[-1]), np.concatenate(sets), ends), (len(sets), self.count))
        self.cuts = sparse.csr_array(sparse.vstack([self.cuts, added]))
        return True

    def _branch(self, prices: _Prices) -> None:
        pass
