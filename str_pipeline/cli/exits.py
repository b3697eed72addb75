"""Exit statuses, and the one place where exceptions become them."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import TextIO

import click


class Exit(IntEnum):
    OK = 0
    BUG = 1
    USAGE = 2
    BAD_INPUT = 3
    FAILED = 4
    SYSTEM = 5
    INTERRUPTED = 130


class Failure(click.ClickException):
    """Ends a command with a message on standard error and the given status."""

    def __init__(self, message: str, status: Exit = Exit.FAILED) -> None:
        super().__init__(printable(message))
        self.exit_code = int(status)  # type: ignore[misc]


def printable(text: str) -> str:
    """Spell out control characters, so that text from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(message: str) -> None:
    """Write a line to standard error; standard output is for results."""
    with tolerating_closed_pipe(sys.stderr):
        click.echo(printable(message), err=True)


@contextmanager
def tolerating_closed_pipe(stream: TextIO) -> Iterator[None]:
    """Carry on with the other work when a reader such as `head` closes the pipe early."""
    try:
        yield
    except BrokenPipeError:
        _discard(stream)


def _discard(stream: TextIO) -> None:
    """Send the stream nowhere, since Python flushes it again at exit and would report the closed pipe."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def explained_errors() -> Iterator[None]:
    """Turn a user's mistake or a fault of the machine into a message. Bugs keep their traceback."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        _discard(sys.stdout)
        raise click.exceptions.Exit(Exit.OK) from None
    except KeyboardInterrupt:
        raise Failure("Interrupted.", Exit.INTERRUPTED) from None
    except MemoryError:
        raise Failure("Out of memory. Use fewer workers, or a part of the data.", Exit.SYSTEM) from None
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        raise Failure(f"{place}{error.strerror or error}", Exit.SYSTEM) from error
    except ValueError as error:
        from str_core import InputError  # Here, because help must not wait for pandas to load.

        if isinstance(error, InputError):
            raise Failure(str(error), Exit.BAD_INPUT) from error
        raise
