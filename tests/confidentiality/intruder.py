"""An audit by the textbook, which shares no code with the package.

The unknowns are the finest cells, and each published row is an equation in them. Every bound is a
linear program of its own, for a reader and again for each cell's only contributor.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

# Skewed amounts are what makes cells sensitive, and the estimates of their totals warn of them.
SKEWED = pytest.mark.filterwarnings("ignore:A few large rows give most of the variance")


class Intruder:
    """Knows the rows behind a table. `rows` has the by columns, `y`, `weight` and `owner`."""

    def __init__(self, rows, table, by, p=10, min_units=3, dominance=None):
        text, labels = (
            each[by].astype("string").fillna("").to_numpy(str) for each in (rows, table)
        )
        inside = ((labels[:, None] == text) | (labels[:, None] == "All")).all(axis=2)
        finest = pd.factorize(pd.Series(map(tuple, text)))[0]
        one_row = np.unique(finest, return_index=True)[1]
        self.sums = inside[:, one_row].astype(float)
        self.finest = np.bincount(finest, rows["weight"] * rows["y"])
        self.totals = self.sums @ self.finest
        self.scale = np.median(self.finest[self.finest > 0])

        self.need, self.sensitive, self.alone = [], [], []
        owner, owners = pd.factorize(rows["owner"], sort=True)
        y = rows["y"].to_numpy(float)
        for chosen, total in zip(inside, self.totals, strict=True):
            present, place = np.unique(owner[chosen], return_inverse=True)
            x = sorted(np.bincount(place, y[chosen]), reverse=True)
            few = len(x) < min_units
            needs = [0, x[0] * p / 100 - (total - sum(x[:2])), few * x[0] * p / 100]
            if dominance:
                needs.append(sum(x[: dominance[0]]) * 100 / dominance[1] - total)
            self.need.append(max(needs))
            self.sensitive.append(few or max(needs) > 1e-9 * total)
            self.alone.append(owners[present[0]] if len(x) == 1 else None)
        self.need, self.sensitive = np.array(self.need), np.array(self.sensitive)
        self.alone = pd.Series(self.alone, dtype=object)

    def bounds(self, row, known):
        """Give the least and the most that a row can be, if the `known` rows keep their values."""
        equations = self.sums[known] if known.any() else np.zeros((1, len(self.finest)))
        options = dict(A_eq=equations, b_eq=equations @ self.finest / self.scale)
        low, high = (linprog(sign * self.sums[row], **options) for sign in (1, -1))
        assert low.success
        return low.fun * self.scale, -high.fun * self.scale if high.success else np.inf

    def is_short(self, row, withheld, owner=None):
        """Tell whether a row lacks its protection, against a reader or against one owner."""
        own = (self.alone == owner).to_numpy() if owner is not None else np.zeros_like(withheld)
        if own[row]:
            return False
        low, high = self.bounds(row, ~withheld | own)
        floor = (self.sums[row] * self.sums[own].any(axis=0)) @ self.finest
        total, need = self.totals[row], self.need[row]
        slack = 1e-5 * need + 1e-9 * total
        is_narrow = low > max(total - need, floor) + slack or high < total + need - slack
        return is_narrow or high - low <= 1e-9 * total

    def shortfalls(self, withheld, insiders=True):
        """Yield each sensitive row that lacks its protection, and the owner against whom."""
        withheld = np.asarray(withheld)
        owners = self.alone[withheld].dropna().unique() if insiders else []
        for owner, row in itertools.product([None, *owners], np.flatnonzero(self.sensitive)):
            if self.is_short(row, withheld, owner):
                yield row, owner


def firms(shape, count, seed):
    """Draw skewed amounts, in a table whose levels differ in size."""
    generator = np.random.default_rng(seed)
    shares = [generator.lognormal(0, 0.7, levels) for levels in shape]
    columns = {
        name: generator.choice(len(share), count, p=share / share.sum())
        for name, share in zip("abcd", shares, strict=False)
    }
    y = generator.lognormal(10, 1.3, count).round()
    return pd.DataFrame(columns).assign(y=y, weight=1.0, owner=np.arange(count))
