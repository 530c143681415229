"""One pass over the partitions, in which several reductions are merged in a tree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import dask
import pandas as pd
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ..arrays import Floats
from ..errors import SurveyError
from ..inputs.table import Table
from ..resources import limits, reserve, waiting
from ..statistics.outcomes import Outcome
from .notes import Notes
from .source import DaskSource, PartitionStep
from .text import unconverted, with_usual_text

FAN = 8  # pieces in one merge, as in Dask's own reductions
_COPIES = 8  # of a reduction, while it is merged and then estimated from


@dataclass(eq=False)
class Partition:
    """The rows of one partition that carry weight."""

    table: Table
    weights: Floats
    columns: list[Floats] = field(default_factory=list)  # of replicate weights
    _outcomes: dict[Any, Outcome] = field(default_factory=dict)

    def outcome(self, name: Any) -> Outcome:
        if name not in self._outcomes:
            self._outcomes[name] = Outcome.read(self.table, name)
        return self._outcomes[name]


class Reduction(Protocol):
    def of(self, partition: Partition) -> Any: ...

    def merge(self, pieces: list[Any]) -> Any: ...


class DaskDeclaration(Protocol):
    @property
    def columns(self) -> list[Any]: ...

    def read(self, table: Table, number: int) -> tuple[Partition, Any]:
        """Read the weights. Also gives whatever the declaration needs to know of the rows."""

    def merge(self, pieces: list[Any]) -> Any: ...


class TooLarge(Exception):
    """It carries a size to the client, whose limit and message apply."""


def check_size(cells: int, width: int, limit: float) -> None:
    if 8.0 * cells * width * _COPIES > limit:
        raise TooLarge(cells, width * _COPIES)


@dataclass(frozen=True)
class Failure:
    """An error travels as a value, so that the user sees it once and without workers' traces."""

    message: str = ""
    size: tuple[int, ...] = ()
    partitions: int = 1
    error: BaseException | None = None  # that the user's own function raised

    def throw(self) -> None:
        if self.error is not None:
            raise self.error
        if self.size:
            remedy = "Use fewer domains, variables or PSUs, or take a part with query().compute()."
            reserve("The sums by PSU and domain", self.size[0], self.size[1], remedy)
        more = f" That is in the first of {self.partitions:,} partitions that have such faults."
        raise SurveyError(self.message + more * (self.partitions > 1)) from None


def result_of(piece: Any) -> Any:
    return piece.throw() if isinstance(piece, Failure) else piece


def _attempt(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except SurveyError as error:
        return Failure(str(error))
    except TooLarge as error:
        return Failure(size=error.args)


def _merged(merge: Callable[[list[Any]], Any], pieces: list[Any]) -> Any:
    if failures := [each for each in pieces if isinstance(each, Failure)]:
        return replace(failures[0], partitions=sum(each.partitions for each in failures))
    pieces = [each for each in pieces if each is not None]
    return _attempt(partial(merge, pieces)) if len(pieces) > 1 else next(iter(pieces), None)


@dataclass(frozen=True, eq=False)
class _Job:
    declared: DaskDeclaration
    text: list[Any]
    steps: list[PartitionStep]
    reductions: Sequence[Reduction]
    first: list[PartitionStep]  # those that come before the declaration is read

    def _read(self, data: pd.DataFrame, number: int) -> list[Any]:
        data = with_usual_text(data, self.text)
        for step in self.first:
            data[step.name] = step.column(data).array
        partition, facts = self.declared.read(Table(data, "sample"), number)
        notes = Notes()
        if not len(partition.table):
            return [facts, notes, *(None for _ in self.reductions)]
        table = partition.table
        data = table.data.copy(deep=False) if table.rows is None else table.frame()
        for step in self.steps:
            try:
                data[step.name] = notes.take(step, data).array
            except SurveyError:
                raise
            except Exception as error:
                return [Failure(error=error), None, *(None for _ in self.reductions)]
        partition.table = Table(data, "sample")
        return [facts, notes, *(_attempt(partial(r.of, partition)) for r in self.reductions)]

    def of(self, data: pd.DataFrame, number: int) -> list[Any]:
        nothing = [None] * (1 + len(self.reductions))
        found = _attempt(partial(self._read, data, number)) if len(data) else None
        return found if isinstance(found, list) else [found, *nothing]

    def merge(self, *found: list[Any]) -> list[Any]:
        merges = [self.declared.merge, Notes.merge, *(each.merge for each in self.reductions)]
        return [_merged(merge, pieces) for merge, *pieces in zip(merges, *found, strict=True)]


def _partitions(frame: Any) -> list[Delayed]:
    """This is `to_delayed`, which in Dask 2024.5 would turn objects into text again."""
    frame = frame.optimize()
    keys = frame.__dask_keys__()
    layer = f"partitions-{keys[0][0]}"
    graph = HighLevelGraph.from_collections(layer, frame.__dask_graph__(), dependencies=())
    return [Delayed(key, graph, layer=layer) for key in keys]


@waiting("Reading the partitions")
def run(
    source: DaskSource,
    declared: DaskDeclaration,
    reductions: Sequence[Reduction],
    columns: list[Any],
) -> tuple[Any, Notes, list[Any]]:
    """Give the declaration's facts, the steps' notes, and each reduction or its `Failure`."""
    names, steps = source.needed([*declared.columns, *columns])
    first = [step for step in source.first if step.name in names]
    job = _Job(declared, source.text, steps, reductions, first)
    sent = dask.delayed(job, traverse=False)
    pieces = [
        dask.delayed(_Job.of)(sent, partition, number)
        for number, partition in enumerate(_partitions(unconverted(source.frame)[names]))
    ]
    while len(pieces) > FAN:  # the last and largest merge is left to the client
        runs = range(0, len(pieces), FAN)
        pieces = [dask.delayed(_Job.merge)(sent, *pieces[at : at + FAN]) for at in runs]
    facts, notes, *found = job.merge(*dask.compute(*pieces))
    if result_of(facts) is None:
        raise SurveyError("The sample is empty: it has no rows with data. Check its source.")
    return facts, notes, found


def limit() -> float:
    """Workers have settings of their own, so the client's limit is sent to them."""
    return limits.memory
