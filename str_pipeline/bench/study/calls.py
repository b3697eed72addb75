"""Calls a method in a process of its own, which holds no truth or held-out row, and may hang or die."""

import inspect
import random
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import redirect_stdout
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from str_core import InputError
from str_core.base.pools import Worker
from str_core.base.threads import single_threaded
from str_pipeline.bench.machine import cpu_seconds
from str_pipeline.bench.study.methods import adapted
from str_pipeline.bench.study.sources import Code

SECONDS_TO_IMPORT = 300
TIMED_OUT = "It did not finish within the study's timeout"
DIED = "It ended its worker process."
# Each of a worker's threads keeps one process, and the fingerprints of the code that it has imported.
_kept = threading.local()


@dataclass
class Call:
    """A method on one case. It adds up the time of its calls, and raises InputError if one fails."""

    code: Code
    options: dict[str, Any]
    package: str | None
    fingerprint: str
    seed: int
    timeout: float
    seconds: float = 0.0
    cpu_seconds: float = 0.0

    def __call__(
        self, data: tuple[Any, ...], columns: Sequence[str], rows: int, **offers: Any
    ) -> pd.DataFrame:
        """The method's `columns` and their bounds. It is given those `offers` that its signature names."""
        frame, seconds, cpu = self._in_worker(data, columns, rows, offers)
        self.seconds, self.cpu_seconds = self.seconds + seconds, self.cpu_seconds + cpu
        return frame

    def _in_worker(self, *arguments: Any) -> Any:
        kept: tuple[Worker, dict[tuple[str, ...], str]] = vars(_kept).pop("worker", None) or (Worker(), {})
        worker, imported = kept
        identity = self.code.place, self.code.name, repr(self.options)
        if imported.get(identity, self.fingerprint) != self.fingerprint:  # Its modules have been edited.
            worker, imported = Worker(), {}
        try:
            if identity not in imported:
                worker.run(SECONDS_TO_IMPORT, _guarded, _import, self)
            result = worker.run(self.timeout, _guarded, _run, self, *arguments)
        except (TimeoutError, BrokenProcessPool) as error:
            worker.stop()
            is_late = isinstance(error, TimeoutError)
            raise InputError(f"{TIMED_OUT} of {self.timeout:g} s." if is_late else DIED) from None
        _kept.worker = worker, imported | {identity: self.fingerprint}
        if isinstance(result, InputError):
            raise result
        return result


def explained(error: BaseException, code: Code) -> str:
    """An error in words, after the line of the user's file that it came from."""
    lines = [
        frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == code.place
    ]
    place = f"{Path(code.place).name}:{lines[-1]}: " if lines else ""
    return place + (str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def _guarded(work: Callable[..., Any], call: Call, *arguments: Any) -> Any:
    try:
        # Standard output is for the tables, and warnings about thousands of fits would bury the progress.
        with redirect_stdout(sys.stderr), warnings.catch_warnings(action="ignore"):
            return work(call, *arguments)
    except BaseException as error:
        return InputError(explained(error, call.code))


def _import(call: Call) -> None:
    """Imports come first, so that they count neither as the method's time nor towards its timeout."""
    call.code.load()
    import_module({"statsmodels": "statsmodels.tsa.api"}.get(call.package or "", call.package or "str_core"))


def _run(call: Call, data: tuple[Any, ...], columns: Sequence[str], rows: int, offers: dict[str, Any]) -> Any:
    random.seed(call.seed)
    np.random.seed(call.seed)  # noqa: NPY002 (for methods that use the global generator)
    function, options = adapted(call.code.load(), call.options)
    taken = {name: value for name, value in offers.items() if name in inspect.signature(function).parameters}
    with single_threaded():
        started, used = time.perf_counter(), cpu_seconds()
        result = function(*data, **taken | options)
        times = time.perf_counter() - started, cpu_seconds() - used
    return checked(result, columns, rows), *times


def checked(result: Any, columns: Sequence[str], rows: int) -> pd.DataFrame:
    """A method's result as a frame of numbers. Its rows are matched by position, whatever its index."""
    if isinstance(result, tuple) and len(result) == len(columns):
        result = dict(zip(columns, result, strict=True))
    elif len(columns) == 1 and isinstance(result, pd.Series | np.ndarray | list):
        result = {columns[0]: result}
    is_table = isinstance(result, pd.DataFrame | Mapping)
    if not is_table or any(name not in result for name in columns):
        given = f"the columns {', '.join(map(str, result))}" if is_table else f"a {type(result).__name__}"
        raise InputError(f"It must return a DataFrame of {', '.join(columns)}, but returned {given}.")
    pairs = [(f"{name}_lower", f"{name}_upper") for name in columns]
    bounds = [pair for pair in pairs if pair[0] in result or pair[1] in result]
    frame = {}
    for name in [*columns, *(name for pair in bounds for name in pair), *{"score"} & set(result)]:
        frame[name] = values = np.asarray(result.get(name, ()), float)
        if values.shape != (rows,):
            raise InputError(f"Its {name!r} must have {rows} rows, but has the shape {values.shape}.")
        if name != "score" and not np.isfinite(values).all():
            raise InputError(
                f"Its {name!r} is missing or infinite in row {np.isfinite(values).argmin() + 1}."
            )
    if crossed := [lower for lower, upper in bounds if (frame[lower] > frame[upper]).any()]:
        raise InputError(f"Its {crossed[0]!r} is above its upper bound.")
    return pd.DataFrame(frame)
