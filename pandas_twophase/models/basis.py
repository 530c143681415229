"""A model's terms in a basis that is orthonormal under the weights.

A fit in this basis does not depend on the units of the terms. Its parameters, called loadings, are
the coefficients of the basis vectors. Arrays are terms × rows, the transpose of the usual X.

Searle, S. R. (1971). Linear Models. Wiley.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Codes, Flags, Floats, independent_columns
from ..psus.clustering import Clustering
from ..resources import blocks, in_threads

# The least eigenvalue of the terms' correlations at which their products keep eleven digits.
_WELL_CONDITIONED = 1e-5
# A column takes no part in a linear dependence if its part is below this share of its length.
_NO_PART = 1e-7
_WHOLE = 1 - 1e-8  # the leverage of a PSU that alone decides some direction of the fit
# This many rows of a long file nearly always show that no PSU has such a leverage.
_SOME_ROWS = 10_000
_ALL = slice(None)


class Basis:
    """An orthonormal basis for the terms of a model matrix, as Gram–Schmidt would give it.

    The first vector lies along the first term, the second in the span of the first two, and so on.
    `kept` lists the linearly independent terms, `rank` counts them, and `defined` marks the terms
    whose coefficients are estimable. `to_terms` is terms × rank.
    """

    def __init__(self, matrix: Floats, weights: Floats) -> None:
        self._size = weights if weights.min(initial=0) >= 0 else np.abs(weights)
        terms = len(matrix)
        self.kept, self.defined = np.arange(terms), np.ones(terms, dtype=bool)
        self._dependence = np.empty((terms, 0))  # each dropped term, as a sum of the kept ones
        transform = _from_products(products_of(matrix, self._size))
        # Terms that are far from dependent can be used as they stand, which halves a linear fit.
        self._as_they_stand = transform is not None
        if transform is None:
            rooted = (matrix * np.sqrt(self._size)).T
            self.kept, vectors, transform = independent_columns(rooted)
            # A coefficient means nothing if its column takes part in a dependence among columns.
            dropped, norms = np.delete(rooted, self.kept, axis=1), np.linalg.norm(rooted, axis=0)
            dependence = transform @ (vectors.T @ dropped)
            part = np.abs(dependence) * norms[self.kept, None]
            self._dependence = np.where(
                part > _NO_PART * np.delete(norms, self.kept), dependence, 0
            )
            self.defined[:] = False
            self.defined[self.kept] = ~self._dependence.any(axis=1)
            matrix = matrix[self.kept]
        self.transform, self.matrix, self.rank = transform, matrix, len(self.kept)
        # This matrix turns loadings into the terms' coefficients. A coefficient that is not
        # `defined` has many values that fit equally well, and the dropped terms are given zero.
        self.to_terms: Floats = np.zeros((terms, self.rank))
        self.to_terms[self.kept] = transform

    def determines(self, matrix: Floats) -> bool:
        """Tell whether all coefficients that fit equally well give other rows the same x′ β.

        They do if those rows' terms depend on each other as the fitted rows' do (Searle 1971).
        """
        if self.rank == len(matrix):
            return True
        kept, dropped = matrix[self.kept], np.delete(matrix, self.kept, axis=0)
        gap = np.abs(dropped - self._dependence.T @ kept).max(axis=1)
        size = np.abs(self._dependence.T) @ np.abs(kept).max(axis=1)
        return bool((gap <= 10 * _NO_PART * size).all())

    @cached_property
    def vectors(self) -> Floats:
        """The basis vectors, as rank × rows."""
        return self.transform.T @ self.matrix

    @cached_property
    def _lines(self) -> tuple[Floats, Floats]:
        """The lines to compute with, and the T for which ``T.T @ lines`` gives the vectors."""
        if self._as_they_stand:
            return self.matrix, self.transform
        return self.vectors, np.eye(self.rank)

    def runs(self) -> Iterator[slice]:
        """Cut the rows into runs whose terms stay in the processor's cache."""
        return blocks(len(self._size), 4 * self.rank)

    def combined(self, loadings: Floats, rows: slice = _ALL) -> Floats:
        """Give the linear predictor of some loadings, ``loadings @ vectors``."""
        lines, transform = self._lines
        return loadings @ transform.T @ lines[:, rows]

    def projected(self, values: Floats, rows: slice = _ALL) -> Floats:
        """Give ``vectors @ values``."""
        lines, transform = self._lines
        return lines[:, rows] @ values @ transform

    def summed(self, add: sparse.csc_array) -> Floats:
        """Give the vectors' sums by group, ``vectors @ add.T``, as rank × groups."""
        lines, transform = self._lines
        return transform.T @ np.array(list(in_threads(add.dot, lines, add.shape[1])))

    def products(self, weights: Floats, rows: slice = _ALL) -> Floats:
        """Give Σ w b b′, where b is a row's values of the basis vectors."""
        if self._as_they_stand and np.array_equal(weights, self._size):
            return np.eye(self.rank)
        lines, transform = self._lines
        return transform.T @ products_of(lines[:, rows], weights) @ transform

    def lone_directions(self, rows: Codes, clustering: Clustering) -> Floats:
        """Give, as unit columns of loadings, the directions that some one PSU alone decides.

        The fit passes through that PSU's own data in such a direction, and leaves no residual.
        """
        directions = [np.empty((self.rank, 0))]
        if len(rows) > 2 * _SOME_ROWS:  # if some rows can do without any one PSU, so can all
            subsample = slice(None, None, len(rows) // _SOME_ROWS)
            part = Basis(self.matrix[:, subsample].copy(), self._size[subsample])
            if (
                part.rank == self.rank
                and not part.lone_directions(rows[subsample], clustering).size
            ):
                return directions[0]
        leverage = self._size * np.einsum("ij,ij->j", self.vectors, self.vectors)
        for psu in clustering.heavy_psus(rows, leverage):
            products = products_of(self.vectors[:, psu], self._size[psu])
            if np.linalg.norm(products) > _WHOLE:  # no eigenvalue exceeds this norm
                values, vectors = np.linalg.eigh(products)
                directions.append(vectors[:, values > _WHOLE])
        return np.hstack(directions)


def is_part(part: Floats, whole: Floats) -> Flags:
    """Mark the lengths along lone directions that are more than the rounding of a whole length."""
    return part > 10 * _NO_PART * whole


def products_of(matrix: Floats, weights: Floats) -> Floats:
    """Give Σ w x x′, in runs of rows that stay in the processor's cache."""
    total = np.zeros((len(matrix),) * 2)
    for run in blocks(len(weights), 16 * len(matrix)):
        total += matrix[:, run] * weights[run] @ matrix[:, run].T
    return total


def _from_products(products: Floats) -> Floats | None:
    """Give T such that X T is orthonormal, unless the terms are too nearly dependent for this."""
    norms = np.sqrt(np.diagonal(products))
    if not (norms > 0).all():
        return None
    scaled = products / np.outer(norms, norms)
    if np.linalg.eigvalsh(scaled)[0] < _WELL_CONDITIONED:
        return None
    return np.linalg.inv(np.linalg.cholesky(scaled)).T / norms[:, None]
