"""Writes results so that a command that fails leaves existing files as they were."""

import errno
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import click

from str_pipeline.cli.exits import tolerating_closed_pipe

Writer = Callable[[BinaryIO], object]
STANDARD_OUTPUT = Path("-")


def check_destinations(destinations: Sequence[Path], sources: Sequence[Path]) -> None:
    """Check that the outputs can be written, so that a mistake shows before the work is done."""
    files = [path for path in destinations if not _is_stream(path)]
    if len({path.resolve() for path in files}) < len(files) or destinations.count(STANDARD_OUTPUT) > 1:
        raise click.UsageError("Two outputs would go to the same place. Give each a file of its own.")
    for path in files:
        folder = path.resolve().parent
        if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
            raise click.UsageError(f"{path} is an input, and would be overwritten. Choose another name.")
        if not folder.is_dir():
            raise OSError(errno.ENOENT, "its folder does not exist; create it first", str(path))
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise OSError(errno.EACCES, "no permission to write it", str(path))


def write_all(writers: Mapping[Path, Writer]) -> None:
    """Files are written under temporary names, and take their own only when all are complete.

    Streams come last, so that a reader who closes the pipe early does not cost the files.
    """
    staged: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            if not _is_stream(path):
                target = path.resolve()  # Through a link, which stays a link.
                staged[target] = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
                _write_beside(target, staged[target], write)
        for target, part in staged.items():
            part.replace(target)
    finally:
        for part in staged.values():
            part.unlink(missing_ok=True)
    for path, write in writers.items():
        if path == STANDARD_OUTPUT:
            with tolerating_closed_pipe(sys.stdout):
                write(sys.stdout.buffer)
                sys.stdout.buffer.flush()
        elif _is_stream(path):
            with path.open("ab") as stream:
                write(stream)


def _write_beside(target: Path, part: Path, write: Writer) -> None:
    try:
        with part.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, part)
            write(stream)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from error


def _is_stream(path: Path) -> bool:
    """Whether it is standard output, a device or a pipe. None of those may be replaced by a file."""
    return path in (STANDARD_OUTPUT, Path("/dev/stdout")) or (path.exists() and not path.is_file())
