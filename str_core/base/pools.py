"""Worker processes, which end with the process that started them."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.util import Finalize
from typing import Any

import loky
from loky.backend.utils import kill_process_tree


class ProcessPool(loky.ProcessPoolExecutor):
    """Its processes start afresh, because forking is unsafe beside the threads that Arrow and BLAS keep."""

    def __init__(self, workers: int) -> None:
        lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
        super().__init__(workers, initializer=_follow_parent, initargs=(lifeline,))


class Worker:
    """One process for calls that may hang or die. `stop()` kills it, and so does dropping it.

    A pool's own workers can hold one. A pool of one would leak its semaphores when they are killed.
    """

    def __init__(self) -> None:
        (self._pipe, pipe), (lifeline, self._lifeline) = multiprocessing.Pipe(), multiprocessing.Pipe(False)
        process = loky.backend.get_context().Process(target=_serve, args=(pipe, lifeline))
        multiprocessing.current_process().daemon = False  # Or a Dask worker may not start a process.
        process.start()
        self.stop = Finalize(self, kill_process_tree, [process], exitpriority=0)

    def run(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's result. After TimeoutError or BrokenProcessPool the worker must be stopped."""
        try:
            self._pipe.send((function, arguments))
            if self._pipe.poll(seconds):
                return self._pipe.recv()
        except (EOFError, OSError):
            raise BrokenProcessPool from None
        raise TimeoutError


def _serve(pipe: Connection, lifeline: Connection) -> None:
    _follow_parent(lifeline)
    with suppress(EOFError, ConnectionError):
        while True:
            function, arguments = pipe.recv()
            pipe.send(function(*arguments))


def _follow_parent(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and exit when it dies. loky's workers would outlive one that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def exit_after_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=exit_after_parent, daemon=True).start()
