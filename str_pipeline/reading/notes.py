"""What the reader tells the user, and the wording that its messages share."""

import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from str_core import InputError


@dataclass
class Notes:
    """What the reader has to tell the user, in the order in which it arose and without repeats.

    `sentences` has all the notes, including the `warnings`. `causes` are the warnings that may explain a
    later error, and are repeated in its message. `date_order` is the order of day and month that was
    inferred, which is kept because a later and shorter export might not show it.
    """

    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    date_order: str | None = None
    causes: list[str] = field(default_factory=list)

    def tell(self, sentence: str) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        self.tell(sentence)
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def include(self, other: "Notes", prefix: str) -> None:
        """Add the sentences of `other`, each after `prefix`."""
        for sentence in other.sentences:
            (self.warn if sentence in other.warnings else self.tell)(prefix + sentence)
        self.causes += [prefix + cause for cause in other.causes]


def quoted(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[object], most: int = 12) -> str:
    names = list(names)
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def as_options(option: str, values: Iterable[str]) -> str:
    """An option as it would be typed, once for each value."""
    return " ".join(f"--{option} {shlex.quote(value)}" for value in values)


@contextmanager
def blamed_on(name: str, notes: Notes) -> Iterator[None]:
    """Start the message of any InputError with the file's name, and add the warnings that may explain it."""
    try:
        yield
    except InputError as error:
        error.args = (" ".join([f"{name}: {error}" if name else str(error), *notes.causes]),)
        raise
