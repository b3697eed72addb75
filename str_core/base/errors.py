"""What the library raises and warns with."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)


class InputError(ValueError):
    """The data or the model cannot be used as given. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     str_core.decompose([1.0, 2.0])
    ... except str_core.InputError as error:
    ...     print(error)
    A decomposition needs at least 3 observed times, and the series has 2.
    """


class STRWarning(UserWarning):
    """Something that you supplied or asked for was left out or changed, or has distorted the fit.

    A fit keeps the same texts in `Fit.warnings`, so nothing is lost by silencing them.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=str_core.STRWarning):
    ...     fit = str_core.decompose([3.0, 1.0, 4.0, 1.5, 5.0, 2.0], periods=[12])
    >>> fit.warnings[0].partition(":")[0]
    "The cycle '12' is left out"
    """


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep the library's warnings in a list instead of showing them.

    Unlike `warnings.catch_warnings`, this does not affect other threads.
    """
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn(text: str) -> None:
    """Warn with `STRWarning`, pointing at the first caller outside the library."""
    if (collected := _collected.get()) is not None:
        collected.append(text)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("str_core."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, STRWarning, stacklevel=level)
