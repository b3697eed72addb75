"""Opening what the library saved. The formats themselves are in `str_core.formats`."""

from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from str_core.monitoring.monitor import Monitor
from str_core.monitoring.saving import holds_monitor
from str_core.results.fit import Fit


def load(source: str | PathLike[str] | BinaryIO) -> Any:
    """Open a `Fit` or `Monitor` that `save` wrote, in this release or an earlier one.

    The file holds only JSON and Parquet, so opening it runs no code.

    Parameters
    ----------
    source : path or file
        A path, or a file that is open for reading bytes.

    Returns
    -------
    Fit or Monitor
        Whichever was saved.

    Raises
    ------
    InputError
        If the file is damaged, is not one that this library saved, or has the format of a later release.

    Examples
    --------
    >>> import io
    >>> file = io.BytesIO()
    >>> str_core.decompose(np.random.default_rng(0).normal(100, 1, 60)).save(file)
    >>> str_core.load(io.BytesIO(file.getvalue()))
    <Fit of 60 rows: trend>
    """
    content = Path(source).read_bytes() if isinstance(source, str | PathLike) else source.read()
    return Monitor.from_bytes(content) if holds_monitor(content) else from_bytes(content)


def from_bytes(content: bytes) -> Fit:
    """Fits that release 0.1 pickled call this function by its full name, so it must stay here."""
    return Fit.from_bytes(content)
