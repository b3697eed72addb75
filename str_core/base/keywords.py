"""Helpers for public functions whose keywords are the fields of a dataclass.

Such a function lists each keyword in its signature, so that `help` and editors show it.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from str_core.base.errors import InputError
from str_core.base.plain import suggestion

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def checks_keywords(
    model_replaces: type | None = None,
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Make a function answer an unknown keyword with an `InputError` that suggests the nearest one.

    The fields of the dataclass `model_replaces` are refused if a `model` is given too. The function cannot
    check that itself, because it cannot tell a default from the same value given explicitly.
    """
    replaced = {field.name for field in fields(model_replaces)} if model_replaces else set()

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        caller = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]
        known = [name for name in inspect.signature(function).parameters if name != "self"]

        @wraps(function)
        def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
            require_known(keywords, known, caller)
            if keywords.get("model") is not None and (
                both := [name for name in keywords if name in replaced]
            ):
                raise InputError(
                    f"`model` is the whole model. Put {', '.join(both)} into it, or leave it out."
                )
            return function(*arguments, **keywords)

        return checked

    return decorate


def require_known(names: Iterable[str], known: Collection[str], caller: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{caller}() has no option {name!r}. {suggestion(name, known)}")


def from_arguments(kind: type[Result], arguments: Mapping[str, Any]) -> Result:
    """Build the dataclass `kind` from the caller's `locals()`, which hold its fields."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: arguments[name] for name in names})
