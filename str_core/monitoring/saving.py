"""A live monitor to bytes and back. Whatever it has learnt is stored, and nothing is learnt again."""

import json
import zipfile
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from str_core.base.errors import InputError
from str_core.base.version import __version__
from str_core.formats import files, saved_fits
from str_core.modelling.model import Options
from str_core.monitoring.calibration import Calibration
from str_core.monitoring.epoch import Epoch, Schedule, Youth
from str_core.monitoring.events import Event
from str_core.monitoring.journal import Batch, Journal, Lessons
from str_core.monitoring.reading import Scale
from str_core.monitoring.register import Entry, Register
from str_core.monitoring.scores import Scores
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.spans import Spans
from str_core.monitoring.stream import Stream
from str_core.monitoring.tails import Tail, Tails
from str_core.monitoring.tracker import Shift, Tracker
from str_core.robust.spread import Spread

FORMAT = "str-monitor"
FORMAT_VERSION = 1
DESCRIPTION = "monitor.json"
# The fields that have another name in the file.
SAVED_NAMES = {"spans": "pace"}

T = TypeVar("T")


def holds_monitor(content: bytes) -> bool:
    with files.unpacked(content) as archive:
        return DESCRIPTION in archive.namelist()


def encode(stream: Stream) -> bytes:
    rows, scores, lessons = stream.journal
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "options": stream.options.to_dict(defaults=True),
        "settings": stream.sensitivity,
        "revisable": stream.revisable,
        "epochs": stream.epochs,
        "tracker": stream.tracker,
        "seen": stream.seen,
        "register": stream.register,
    }
    table = {"position": rows.at} | {f"column:{name}": values for name, values in rows.columns.items()}
    table |= scores._asdict() | {f"lesson:{name}": values for name, values in lessons._asdict().items()}
    members = {DESCRIPTION: json.dumps(_plain(description)).encode(), "rows.parquet": files.to_parquet(table)}
    fits = {
        f"epoch-{place}.fit": one.saved.get("fit") or saved_fits.encode(one.fitted)
        for place, one in enumerate(stream.epochs)
    }
    return files.pack(members | fits)


def decode(content: bytes) -> Stream:
    with files.unpacked(content) as archive:
        saved = json.loads(archive.read(DESCRIPTION))
        if saved["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"This monitor has format version {saved['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade to release {saved['library_version']} or later."
            )
        options = Options.from_dict(saved["options"])
        fits = [archive.read(f"epoch-{n}.fit") for n in range(len(saved["epochs"]))]
        entries = {
            name: Entry(**entry | {"event": Event(**entry["event"])})
            for name, entry in saved["register"]["entries"].items()
        }
        return Stream(
            options=options,
            sensitivity=Sensitivity(**saved["settings"]),
            revisable=saved["revisable"],
            epochs=list(map(_epoch, saved["epochs"], fits)),
            journal=_journal(archive, options),
            tracker=_tracker(saved["tracker"]),
            seen=saved["seen"],
            register=Register(saved["register"]["listed_from"], entries),
        )


def _plain(value: Any) -> Any:
    """Convert to data for JSON, with fields by name so that later releases can add some.

    Fits and transforms are left out, because they are saved separately.
    """
    if hasattr(value, "__dataclass_fields__"):
        value = {
            SAVED_NAMES.get(one.name, one.name): getattr(value, one.name)
            for one in fields(value)
            if one.init and one.name != "fitted"
        }
    elif hasattr(value, "_asdict"):
        value = {name: item for name, item in value._asdict().items() if name != "transform"}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, tuple | list) and not files.is_flat(value) else value


def _journal(archive: zipfile.ZipFile, options: Options) -> Journal:
    table = files.from_parquet(archive.read("rows.parquet"))
    scores = Scores(*(table[name].to_numpy() for name in Scores._fields))
    columns = {name: table[f"column:{name}"].to_numpy() for name in options.columns}
    lessons = Lessons(*(table[f"lesson:{name}"].to_numpy() for name in Lessons._fields))
    return Journal(Batch(table["position"].to_numpy(), scores.y, columns), scores, lessons)


def _build(kind: Callable[..., T], saved: dict[str, Any], **built: Any) -> T:
    """Rebuild a saved object. `built` has the fields that the caller has already turned back into objects."""
    return kind(**files.as_tuples(saved) | built)


def _epoch(saved: dict[str, Any], saved_fit: bytes) -> Epoch:
    fitted = saved_fits.decode(saved_fit)
    epoch = _build(
        Epoch,
        saved,
        fitted=fitted,
        scale=Scale.of(fitted.state)._replace(**saved["scale"]),
        calibration=_calibration(saved["calibration"]),
        tracker=_tracker(saved["tracker"]),
        schedule=Schedule(**saved["schedule"]),
        youth=saved["youth"] and Youth(**saved["youth"]),
    )
    epoch.saved["fit"] = saved_fit
    return epoch


def _calibration(saved: dict[str, Any]) -> Calibration:
    curves = tuple((np.array(centres), np.array(logs)) for centres, logs in saved["spread"]["curves"])
    tests = {
        test: _build(Tails, saved[test], **{side: Tail(**saved[test][side]) for side in ("upper", "lower")})
        for test in ("size", "jump", "run")
    }
    spread = _build(Spread, saved["spread"], curves=curves)
    spans = Spans(**saved.pop(SAVED_NAMES["spans"]))
    return _build(Calibration, saved, spans=spans, spread=spread, **tests)


def _tracker(saved: dict[str, Any]) -> Tracker:
    shifts = [Shift(**shift) for shift in saved["shifts"]]
    return _build(Tracker, saved, recent=list(map(tuple, saved["recent"])), shifts=shifts)
