"""What the library raises and warns with."""

import sys
import warnings


class InputError(ValueError):
    """The data or the model cannot be used as given. The message names the cause and the remedy."""


class STRWarning(UserWarning):
    """Something that the caller supplied or asked for was left out or changed, or has distorted the fit."""


def warn(text: str) -> None:
    """Warn with `STRWarning`, pointing at the first caller outside the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("str_core."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, STRWarning, stacklevel=level)
