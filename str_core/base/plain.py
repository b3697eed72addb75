"""Frozen descriptions that check their fields and convert to and from plain data.

Python, pipeline files and saved fits all describe a model with the same keys: the dataclass fields,
and a `kind` that names the class.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from str_core.base.errors import InputError

_KINDS: dict[str, type["Plain"]] = {}


def suggestion(wrong: object, valid: Iterable[object]) -> str:
    names = [str(name) for name in valid]
    nearest = get_close_matches(str(wrong), names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."


@dataclass(frozen=True, repr=False)
class Plain:
    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        # The dataclass decorator replaces an inherited __repr__, but not a class's own.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]
        if kind is not None:
            cls.kind = kind
            _KINDS[kind] = cls

    def _given(self) -> dict[str, Any]:
        ordered = sorted(fields(self), key=lambda field: field.kw_only is True)
        return {f.name: getattr(self, f.name) for f in ordered if getattr(self, f.name) != f.default}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._given().items())})"

    def to_dict(self, *, defaults: bool = False) -> dict[str, Any]:
        """Convert to plain data that JSON and YAML can hold, as used in pipeline files.

        Parameters
        ----------
        defaults : bool
            Whether to include the fields that have their default values, so that the data keeps its meaning
            if a later release changes a default.

        Returns
        -------
        dict
            The fields, and a `kind` that names the class. Nested objects are converted in the same way.

        Examples
        --------
        >>> str_core.Model([str_core.Trend(tt=50)]).to_dict()
        {'kind': 'model', 'terms': [{'kind': 'trend', 'tt': 50.0}]}
        """
        values = {f.name: getattr(self, f.name) for f in fields(self)} if defaults else self._given()
        return {"kind": self.kind} | {key: _to_plain(value, defaults) for key, value in values.items()}

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any], place: str = "") -> Self:
        """Build an object from plain data. This is the inverse of `to_dict`.

        Parameters
        ----------
        plain : dict
            The fields. The outermost `kind` may be left out.
        place : str
            Where the data lies in a larger document. Error messages start with it.

        Returns
        -------
        Self
            An object of this class.

        Raises
        ------
        InputError
            If a kind or key is unknown, a required key is missing, or a value is not valid.

        Examples
        --------
        >>> str_core.Model.from_dict({"terms": [{"kind": "trend", "tt": 50}]})
        Model(terms=(Trend(tt=50.0),))
        """
        if not isinstance(plain, Mapping):
            raise InputError(f"{place or cls.__name__}: expected keys and values, not {plain!r}.")
        built = _build({"kind": getattr(cls, "kind", None)} | dict(plain), place)
        if not isinstance(built, cls):
            raise InputError(f"{place or cls.__name__}: kind {built.kind!r} is not a {cls.__name__}.")
        return built

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _refuse(self, name: str, wanted: str) -> NoReturn:
        raise InputError(f"`{name}` of {type(self).__name__} must be {wanted}, not {getattr(self, name)!r}.")

    def _check_count(self, name: str, least: int, *, optional: bool = False) -> None:
        value = getattr(self, name)
        if value is None and optional:
            return
        if not is_count(value, least):
            self._refuse(name, f"a whole number of at least {least}")
        self._set(**{name: int(value)})

    def _check_positive(self, name: str, *, optional: bool = False) -> None:
        value = getattr(self, name)
        if value is None and optional:
            return
        if not 0 < as_number(value) < math.inf:
            self._refuse(name, "a positive number")
        self._set(**{name: as_number(value)})

    def _check_text(self, name: str, *, optional: bool = False) -> None:
        value = getattr(self, name)
        if not (value is None and optional) and not (isinstance(value, str) and value):
            self._refuse(name, "text")

    def _check_flag(self, name: str) -> None:
        if not isinstance(value := getattr(self, name), bool | np.bool_):
            self._refuse(name, "true or false")
        self._set(**{name: bool(value)})

    def _check_list(self, name: str) -> None:
        """A single item stands for a list of one."""
        value = getattr(self, name)
        many = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
        self._set(**{name: tuple(value) if many else () if value is None else (value,)})

    def _check_kind(self, name: str, family: type["Plain"]) -> None:
        """The name of a kind stands for that kind with its defaults."""
        if isinstance(value := getattr(self, name), family):
            return
        kinds = [kind for kind, cls in _KINDS.items() if issubclass(cls, family)]
        if isinstance(value, str) and value in kinds:
            self._set(**{name: _build({"kind": value}, name)})
        else:
            self._refuse(name, f"one of {', '.join(kinds)}")


def is_count(value: Any, least: int, most: float = math.inf) -> bool:
    """Whether it is a whole number within these limits. `True` is not."""
    return isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most


def as_number(value: object) -> float:
    """Convert to a float, or NaN.

    Text is accepted, because YAML reads 1e5 as text and JSON has no infinity.
    """
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return math.nan
    try:
        return float(value)
    except ValueError:
        return math.nan


def _to_plain(value: Any, defaults: bool) -> Any:
    if isinstance(value, Plain):
        return value.to_dict(defaults=defaults)
    if isinstance(value, tuple):
        return [_to_plain(item, defaults) for item in value]
    return "inf" if isinstance(value, float) and value == math.inf else value


def _from_plain(value: Any, place: str) -> Any:
    if isinstance(value, Mapping):
        return _build(value, place)
    if isinstance(value, list):
        return tuple(_from_plain(item, f"{place}[{index}]") for index, item in enumerate(value))
    return value


def _build(plain: Mapping[str, Any], place: str) -> Plain:
    at = f"{place}: " if place else ""
    kind = plain.get("kind")
    if not isinstance(kind, str) or kind not in _KINDS:
        problem = "the key `kind` is missing" if kind is None else f"there is no kind {kind!r}"
        raise InputError(f"{at}{problem}. {suggestion(kind, _KINDS)}")
    known = {field.name: field for field in fields(_KINDS[kind])}
    given = {key: value for key, value in plain.items() if key != "kind"}
    for key in given:
        if key not in known:
            raise InputError(f"{at}{kind} has no key {key!r}. {suggestion(key, known)}")
    for key, field in known.items():
        if field.default is MISSING and key not in given:
            raise InputError(f"{at}{kind} needs the key {key!r}.")
    arguments = {key: _from_plain(value, f"{place}.{key}".lstrip(".")) for key, value in given.items()}
    try:
        return _KINDS[kind](**arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"{at}{error}") from error
