"""A page as bytes: a line of JSON for the overview, and then the compressed rest, which the browser draws.

The rest is a line of JSON too, followed by the numbers of its tables. `assets/series/pages.js` reads it.
"""

import json
import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from str_core import InputError

PAGE_FORMAT = 2
MANTISSA_BITS = 52
FEWEST_BITS = 16
BITS_BELOW_NOISE = 10

Plain = dict[str, Any]


class PageTable(NamedTuple):
    """Rows in order of time.

    Attributes
    ----------
    exact
        The columns that are kept as they are, such as the times and the observed values.
    estimates
        The columns that may lose digits far below the noise.
    noise
        The size of a small remainder, or 0 if there is none. It also decides how many digits a page shows.
    """

    exact: dict[str, np.ndarray]
    estimates: dict[str, np.ndarray]
    noise: float


def to_json(value: Any) -> str:
    """JSON that cannot end the script element that holds it, whatever text is inside."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def number(value: Any) -> float | None:
    """None in place of what JSON cannot hold."""
    return float(value) if isinstance(value, int | float | np.number) and math.isfinite(value) else None


def listed(values: np.ndarray, digits: int) -> list[float | None]:
    """A few numbers for JSON, to this many significant digits."""
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values.tolist()]


def pack(headline: Plain, body: Plain, tables: dict[str, PageTable]) -> bytes:
    layout, numbers = {}, []
    for name, table in tables.items():
        columns = [*table.exact, *table.estimates]
        layout[name] = {"rows": len(table.exact["x"]), "columns": columns, "noise": table.noise}
        numbers += [
            *table.exact.values(),
            _shortened(np.concatenate([[], *table.estimates.values()]), table.noise),
        ]
    content = to_json(body | {"tables": layout}).encode() + b"\n" + _byte_planes(np.concatenate(numbers))
    return _as_page(headline, content)


def unpack(compressed: bytes) -> tuple[Plain, dict[str, PageTable]]:
    """The body and the tables of what `split_page` left. All their columns now count as exact."""
    line, _, steps = zlib.decompress(compressed).partition(b"\n")
    planes = np.cumsum(np.frombuffer(steps, np.uint8), dtype=np.uint8)
    body, numbers, tables = json.loads(line), planes.reshape(8, -1).T.ravel().view("<f8"), {}
    for name, layout in body.pop("tables").items():
        cells, numbers = np.split(numbers, [layout["rows"] * len(layout["columns"])])
        columns = zip(layout["columns"], cells.reshape(len(layout["columns"]), -1), strict=True)
        tables[name] = PageTable(dict(columns), {}, layout["noise"])
    return body, tables


def pack_portrait(portrait: Plain) -> bytes:
    """A portrait that is kept apart from its page, because it changes less often."""
    return _as_page({}, to_json(portrait).encode())


def _as_page(headline: Plain, content: bytes) -> bytes:
    return to_json({"format": PAGE_FORMAT} | headline).encode() + b"\n" + zlib.compress(content, 1)


def split_page(unique_id: str, page: bytes) -> tuple[Plain, bytes]:
    """What the overview shows of a page, and the compressed rest."""
    try:
        line, _, body = page.partition(b"\n")
        headline = json.loads(line)
        is_newer = headline.get("format", 1) > PAGE_FORMAT
    except (ValueError, TypeError, AttributeError):
        raise not_a_page(unique_id) from None
    if is_newer:
        raise InputError(
            f"The page of {unique_id!r} was made by a newer release. Upgrade str-decomposition, "
            "or make the page again with series_page."
        )
    return headline, body


def not_a_page(unique_id: str) -> InputError:
    return InputError(
        f"What was given for {unique_id!r} is not a page. Pass the bytes that series_page returned."
    )


def _shortened(values: np.ndarray, noise: float) -> np.ndarray:
    """Rounds off the bits that say nothing, so that they compress away.

    Each value is rounded on its own, so a huge one costs the others nothing.
    """
    if not noise:
        return values
    mantissas, exponents = np.frexp(values)
    # A page shows all of a number's whole part, however large the noise.
    bits = np.clip(
        exponents - math.frexp(min(noise, 1.0))[1] + BITS_BELOW_NOISE, FEWEST_BITS, MANTISSA_BITS + 1
    )
    return np.ldexp(np.rint(np.ldexp(mantissas, bits)), exponents - bits)


def _byte_planes(values: np.ndarray) -> bytes:
    """The first byte of every value, then the second, and so on, each less the byte before it.

    This is the predictor that TIFF uses for floats. Neighbouring values share their high bytes.
    """
    planes = values.astype("<f8", copy=False).view(np.uint8).reshape(-1, 8).T.ravel()
    steps = planes.copy()
    steps[1:] -= planes[:-1]
    return steps.tobytes()
