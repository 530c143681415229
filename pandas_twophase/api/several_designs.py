"""What `Imputations` and `Periods` share: steps that are taken on each of several designs."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Self, TypeVar

from ..aliases import DegreesOfFreedom, MethodName, Where
from ..core.analyses import Analysable
from ..errors import NoSuchMethod, suggestion
from .steps import DesignSteps

D = TypeVar("D", bound=DesignSteps)


class SeveralDesigns(Analysable, Generic[D]):
    """Several designs that are analysed together, as imputed copies or as periods."""

    _designs: tuple[D, ...]
    _plural: str  # what a message calls the whole

    @abstractmethod
    def _in_each(self, step: Callable[[D], D]) -> list[D]:
        """Take a step on each design, and name the design in any error."""

    def _after(self, step: Callable[[D], D]) -> Self:
        """Give a copy of this object in which each design has taken a step."""
        changed = copy.copy(self)
        changed._designs = tuple(self._in_each(step))
        return changed

    def assign(self, /, **columns: Any) -> Self:
        """Add or replace columns in each design. A function is given that design's own data."""
        return self._after(lambda design: design.assign(**columns))

    def label(self, labels: Any = None, values: Any = None, missing: Any = None) -> Self:
        """Give each design the same codebook, as `Design.label` does."""
        return self._after(lambda design: design.label(labels, values, missing))

    def query(self, expr: Where) -> Self:
        """Narrow the domain in each design, by that design's own values."""
        return self._after(lambda design: design.query(expr))

    def set_defaults(
        self,
        *,
        method: MethodName | None = None,
        level: float | None = None,
        df: DegreesOfFreedom = None,
    ) -> Self:
        """Say once what every later call should use. `df` is that of one design."""
        return self._after(lambda design: design.set_defaults(method=method, level=level, df=df))

    if not TYPE_CHECKING:  # a type checker would take this to allow any name

        def __getattr__(self, name: str) -> NoReturn:
            hint = suggestion(name, [each for each in dir(self) if not each.startswith("_")])
            # Copying and unpickling ask for private names before there are any designs.
            if not name.startswith("_") and name in dir(self._designs[0]):
                hint = (
                    f" Use it on each design of .designs, and make a new {self._plural} if need be."
                )
            raise NoSuchMethod(f"{self._plural} have no {name!r}.{hint}")
