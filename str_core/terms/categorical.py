"""A covariate whose values are labels."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Ints, Sparse, from_slots
from str_core.base.errors import InputError
from str_core.base.plain import as_number, suggestion
from str_core.data.rows import Rows, When, as_when
from str_core.terms.base import Block, ColumnBlock, Context, Term

MOST_LEVELS = 500
MOST_NUMBERED_LEVELS = 31


def _as_label(value: object) -> str:
    """Numbers and flags in the data arrive as floats, and must match those written in a model."""
    return f"{float(value):.15g}" if isinstance(value, int | float | np.number | np.bool_) else str(value)


def holds_labels(column: np.ndarray) -> bool:
    """Whether a column holds labels.

    Text does, unless it looks like numbers with a few cells such as "n/a".
    """
    if column.dtype != object:
        return False
    numbers = np.array([as_number(label) for label in set(column) - {None}])
    are_codes = len(numbers) <= MOST_NUMBERED_LEVELS and np.all(numbers % 1 == 0)
    return bool(are_codes or np.isfinite(numbers).mean() < 0.5)


@dataclass(frozen=True)
class Categorical(Term, kind="categorical"):
    """An effect for each label in a column, measured from a reference label.

    A forecast needs labels that the fit has seen, and a refit learns new ones. Its `kind` in plain data is
    "categorical".

    Parameters
    ----------
    column : str
        The column of labels. It may hold up to 500 different ones.
    reference : str, optional
        The label whose effect is zero. By default that of the earliest row.
    levels : list of str, optional
        The labels that the term knows. By default those of the fitted rows. Any other label counts as
        missing.
    start : time, optional
        The term is zero before this time.
    name : str, optional
        The term's label in results. By default the column's name.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> shop = pd.DataFrame({"weather": ["dry", "wet", "dry"] * 20})
    >>> shop["y"] = np.random.default_rng(0).normal(100 - 10 * (shop["weather"] == "wet"))
    >>> fit = str_core.decompose(shop, covariates=[str_core.Categorical("weather", reference="dry")])
    >>> fit.coefficients()["estimate"].round().to_dict()
    {'weather[wet]': -10.0}
    """

    column: str
    reference: str | None = None
    _: KW_ONLY
    levels: tuple[str, ...] | None = None
    start: When | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_text("column")
        if self.reference is not None:
            self._set(reference=_as_label(self.reference))
        if self.levels is not None:
            self._check_list("levels")
            self._set(levels=tuple(dict.fromkeys(map(_as_label, self.levels))))
        if self.start is not None:
            self._set(start=as_when(self.start, "`start`"))

    def _default_name(self) -> str:
        return self.column + ("" if self.start is None else f"_from_{self.start}")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def for_refit(self, given: Self) -> Self:
        """Forget the labels that were found in the data, so that a refit learns new ones."""
        return replace(self, levels=given.levels)

    def _places(self, rows: Rows, levels: tuple[str, ...]) -> Ints:
        """Return the index in `levels` of each row's label, or −1."""
        codes, found = pd.factorize(rows.raw(self.column))
        places = {level: place for place, level in enumerate(levels)}
        if found.dtype != object:  # The number 1 is also the label "1.0" of a category.
            places = {_as_label(as_number(level)): place for level, place in places.items()} | places
        return np.array([*(places.get(_as_label(value), -1) for value in found), -1])[codes]

    def is_known(self, rows: Rows) -> Bools:
        labelled = (
            pd.notna(rows.raw(self.column)) if self.levels is None else self._places(rows, self.levels) >= 0
        )
        return labelled | ~self.is_active(rows)

    def bind(self, context: Context) -> Block:
        rows = context.rows.take(self.is_active(context.rows))
        if len(rows) == 0:
            raise InputError(f"{self.label!r} starts at {self.start}, after the last row. Start it earlier.")
        in_order = pd.unique(rows.raw(self.column)[np.argsort(rows.time, kind="stable")])
        seen = tuple(map(_as_label, in_order))
        levels, reference = self.levels or seen, seen[0] if self.reference is None else self.reference
        for level in sorted({reference, *levels} - set(seen)):
            raise InputError(
                f"No observed row has the label {level!r} in column {self.column!r}. "
                + suggestion(level, seen[:20])
            )
        if len(levels) > MOST_LEVELS:
            raise InputError(
                f"Column {self.column!r} has {len(levels):,} labels, and the limit is {MOST_LEVELS}. "
                "Group them, or convert the column to numbers if it is a measurement."
            )
        others = tuple(level for level in levels if level != reference)

        def dummies(rows: Rows) -> Sparse:
            places = self._places(rows, others)[:, None]
            active = (places >= 0) & self.is_active(rows)[:, None]
            return from_slots(places, active.astype(float), len(others))

        labels = [f"{self.label}[{level}]" for level in others]
        return ColumnBlock(replace(self, reference=reference, levels=levels), labels, dummies, context)
