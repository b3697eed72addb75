"""What a user can say about a file. The command line and the pipeline file use the same names."""

import datetime
import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

DateOrder = Literal["dmy", "mdy", "ymd"]
RepeatRule = Literal["mean", "sum", "first", "last", "keep", "error"]


def _as_text(given: Any) -> Any:
    """Turn numbers and dates back into text, since YAML parses 2024 and 2024-01-01 as those."""
    is_scalar = isinstance(given, int | float | datetime.date) and not isinstance(given, bool)
    return str(given) if is_scalar else given


def _as_several(given: Any) -> Any:
    if given is None:
        return ()
    return given if isinstance(given, list | tuple) else (given,)


Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_as_several)]


class ReadOptions(BaseModel):
    """What the user knows about a file.

    Every option may be left out. The reader then infers it, or raises an error that asks for it if the data
    is ambiguous. Options that take several names also take a single one.

    Attributes
    ----------
    time : tuple of str
        The time column. Give several for a date and an hour, or for a year, a month and a day.
    value : tuple of str
        The value column. If there are several, each gives a series.
    per : str, optional
        The column of denominators, if the series are rates. It is kept beside the value, and summed where
        that is.
    id : tuple of str
        The key columns, which tell the series apart.
    wide : bool
        Whether every numeric column is a series. It cannot be combined with `value`.
    start : str, optional
        The time of the first row, for data without a time column. It needs `freq`.
    freq : str, optional
        The step between rows, such as `"month"` or `"15min"`. It needs `start`.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates like 03/04/2024.
    time_format : str, optional
        A `strptime` pattern. For numbers, it may also be `"year"`, `"decimal_year"`, `"excel"`,
        `"epoch_s"`, `"epoch_ms"`, `"epoch_us"`, `"epoch_ns"`, or `"number"` for a plain count.
    timezone : str, optional
        The time zone whose clock the data follows, such as `"Europe/Berlin"`.
    decimal : {".", ","}, optional
        The decimal mark.
    missing : tuple of str
        Further spellings of a missing value, such as `"-999"`.
    zero : tuple of str
        Marks that mean exactly zero, such as `"-"`.
    repeats : {"mean", "sum", "first", "last", "keep", "error"}, optional
        What to do with different values at one time. By default they are averaged with a warning, or
        refused if another column seems to tell them apart.
    separator : str, optional
        The character between the fields of delimited text.
    encoding : str, optional
        The encoding of a text file that is not Unicode, such as `"cp1252"`. It is never guessed.
    sheet : str, optional
        The name of the sheet to read in a workbook.
    table : int, optional
        Which of several tables in a file to read, counted from 1.
    header_row : int, optional
        The row that holds the column names, counted from 1. Give 0 if there is none.

    Examples
    --------
    >>> from str_pipeline.reading import ReadOptions, read_table
    >>> options = ReadOptions(date_order="dmy", missing="-999")
    >>> read_table(b"day,sales\\n03/04/2024,5\\n04/04/2024,-999\\n", options).frame
      unique_id         ds    y
    0     sales 2024-04-03  5.0
    1     sales 2024-04-04  NaN
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    time: Texts = ()
    value: Texts = ()
    per: Text | None = None
    id: Texts = ()
    wide: bool = False
    start: Text | None = None
    freq: Text | None = None
    date_order: DateOrder | None = None
    time_format: Text | None = None
    timezone: Text | None = None
    decimal: Literal[".", ","] | None = None
    missing: Texts = ()
    zero: Texts = ()
    repeats: RepeatRule | None = None
    separator: Text | None = None
    encoding: Text | None = None
    sheet: Text | None = None
    table: int | None = Field(default=None, ge=1)
    header_row: int | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _check_combinations(self) -> "ReadOptions":
        if (self.start is None) != (self.freq is None):
            raise ValueError("`start` and `freq` go together: give both, such as 1969-01 and month")
        if self.start is not None and self.time:
            raise ValueError("`start` and `freq` are for data without a time column: leave out `time`")
        if self.wide and self.value:
            raise ValueError("`wide` takes every numeric column: leave out `value`, or `wide`")
        if {mark.lower() for mark in self.zero} & {mark.lower() for mark in self.missing}:
            raise ValueError("a mark cannot be both `zero` and `missing`: give it to one of them")
        return self


_FLAG = re.compile(
    "--(" + "|".join(name.replace("_", "-") for name in ReadOptions.model_fields) + r")(?![\w-])"
)


def in_pipeline_terms(message: str) -> str:
    """Rewrite the command-line options in a message as keys of a pipeline file.

    Parameters
    ----------
    message : str
        An error message or a note from the reader.

    Returns
    -------
    str
        The same message, with each reading option named as a key under `source`.

    Examples
    --------
    >>> from str_pipeline.reading import in_pipeline_terms
    >>> in_pipeline_terms("Give --date-order dmy.")
    'Give source.date_order dmy.'
    """
    return _FLAG.sub(lambda flag: "source." + flag[1].replace("-", "_"), message)
