"""What a user can say about a file. The command line and the pipeline file use the same names."""

import datetime
import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

DateOrder = Literal["dmy", "mdy", "ymd"]
RepeatRule = Literal["mean", "sum", "first", "last", "keep", "error"]


def _as_text(given: Any) -> Any:
    """YAML turns 2024 into a number and 2024-01-01 into a date; here they are text."""
    is_scalar = isinstance(given, int | float | datetime.date) and not isinstance(given, bool)
    return str(given) if is_scalar else given


def _as_several(given: Any) -> Any:
    if given is None:
        return ()
    return given if isinstance(given, list | tuple) else (given,)


Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_as_several)]


class ReadOptions(BaseModel):
    """Everything is optional: what is left out is inferred, or asked for when the data is ambiguous."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    time: Texts = Field((), description="Time column; several for date and hour, or year, month and day")
    value: Texts = Field((), description="Value column; several give a series each")
    id: Texts = Field((), description="Columns that tell series apart")
    wide: bool = Field(False, description="Every numeric column is a series")
    start: Text | None = Field(None, description="Time of the first row, where there is no time column")
    freq: Text | None = Field(None, description="Step between rows, where there is no time column")
    date_order: DateOrder | None = Field(None, description="How to read 03/04/2024")
    time_format: Text | None = Field(None, description="A strptime pattern, or the meaning of numeric time")
    timezone: Text | None = Field(None, description="The zone whose clock the data follows")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark")
    missing: Texts = Field((), description="More spellings of a missing value")
    repeats: RepeatRule | None = Field(None, description="What to do with different values at one time")
    separator: Text | None = Field(None, description="The character between fields")
    encoding: Text | None = Field(None, description="Text encoding")
    sheet: Text | None = Field(None, description="Sheet of a workbook")
    table: int | None = Field(None, ge=1, description="Which of several tables in a file, counted from 1")
    header_row: int | None = Field(None, ge=0, description="Row of the column names; 0 if there is none")

    @model_validator(mode="after")
    def _check_combinations(self) -> "ReadOptions":
        if (self.start is None) != (self.freq is None):
            raise ValueError("`start` and `freq` go together: give both, such as 1969-01 and month")
        if self.start is not None and self.time:
            raise ValueError("`start` and `freq` are for data without a time column: leave out `time`")
        if self.wide and self.value:
            raise ValueError("`wide` takes every numeric column: leave out `value`, or `wide`")
        return self


_FLAG = re.compile(
    "--(" + "|".join(name.replace("_", "-") for name in ReadOptions.model_fields) + r")(?![\w-])"
)


def in_pipeline_terms(message: str) -> str:
    """Respell the options in a message for a pipeline file: `--date-order` as `source.date_order`."""
    return _FLAG.sub(lambda flag: "source." + flag[1].replace("-", "_"), message)
