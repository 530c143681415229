"""What patsy's stateful transforms learn from data, as plain numbers that can be stored.

A spline must be the same function on the frame and on the sample, perhaps years apart. Each class
here finds the centres or knots by patsy's documented rule, and then calls patsy with them given.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..arrays import Floats
from ..resources import reserve

Learnt = dict[str, Any]


class Transform(ABC):
    """One call of a stateful transform in a formula.

    Unless `learnt` is given, it learns its centres or knots from the first values that it sees.
    """

    def __init__(self, function: Any, learnt: Learnt | None) -> None:
        self.function, self.learnt = function, learnt

    @abstractmethod
    def learn(self, *args: Any, **options: Any) -> Learnt: ...

    @abstractmethod
    def apply(self, learnt: Learnt, *args: Any, **options: Any) -> Any: ...

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self.learnt is None:
            self.learnt = {
                name: np.asarray(v).tolist() for name, v in self.learn(*args, **options).items()
            }
        return self.apply(self.learnt, *args, **options)


def _numbers(x: Any) -> Floats:
    return (
        x.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(x, pd.Series | pd.DataFrame)
        else np.asarray(x, dtype=float)
    )


def _finite(x: Any) -> Floats:
    """Give the rows in which every value is finite."""
    values = _numbers(x)
    return values[np.isfinite(values).reshape(len(values), -1).all(axis=1)]


def _where_finite(basis: Callable[[Floats], Any], x: Any) -> Floats:
    """Evaluate a basis at the finite values, and give NaN elsewhere, where patsy would fail."""
    values = _numbers(x).ravel()
    known = np.isfinite(values)
    found = np.asarray(basis(values[known]))
    result = np.full((len(values), found.shape[1]), np.nan)
    result[known] = found
    return result


class CenterTransform(Transform):
    """patsy's ``center()``."""

    def learn(self, x: Any) -> Learnt:
        return {"mean": _finite(x).mean(axis=0)}

    def apply(self, learnt: Learnt, x: Any) -> Any:
        return x - np.squeeze(learnt["mean"])


class StandardizeTransform(Transform):
    """patsy's ``standardize()``."""

    def learn(self, x: Any, *args: Any, **options: Any) -> Learnt:
        values = _finite(x)
        return {
            "mean": values.mean(axis=0),
            "squares": values.var(axis=0) * len(values),
            "rows": len(values),
        }

    def apply(
        self, learnt: Learnt, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> Any:
        sd = np.sqrt(np.squeeze(learnt["squares"]) / (learnt["rows"] - ddof))
        return (x - np.squeeze(learnt["mean"]) if center else x) / (sd if rescale else 1)


def _bounds(x: Floats, lower: float | None, upper: float | None) -> Learnt:
    return {
        "lower_bound": x.min() if lower is None else lower,
        "upper_bound": x.max() if upper is None else upper,
    }


def _inner_knots(x: Floats, count: int) -> Floats:
    """Give equally spaced quantiles, without the two ends."""
    reserve("The spline", len(x) + count, max(count, 0), "Give it a smaller df.")
    return np.quantile(x, np.linspace(0, 1, max(count, 0) + 2)[1:-1]) if count > 0 else np.empty(0)


class BSpline(Transform):
    """patsy's ``bs()``, a B-spline basis."""

    def learn(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: Any = None,
        upper_bound: Any = None,
    ) -> Learnt:
        values = _finite(x)
        if knots is None:
            if df is None:
                raise ValueError("bs() needs df= or knots=")
            knots = _inner_knots(values, df - degree - 1 if include_intercept else df - degree)
        return {"knots": knots, **_bounds(values, lower_bound, upper_bound)}

    def apply(
        self,
        learnt: Learnt,
        x: Any,
        df: Any = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        *args: Any,
        **options: Any,
    ) -> Any:
        return _where_finite(
            partial(
                self.function, df=df, degree=degree, include_intercept=include_intercept, **learnt
            ),
            x,
        )


class CubicSpline(Transform):
    """patsy's ``cr()`` and ``cc()``, the natural and the cyclic cubic spline."""

    def learn(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        constraints: Any = None,
    ) -> Learnt:
        values = _finite(x)
        learnt = _bounds(values, lower_bound, upper_bound)
        if knots is None:
            if df is None:
                raise ValueError("cr() and cc() need df= or knots=")
            count = df - 1 if self.function is patsy.cc else df - 2
            count += 0 if constraints is None else len(np.atleast_2d(constraints))
            inside = (learnt["lower_bound"] <= values) & (values <= learnt["upper_bound"])
            knots = _inner_knots(np.unique(values[inside]), count)
        learnt["knots"] = knots
        if isinstance(constraints, str) and constraints == "center":
            constraints = self.function(values, **learnt).mean(axis=0, keepdims=True)
        return {**learnt, "constraints": constraints}

    def apply(self, learnt: Learnt, x: Any, df: Any = None, *args: Any, **options: Any) -> Any:
        return _where_finite(partial(self.function, df=df, **learnt), x)


class TensorProduct(Transform):
    """patsy's ``te()``, a tensor product of spline bases."""

    def learn(self, *bases: Any, constraints: Any = None) -> Learnt:
        if isinstance(constraints, str) and constraints == "center":
            constraints = _finite(self.function(*bases)).mean(axis=0, keepdims=True)
        return {"constraints": constraints}

    def apply(self, learnt: Learnt, *bases: Any, **options: Any) -> Any:
        return self.function(*bases, **learnt)


class UserTransform(Transform):
    """A transform made with ``patsy.stateful_transform``. What it learns is its attributes."""

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self.learnt is None:
            self.learnt = self.learn(*args, **options)
        return self.apply(self.learnt, *args, **options)

    def learn(self, *args: Any, **options: Any) -> Learnt:
        transform = self.function.__patsy_stateful_transform__()
        transform.memorize_chunk(*args, **options)
        transform.memorize_finish()
        return {
            name: v.tolist() if isinstance(v, np.ndarray | np.generic) else v
            for name, v in vars(transform).items()
        }

    def apply(self, learnt: Learnt, *args: Any, **options: Any) -> Any:
        transform = self.function.__patsy_stateful_transform__()
        vars(transform).update(
            {name: np.array(v) if isinstance(v, list) else v for name, v in learnt.items()}
        )
        return transform.transform(*args, **options)


def transform_for(function: Any, learnt: Learnt | None) -> Transform:
    """Give the `Transform` that stands in for one of patsy's functions, or for the user's."""
    known: list[tuple[Any, type[Transform]]] = [
        (patsy.center, CenterTransform),
        (patsy.standardize, StandardizeTransform),
        (patsy.bs, BSpline),
        (patsy.cr, CubicSpline),
        (patsy.cc, CubicSpline),
        (patsy.te, TensorProduct),
    ]
    return next((kind for each, kind in known if each is function), UserTransform)(function, learnt)
