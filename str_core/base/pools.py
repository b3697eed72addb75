"""Pools of worker processes, which end with the process that started them."""

import multiprocessing
import os
import signal
import threading
from contextlib import suppress
from multiprocessing.connection import Connection

import loky


class ProcessPool(loky.ProcessPoolExecutor):
    """Its processes start afresh, because forking is unsafe beside the threads that Arrow and BLAS keep."""

    def __init__(self, workers: int) -> None:
        lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
        super().__init__(workers, initializer=_follow_parent, initargs=(lifeline,))


def _follow_parent(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and exit when it dies. loky's workers would outlive one that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def exit_after_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=exit_after_parent, daemon=True).start()
