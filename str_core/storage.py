"""Opening what the library saved. The formats themselves are in `str_core.formats`."""

from os import PathLike
from typing import BinaryIO

from str_core.formats import files
from str_core.results.fit import Fit


def load(source: str | PathLike[str] | BinaryIO) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one. It runs no code from the file.

    Parameters
    ----------
    source
        A path, or a file that is open for reading bytes.
    """
    return from_bytes(files.read(source))


def from_bytes(content: bytes) -> Fit:
    """Fits that release 0.1 pickled call this function by its full name, so it must stay here."""
    return Fit.from_bytes(content)
