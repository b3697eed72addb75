"""Values from the environment, and keeping them out of messages.

A spec holds `${NAME}` as written. It is looked up at the moment of use, so definitions load without
credentials and nothing that is stored or shown can contain one.
"""

import functools
import os
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

from str_core import InputError

Result = TypeVar("Result")

REFERENCE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")
URL_PASSWORD = re.compile(r"://[^/:@]*:(.+)@")
HIDDEN = "***"


def expand(value: Any) -> Any:
    """Replace each `${NAME}` in a string, or in the strings of a nested mapping."""
    if isinstance(value, dict):
        return {key: expand(item) for key, item in value.items()}
    return REFERENCE.sub(_look_up, value) if isinstance(value, str) else value


def _look_up(reference: re.Match[str]) -> str:
    if not os.environ.get(reference[1]):
        raise InputError(f"The pipeline needs the environment variable {reference[1]}, which is not set.")
    return os.environ[reference[1]]


class Redactor:
    """Removes secrets from text.

    The secrets are the values of the environment variables that the settings refer to, and the passwords in
    their URLs. `private` settings are hidden as a whole, even if they are written out in the pipeline file.
    """

    def __init__(self, settings: Iterable[str], private: Iterable[str] = ()) -> None:
        private = list(private)
        self._stand_ins = {part: HIDDEN for text in private for part in _telling_parts(text)}
        for text in (*settings, *private):
            self._stand_ins |= dict.fromkeys(_passwords(text), HIDDEN)
            for reference in REFERENCE.finditer(text):
                value = os.environ.get(reference[1], "")
                self._stand_ins |= dict.fromkeys(_telling_parts(value), HIDDEN)
                self._stand_ins[value] = reference[0]
        self._stand_ins = {
            part: shown for part, shown in self._stand_ins.items() if part and not REFERENCE.search(part)
        }

    @functools.cached_property
    def _pattern(self) -> re.Pattern[str]:
        # A short value such as a port must not be cut out of longer words and numbers.
        choices = [
            re.escape(part) if len(part) >= 8 else rf"(?<!\w){re.escape(part)}(?!\w)"
            for part in sorted(self._stand_ins, key=len, reverse=True)
        ]
        return re.compile("|".join(choices) or "(?!)")

    def __call__(self, text: str) -> str:
        return self._pattern.sub(lambda found: self._stand_ins[found[0]], text)

    def guard(self, action: Callable[[], Result]) -> Result:
        """Call `action`. If it raises an exception that reveals a secret, raise a redacted one instead."""
        try:
            return action()
        except Exception as error:
            if not any(self._pattern.search(str(link)) for link in _chain(error)):
                raise
            if type(error).__module__.startswith(("str_core.", "str_pipeline.")):
                clean = type(error)(self(str(error)))
            else:
                kind = OSError if isinstance(error, OSError) else RuntimeError
                clean = kind(self(f"{type(error).__name__}: {error}"))
            clean = clean.with_traceback(error.__traceback__)
        raise clean  # It is raised outside the handler, or the original would be attached as its context.


def _chain(error: BaseException | None) -> Iterable[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _passwords(text: str) -> list[str]:
    found = URL_PASSWORD.search(text)
    return [found[1], unquote(found[1])] if found else []


def _telling_parts(secret: str) -> list[str]:
    """The secret, and the pieces of it that libraries quote on their own."""
    parts = [secret, quote(secret, safe=""), *_passwords(secret)]
    if secret.startswith(("http://", "https://")):
        try:
            url = urlsplit(secret)
        except ValueError:
            return parts
        parts += [part for part in (url.path, url.query) if len(part) > 1]
    return parts
