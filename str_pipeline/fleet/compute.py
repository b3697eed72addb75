"""One way to run a function over many items: in this process, in a local pool, or on Dask.

    with open_compute("pool", workers=2) as compute:
        for result in compute.map(function, items):
            ...

Items are drawn lazily and only a few are in flight, so memory does not grow with their number.
Functions must be importable (`functools.partial` is fine). Every call runs on one BLAS thread, which is
faster on small matrices and gives the same numbers everywhere. An exception from the function is raised here.
"""

import functools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from typing import Any, Self, TypeVar

from loky import cpu_count

from str_core.base.errors import InputError
from str_core.base.pools import ProcessPool
from str_core.base.threads import single_threaded
from str_pipeline.base.backends import BACKENDS, BACKENDS_IN_WORDS, Backend
from str_pipeline.base.extras import how_to_install

Item = TypeVar("Item")
Result = TypeVar("Result")

IN_FLIGHT_PER_WORKER = 2
# In seconds. A cluster that scales from nothing may need minutes, so a lack of workers is only reported.
PATIENCE = 30.0


class WorkerLost(RuntimeError):
    """An item ended every worker process that tried it, as running out of memory does."""


class Compute(ABC):
    """Runs a function over items. Use it as a context manager, so that its workers are stopped."""

    name: str

    def map(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        *,
        ordered: bool = True,
        on_lost: Callable[[Item], Result] | None = None,
    ) -> Iterator[Result]:
        """Yield the function's result for each item.

        If `ordered`, the results are in the order of the items; otherwise they come as they finish. An item
        whose worker dies is tried again. If it keeps killing its worker, `on_lost(item)` takes the place of
        its result, and without `on_lost` WorkerLost is raised.
        """
        call = functools.partial(_on_one_thread, function)
        finished = self._run(call, enumerate(items), on_lost or _raise_lost)
        yield from in_order(finished) if ordered else (result for _, result in finished)

    @abstractmethod
    def _run(
        self, call: Callable, items: Iterator[tuple[int, Any]], on_lost: Callable
    ) -> Iterator[tuple[int, Any]]:
        """Yield (position, result) for every item, in any order."""

    def close(self) -> None:  # noqa: B027 (only some backends hold anything)
        """Stop the workers. They start again on the next `map`."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Serial(Compute):
    name = "serial"

    def _run(
        self, call: Callable, items: Iterator[tuple[int, Any]], on_lost: Callable
    ) -> Iterator[tuple[int, Any]]:
        for position, item in items:
            yield position, call(item)


class Pool(Compute):
    """Processes on this machine, started when the first item arrives."""

    name = "pool"

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or cpu_count()
        self._executor: ProcessPool | None = None

    def _run(
        self, call: Callable, items: Iterator[tuple[int, Any]], on_lost: Callable
    ) -> Iterator[tuple[int, Any]]:
        running: dict[Future, tuple[int, Any]] = {}
        while True:
            for position, item in islice(items, IN_FLIGHT_PER_WORKER * self.workers - len(running)):
                running[self._submit(call, item)] = position, item
            if not running:
                return
            done, _ = wait(running, return_when=FIRST_COMPLETED)
            if any(_is_lost(future) for future in done):
                # A dead worker fails every item in flight. Only retrying each alone shows the cause.
                done, _ = wait(running)
                self.close()
            for future in done:
                position, item = running.pop(future)
                yield (
                    position,
                    self._retry_alone(call, item, on_lost) if _is_lost(future) else future.result(),
                )

    def _retry_alone(self, call: Callable, item: Any, on_lost: Callable) -> Any:
        future = self._submit(call, item)
        if not _is_lost(future):
            return future.result()
        self.close()
        return on_lost(item)

    def _submit(self, call: Callable, item: Any) -> Future:
        try:
            return self._started().submit(call, item)
        except BrokenProcessPool as error:
            lost: Future = Future()
            lost.set_exception(error)
            return lost

    def _started(self) -> ProcessPool:
        if self._executor is None:
            self._executor = ProcessPool(self.workers)
        return self._executor

    def close(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(kill_workers=True)  # Or Ctrl-C would wait for the items in flight.


class Dask(Compute):
    """A Dask scheduler at `address`, or else a cluster of `workers` processes on this machine."""

    name = "dask"

    def __init__(self, address: str | None = None, workers: int | None = None) -> None:
        self.address = address
        self.workers = workers
        self._client: Any = None

    def _run(
        self, call: Callable, items: Iterator[tuple[int, Any]], on_lost: Callable
    ) -> Iterator[tuple[int, Any]]:
        running: dict[Any, tuple[int, Any]] = {}
        room = 1
        while True:
            for position, item in islice(items, max(room - len(running), 0)):
                # The partial keeps Dask from searching the item for tasks and keys of its own.
                running[self._connected().submit(functools.partial(call, item), pure=False)] = position, item
            if not running:
                return
            from distributed import KilledWorker
            from distributed import wait as wait_for

            wanted = IN_FLIGHT_PER_WORKER * max(sum(self._client.nthreads().values()), 1)
            if wanted > room:
                room = wanted
                continue
            try:
                with self._client.as_current():
                    done = wait_for(list(running), PATIENCE, return_when="FIRST_COMPLETED").done
            except TimeoutError:
                if not self._client.nthreads():
                    logging.getLogger("dagster.builtin.strd").warning(
                        "The Dask scheduler has no workers, so the run waits. Start some with `dask worker`."
                    )
                continue
            for future in done:
                position, item = running.pop(future)
                try:
                    result = future.result()
                except KilledWorker:
                    result = on_lost(item)
                future.release()
                yield position, result

    def _connected(self) -> Any:
        if self._client is None:
            try:
                from distributed import Client
            except ImportError:
                raise InputError(f"Dask is not installed. {how_to_install('dask')}") from None
            if self.address:
                self._client = Client(self.address, set_as_default=False)
            else:
                self._client = Client(
                    n_workers=self.workers or cpu_count(),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    set_as_default=False,
                )
        return self._client

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.close()


def open_compute(
    backend: Backend = "auto",
    *,
    workers: int | None = None,
    address: str | None = None,
    tasks: int | None = None,
) -> Compute:
    """Open a backend. `auto` is Dask if there is an address, serial for one task or core, or else a pool."""
    if backend not in BACKENDS:
        raise InputError(f"Unknown compute backend {backend!r}; choose {BACKENDS_IN_WORDS}.")
    if backend == "dask" or (backend == "auto" and address):
        return Dask(address, workers)
    workers = workers or cpu_count()
    if tasks is not None:
        workers = max(min(workers, tasks), 1)
    if backend == "serial" or (backend == "auto" and workers == 1):
        return Serial()
    return Pool(workers)


def in_order(finished: Iterable[tuple[int, Result]]) -> Iterator[Result]:
    """Yield the results of (position, result) pairs by position, each as soon as all before it are there."""
    early: dict[int, Result] = {}
    wanted = 0
    for position, result in finished:
        early[position] = result
        while wanted in early:
            yield early.pop(wanted)
            wanted += 1


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    with single_threaded():
        return function(item)


def _is_lost(future: Future) -> bool:
    return isinstance(future.exception(), BrokenProcessPool)


def _raise_lost(item: object) -> Any:
    raise WorkerLost(
        "A task keeps ending its worker process; it may need more memory than there is. Try fewer workers."
    )
