"""What a large job needs: a limit on its memory, working blocks, threads, and a progress line."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from .errors import SurveyError

T = TypeVar("T")

_THREADS = min(os.cpu_count() or 1, 4)
_WORTH_A_THREAD = 100_000  # numbers, whose sum takes about as long as starting a thread

_PATIENCE = 3.0  # seconds before anything is shown, so that ordinary calls stay silent
_BETWEEN = 0.5  # seconds between updates: enough to read one, and too few to cost time
_NOTEBOOKS = ("ipykernel", "marimo")  # their streams can redraw a line, but are not terminals
_showing = threading.Lock()  # held by the one loop that is drawing the progress line
_waiting = ContextVar("waiting", default=False)


@dataclass(slots=True)
class Settings:
    """Choices that hold for every call, as attributes of ``tp.settings``.

    Attributes
    ----------
    progress : bool
        Show the progress of any call that runs beyond a few seconds, in a terminal or a
        notebook. The default is True.

    See Also
    --------
    limits : The most memory and replicates that a call may take.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> tp.settings.progress
    True
    """

    progress: bool = True


settings = Settings()


@dataclass
class _Line:
    """The state of the progress line."""

    width: int = 0  # the length of the text now shown, which the next text must overwrite


_line = _Line()


def _is_watched() -> bool:
    """Tell whether to show progress. In a file or a pipe, the redrawn lines would pile up."""
    stream = sys.stderr
    if not settings.progress or stream is None or getattr(stream, "closed", False):
        return False
    if type(stream).__module__.partition(".")[0] in _NOTEBOOKS:
        return True
    return hasattr(stream, "isatty") and stream.isatty()


def show(text: str, last: bool = False) -> None:
    """Redraw the progress line. With `last`, end the line so that the text stays."""
    if _is_watched():
        print(f"\r{text:<{_line.width}}", end="\n" if last else "", file=sys.stderr, flush=True)
        _line.width = 0 if last else len(text)


def tracked(items: Iterable[T], what: str, total: int | None = None) -> Iterator[T]:
    """Yield the items, and show a progress line once the loop has run for a few seconds."""
    total = len(items) if isinstance(items, Sized) else total
    due, done, has_line = time.monotonic() + _PATIENCE, 0, False

    def line() -> str:
        return f"{what}: {done:,}" if total is None else f"{what}: {done / total:.0%}"

    try:
        for item in items:
            yield item
            done += 1
            if time.monotonic() > due and done != total:
                due = time.monotonic() + _BETWEEN
                has_line = has_line or _showing.acquire(blocking=False)
                if has_line:
                    show(line())
    finally:
        if has_line:
            show(line(), last=True)
            _showing.release()


@contextmanager
def waiting(what: str) -> Iterator[None]:
    """Show the elapsed seconds of slow work, whenever no `tracked` loop is showing progress."""
    if _waiting.get() or not _is_watched():  # the outermost call counts for all
        yield
        return
    start, finished, token = time.monotonic(), threading.Event(), _waiting.set(True)

    def count() -> None:
        pause, shown = _PATIENCE + _BETWEEN, False  # a loop gets the first turn at the line
        while not finished.wait(pause):
            pause, shown = 2 * _BETWEEN, not _showing.locked()
            if shown:
                show(f"{what}: {time.monotonic() - start:.0f} s")
        if shown and _line.width and not _showing.locked():
            show(f"{what}: {time.monotonic() - start:.0f} s", last=True)

    counter = threading.Thread(target=count, daemon=True)
    counter.start()
    try:
        yield
    finally:
        _waiting.reset(token)
        finished.set()
        counter.join()


BLOCK = 1 << 19  # numbers in one working array: 4 MB, which stays in the processor's cache


@dataclass(slots=True)
class Limits:
    """Limits that a user may raise, as attributes of ``tp.limits``.

    Attributes
    ----------
    memory : float
        The most bytes that one array or table may take. The default is 2 GB.
    replicates : int
        The most replicates that may be asked for. The default is 100,000.
    cells : int
        The most cells of a table for `Design.protect` or `Design.audit`. The default is 20,000.
    plot_groups : int
        The most groups that one plot may label. The default is 1,000.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> tp.limits.memory
    2000000000.0
    """

    memory: float = 2e9
    replicates: int = 100_000
    cells: int = 20_000
    plot_groups: int = 1000


limits = Limits()


def reserve(what: str, rows: int, columns: int, alternative: str) -> None:
    """Refuse a table of numbers that would pass the limit, before any of it is built."""
    needed = 8.0 * rows * columns
    if needed > limits.memory:
        raise SurveyError(
            f"{what} would hold {rows:,} × {columns:,} numbers, {needed / 1e9:,.3g} GB, above the "
            f"limit of {limits.memory / 1e9:,.3g} GB. {alternative} To go ahead anyway, raise "
            "tp.limits.memory (in bytes)."
        )


def runs_of(count: int, step: int) -> Iterator[slice]:
    """Cut `count` items into runs of `step`."""
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def blocks(count: int, width: int) -> Iterator[slice]:
    """Cut `count` items of `width` numbers each into runs that fit a working array."""
    return runs_of(count, max(BLOCK // max(width, 1), 1))


def in_threads(work: Callable[[Any], T], items: Iterable[Any], size: int) -> Iterator[T]:
    """Yield the result of `work` for each item in turn. `size` is the numbers that it must read.

    Large items are worked on side by side, since NumPy and SciPy release Python's lock. An item is
    drawn only when a thread is about to be free, so that few are in memory at once. A call from
    another pool, such as Dask's, starts no threads, since that pool already keeps the cores busy.
    """
    if size < _WORTH_A_THREAD or threading.current_thread() is not threading.main_thread():
        yield from map(work, items)
        return
    running: deque[Future[T]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > _THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def in_runs(work: Callable[[slice], T], rows: int, step: int, columns: int) -> Iterator[T]:
    """Yield the result of `work` for each run of `step` rows of some columns, and show progress."""
    runs = list(runs_of(rows, step))
    size = (rows - step) * columns  # a single run needs no thread
    return tracked(in_threads(work, runs, size), "Rows", len(runs))


class Latest(Generic[T]):
    """Keeps one result, with the arrays that it was computed from.

    A user often asks for several estimates by the same groups. Comparing two arrays of codes is
    several times as quick as summing over them.
    """

    def __init__(self) -> None:
        self._kept: tuple[tuple[Any, ...], T] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Latest, ()  # a stored design leaves out what it can compute again

    def find(self, *arrays: Any) -> T | None:
        """Give the result that was kept, if it is that of equal arrays."""
        kept = self._kept  # another thread may replace it meanwhile
        if kept is None:
            return None
        pairs = zip(kept[0], arrays, strict=True)
        if not all(old is new or np.array_equal(old, new) for old, new in pairs):
            return None
        return self.keep(kept[1], *arrays)

    def keep(self, result: T, *arrays: Any) -> T:
        self._kept = arrays, result
        return result

    def of(self, compute: Callable[[], T], *arrays: Any) -> T:
        """Give the result that `compute` makes of some arrays, unless it is already kept."""
        found = self.find(*arrays)
        return self.keep(compute(), *arrays) if found is None else found


def remembered(store: dict[Any, T], key: Any, compute: Callable[[], T], most: int = 16) -> T:
    """Give `store[key]`, computing it if it is absent. The store keeps its `most` newest values."""
    value = store.get(key)
    if value is None:
        value = store[key] = compute()
        for old in list(store)[:-most]:
            store.pop(old, None)
    return value
