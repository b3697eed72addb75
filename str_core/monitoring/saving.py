"""A live monitor to bytes and back. Whatever it has learnt is stored, and nothing is learnt again."""

import json
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from str_core.base.errors import InputError
from str_core.base.version import __version__
from str_core.data.transforms import GrowthScale, Transform
from str_core.formats import files, saved_fits
from str_core.modelling.model import Options
from str_core.monitoring.allowances import WarmUp
from str_core.monitoring.baseline import Baseline, Pattern, Scale
from str_core.monitoring.calibration import Calibration
from str_core.monitoring.clock_changes import Move
from str_core.monitoring.departures import Departure, Shift
from str_core.monitoring.detector import Detector
from str_core.monitoring.epoch import Epoch, History, Schedule, Settings
from str_core.monitoring.journal import Batch, Journal, Residuals
from str_core.monitoring.register import Register
from str_core.monitoring.rules import Planned, Rule
from str_core.monitoring.runs import Run
from str_core.monitoring.scores import Scores
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.spans import Spans
from str_core.monitoring.stream import Stream
from str_core.monitoring.tails import Tail, Tails
from str_core.monitoring.upgrading import from_first_format
from str_core.robust.spread import Spread

FORMAT = "str-monitor"
FORMAT_VERSION = 2
DESCRIPTION = "monitor.json"

T = TypeVar("T")


def holds_monitor(content: bytes) -> bool:
    with files.unpacked(content) as archive:
        return DESCRIPTION in archive.namelist()


def encode(stream: Stream) -> bytes:
    rows, scores, residuals = stream.journal
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "options": stream.settings.options.to_dict(defaults=True),
        "settings": stream.settings.sensitivity,
        "rules": stream.settings.rules,
        "planned": stream.settings.planned,
        "revisable": stream.revisable,
        "epochs": stream.epochs,
        "ahead": stream.epochs[-1].ahead,
        "detector": stream.detector,
        "seen": stream.seen,
        "register": stream.register.to_plain(),
    }
    table = {"position": rows.at} | {f"column:{name}": values for name, values in rows.columns.items()}
    table |= scores._asdict() | {f"residual:{name}": values for name, values in residuals._asdict().items()}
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
        register = Register.from_plain(saved["register"])
        table = files.from_parquet(archive.read("rows.parquet"))
        if saved["format_version"] == 1:
            return from_first_format(saved, options, saved_fits.decode(fits[0]), table, register)
        epochs = list(map(_epoch, saved["epochs"], fits))
        epochs[-1].ahead.update(_ahead(**saved["ahead"]) if saved.get("ahead") else {})
        return Stream(
            settings=Settings(
                options,
                Sensitivity(**saved["settings"]),
                tuple(Rule(**rule) for rule in saved["rules"]),
                tuple(Planned(**window) for window in saved["planned"]),
            ),
            revisable=saved["revisable"],
            epochs=epochs,
            journal=_journal(table, options),
            detector=_detector(saved["detector"]),
            seen=saved["seen"],
            register=register,
            has_only_grown=True,
        )


def _plain(value: Any) -> Any:
    """Convert to data for JSON, with fields by name so that later releases can add some.

    Fits are left out, because they are saved separately.
    """
    if hasattr(value, "__dataclass_fields__"):
        value = {
            one.name: getattr(value, one.name) for one in fields(value) if one.init and one.name != "fitted"
        }
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, tuple | list) and not files.is_flat(value) else value


def _journal(table: pa.Table, options: Options) -> Journal:
    saved = {name: table[name].to_numpy() for name in Scores._fields if name in table.column_names}
    scores = Scores(**{"is_reported": ~np.isnan(saved["y"])} | saved)
    columns = {name: table[f"column:{name}"].to_numpy() for name in options.columns}
    residuals = Residuals(*(table[f"residual:{name}"].to_numpy() for name in Residuals._fields))
    return Journal(Batch(table["position"].to_numpy(), scores.y, columns), scores, residuals)


def _build(kind: Callable[..., T], saved: dict[str, Any], **built: Any) -> T:
    """Rebuild a saved object. `built` has the fields that the caller has already turned back into objects."""
    return kind(**files.as_tuples(saved) | built)


def _epoch(saved: dict[str, Any], saved_fit: bytes) -> Epoch:
    transform = saved["scale"]["transform"]
    epoch = _build(
        Epoch,
        saved,
        fitted=saved_fits.decode(saved_fit),
        scale=_build(
            Scale, saved["scale"], transform=(GrowthScale if "level" in transform else Transform)(**transform)
        ),
        history=saved["history"] and _build(History, saved["history"]),
        moves=tuple(Move(**move) for move in saved["moves"]),
        calibration=_calibration(saved["calibration"]),
        detector=_detector(saved["detector"]),
        schedule=Schedule(**saved["schedule"]),
        warm_up=saved["warm_up"] and WarmUp(**saved["warm_up"]),
    )
    epoch.saved["fit"] = saved_fit
    return epoch


def _ahead(at: list[float], pattern: dict[str, Any]) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        name: np.array(values) for name, values in pattern.items() if values is not None
    }
    return {
        "at": np.array(at),
        "pattern": Pattern(**arrays | {"phases": arrays["phases"].reshape(-1, len(at))}),
    }


def _calibration(saved: dict[str, Any]) -> Calibration:
    curves = tuple((np.array(centres), np.array(logs)) for centres, logs in saved["spread"]["curves"])
    return _build(
        Calibration,
        saved,
        spans=Spans(**saved["spans"]),
        spread=_build(Spread, saved["spread"], curves=curves),
        size=_tails(saved["size"]),
        jump=_tails(saved["jump"]),
        runs=tuple(_build(Run, run) for run in saved["runs"]),
    )


def _tails(saved: dict[str, Any]) -> Tails:
    return _build(Tails, saved, upper=Tail(**saved["upper"]), lower=Tail(**saved["lower"]))


def _detector(saved: dict[str, Any]) -> Detector:
    departure = saved["departure"]
    return _build(
        Detector,
        saved,
        baseline=Baseline(**saved["baseline"]),
        former=saved["former"] and Baseline(**saved["former"]),
        recent=np.array(saved["recent"], dtype=float),
        departure=departure and _build(Departure, departure, rows=list(map(tuple, departure["rows"]))),
        shifts=[Shift(**shift) for shift in saved["shifts"]],
    )
