"""What the sections of a study file share. Files are read while it is validated, so mistakes have a place."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from str_core import InputError
from str_core.base.plain import suggestion
from str_pipeline.base.credentials import expand
from str_pipeline.base.extras import how_to_install
from str_pipeline.bench import x13
from str_pipeline.bench.document import Table
from str_pipeline.bench.machine import installed_version
from str_pipeline.bench.study.calls import explained
from str_pipeline.bench.study.methods import adapted
from str_pipeline.bench.study.sources import Code
from str_pipeline.reading.options import Text, Texts
from str_pipeline.spec.values import Section
from str_pipeline.storage.formats import digest

Count = Annotated[int, Field(ge=1)]
Location = Annotated[
    Path, AfterValidator(lambda path, info: (info.context or Path()) / Path(expand(str(path))).expanduser())
]
Several = BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])


class Score(NamedTuple):
    """A column of a section's table, and how it is averaged over series."""

    column: str
    title: str
    better: Literal["lower", "higher", None] = "lower"
    """Methods are compared only on scores that have a better side."""
    mean: Literal["plain", "root", "geometric"] = "plain"
    weight: str | None = None
    """An expression in other columns, which pools a share over series."""


class Case(NamedTuple):
    """What each method is scored on once: a draw, a series, or one origin of a series."""

    key: dict[str, Any]
    score: partial[dict[str, Any]] | str
    """Takes a `Call` and gives the scores. Or the reason why the data cannot be used."""


class BuiltIn(NamedTuple):
    label: str
    function: Callable[..., Any]
    package: str = "str_core"
    options: dict[str, Any] = {}  # noqa: RUF012

    @property
    def description(self) -> str:
        return " ".join([_summary(self.function), *(f"With `{k}={v}`." for k, v in self.options.items())])


class Named(Section):
    """A method or a scenario: built in, or the user's own."""

    built_in: ClassVar[dict[str, BuiltIn]] = {}
    noun: ClassVar[str] = "method"
    use: Text
    name: Text | None = None
    """What the tables call it."""
    _code: Code
    _description: str = ""
    _absence: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"use": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _find(self, info: ValidationInfo) -> Self:
        if known := self.built_in.get(self.use):
            self._code = Code(known.function.__module__, known.function.__name__)
            self._description = known.description
            if self.use == "x13" and not x13.find_program():
                self._absence = x13.NOT_INSTALLED
            elif known.package != "str_core" and not installed_version(known.package):
                self._absence = f"{known.package} is not installed. {how_to_install('bench')}"
            return self
        if not all(self.use.rpartition(":")):
            advice = suggestion(self.use, list(self.built_in))
            raise InputError(
                f"There is no {self.noun} {self.use!r}. {advice} Name your own as file.py:function."
            )
        self._code = Code.named(self.use, info.context or Path())
        try:
            self._description = _summary(self._code.load())
        except (Exception, SystemExit) as error:
            if not isinstance(error, ImportError):
                raise InputError(f"Cannot load {self.use!r}: {explained(error, self._code)}") from error
            self._absence = f"It is not installed: {explained(error, self._code)}."
        return self

    @property
    def key(self) -> str:
        """What the Parquet tables call it."""
        return self.name or self.use

    @property
    def label(self) -> str:
        """What the report calls it."""
        return self.name or (self.built_in[self.use].label if self.use in self.built_in else self._code.name)


class Method(Named):
    options: dict[str, Any] = Field({})
    """Keywords for the function or class. For `str` they are those of `decompose`, or in detection of
    `Monitor`.
    """
    only: Texts = ()
    """The groups or scenarios that it runs on. `stochastic 0.4` is that scenario at one γ."""

    def runs_on(self, key: dict[str, Any]) -> bool:
        return not self.only or key["group"] in self.only

    def prepared(self) -> tuple[Code, dict[str, Any], str | None, str]:
        """The first arguments of a `Call`."""
        known = self.built_in.get(self.use)
        package, options = (known.package, known.options | self.options) if known else (None, self.options)
        program = x13.find_program() if self.use == "x13" else None
        files = [Path(x13.__file__).with_name("peers.py"), Path(x13.__file__), program] * bool(known)
        helpers = [file.read_bytes().hex() for file in files if file]
        helpers.append(Code(adapted.__module__, "adapted").fingerprint("numpy"))
        return self._code, options, package, digest(self._code.fingerprint(package), helpers, options)


class Task(Section):
    """A section of a study file. Its table has a row for each method on each case."""

    keys: ClassVar[list[str]] = ["group", "unique_id"]
    groups: ClassVar[list[str]] = ["group"]
    unit: ClassVar[str] = "unique_id"
    """The column of what is independent within a group, and so is resampled."""
    caption: ClassVar[str]
    """What the report's table of accuracy holds."""
    methods: tuple[Method, ...]
    baseline: Text | None = None

    @model_validator(mode="after")
    def _names_are_clear(self) -> Self:
        for what, names in self.names().items():
            if not names:
                raise InputError(f"It has no {what}. List at least one.")
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise InputError(f"Two {what} are called {repeated[0]!r}. Give one of them another `name`.")
        if all(getattr(method, "replicates", None) == 0 for method in self.methods):
            raise InputError("None of these methods runs, since they have no replicates.")
        keys = [method.key for method in self.methods]
        recorded = list(self.recorded_scores()["method"].unique())
        if both := sorted({*keys} & {*recorded}):
            raise InputError(f"{both[0]!r} also has recorded scores. Give the method another `name`.")
        chosen = [(name, self.group_names()) for method in self.methods for name in method.only]
        for name, known in [*chosen, (self.compared_with, keys + recorded)]:
            if name not in known:
                raise InputError(f"`only` or `baseline` names {name!r}. {suggestion(name, known)}")
        return self

    def names(self) -> dict[str, list[str]]:
        """The lists in which there must be a name, and none twice."""
        return {"methods": [method.label for method in self.methods]}

    @property
    def compared_with(self) -> str:
        return self.baseline or self.methods[0].key

    def label(self, key: str) -> str:
        return next((method.label for method in self.methods if method.key == key), f"{key} (recorded)")

    def titles(self, *group: Any) -> dict[str, str]:
        """A group's cells in the report's tables."""
        return {"Group": group[0]}

    def unit_of(self, cases: pd.DataFrame) -> str:
        """The column that the statistics of these cases resample."""
        return self.unit

    def group_names(self) -> list[str]:
        raise NotImplementedError

    def cases(self, seed: int) -> Iterator[Case]:
        raise NotImplementedError

    def scores(self, table: pd.DataFrame) -> list[Score]:
        raise NotImplementedError

    def recorded_scores(self) -> pd.DataFrame:
        """Other tools' scores, from an earlier day, as rows of the section's table."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        return []

    def further_tables(self, table: pd.DataFrame, summary: pd.DataFrame) -> list[Table]:
        return []


def _summary(function: Any) -> str:
    return " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split())
