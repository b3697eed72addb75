"""Kinds of value that several sections of a pipeline file share."""

import datetime
import re
import zoneinfo
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

SECONDS = {"s": 1, "min": 60, "h": 3_600, "d": 86_400, "w": 604_800}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def parse_duration(given: Any) -> datetime.timedelta:
    if isinstance(given, datetime.timedelta):
        return given
    found = re.fullmatch(rf"(\d{{1,6}}(?:\.\d+)?) ?({'|'.join(SECONDS)})", str(given))
    if not found:
        raise ValueError(f"{given!r} is not a duration; write a number and a unit: 30s, 15min, 6h, 7d or 2w")
    return datetime.timedelta(seconds=float(found[1]) * SECONDS[found[2]])


def _zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name such as Europe/Berlin or UTC") from None
    return name


def _cron(line: str) -> str:
    from dagster._utils.schedules import is_valid_cron_string

    if not is_valid_cron_string(line):
        raise ValueError(f"{line!r} is not a cron line; '30 6 * * *' means 06:30 every day")
    return line


Location = Annotated[str, Field(min_length=1)]
Duration = Annotated[datetime.timedelta, BeforeValidator(parse_duration)]
Zone = Annotated[str, AfterValidator(_zone)]
Cron = Annotated[str, AfterValidator(_cron)]
