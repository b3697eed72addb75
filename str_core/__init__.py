"""Seasonal-trend decomposition using regression."""

from str_core.errors import InputError, STRWarning
from str_core.version import __version__

__all__ = ["InputError", "STRWarning", "__version__"]
