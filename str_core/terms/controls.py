"""Control series: covariates that are shrunk towards zero, so that there may be any number of them."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.plain import Plain
from str_core.data.rows import Rows
from str_core.data.transforms import Growth
from str_core.terms.base import Block, ColumnBlock, Context, Term


@dataclass(frozen=True)
class Control(Plain, kind="control"):
    """A column, put on the scale of the fit by `growth`, and then measured from `centre` in `unit`s."""

    column: str
    growth: Growth | None = None
    centre: float = 0.0
    unit: float = 1.0
    is_clear: bool = False
    """Whether the data clearly shows that the series follows it."""

    def standardised(self, values: Floats) -> Floats:
        scaled = values if self.growth is None else self.growth.scale.forward(values)
        return (scaled - self.centre) / self.unit


@dataclass(frozen=True)
class Controls(Term, kind="controls"):
    """A constant coefficient for each control.

    The clear controls share one ridge penalty and the faint ones another. Under a single penalty, one good
    control among many useless ones would be shrunk too much, and they too little.
    """

    members: tuple[Control, ...]
    _: KW_ONLY
    clear: float | None = None
    faint: float | None = None

    penalty_names = ("clear", "faint")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_list("members")

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(member.column for member in self.members)

    def values(self, rows: Rows) -> Floats:
        """(rows, controls), with NaN where one is missing."""
        return np.column_stack([member.standardised(rows.numbers(member.column)) for member in self.members])

    def is_known(self, rows: Rows) -> Bools:
        return np.asarray(np.isfinite(self.values(rows)).all(axis=1))

    def bind(self, context: Context) -> Block:
        is_clear = np.array([member.is_clear for member in self.members])
        shrunk = {"clear": np.flatnonzero(is_clear).tolist(), "faint": np.flatnonzero(~is_clear).tolist()}
        labels = [f"{self.label}[{column}]" for column in self.columns]
        return ColumnBlock(self, labels, self.values, context, shrunk)
