"""A live monitor to bytes and back. Whatever it has learnt is stored, and nothing is learnt again."""

import json
from dataclasses import fields
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import pyarrow as pa

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError
from str_core.base.version import __version__
from str_core.data.transforms import GrowthScale, Transform
from str_core.formats import files, saved_fits
from str_core.modelling.model import Options
from str_core.monitoring.baseline import Pattern
from str_core.monitoring.detector import Detector
from str_core.monitoring.epoch import Epoch, Settings
from str_core.monitoring.journal import Batch, Journal, Residuals
from str_core.monitoring.register import Register
from str_core.monitoring.rules import Planned, Rule
from str_core.monitoring.scores import Scores
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.stream import Stream
from str_core.monitoring.upgrading import from_first_format

FORMAT = "str-monitor"
FORMAT_VERSION = 2
DESCRIPTION = "monitor.json"

_annotations = cache(get_type_hints)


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
        "ahead": stream.epoch.ahead,
        "detector": stream.detector,
        "seen": stream.seen,
        "register": stream.register.to_plain(),
    }
    table = {"position": rows.at} | {f"column:{name}": values for name, values in rows.columns.items()}
    table |= scores._asdict() | {f"residual:{name}": values for name, values in residuals._asdict().items()}
    members = {DESCRIPTION: json.dumps(_plain(description)).encode(), "rows.parquet": files.to_parquet(table)}
    for place, epoch in enumerate(stream.epochs):
        members[f"epoch-{place}.fit"] = epoch.saved.get("fit") or saved_fits.encode(epoch.fitted)
    return files.pack(members)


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
        columns = {name: table[f"column:{name}"].to_numpy() for name in options.columns}
        rows = Batch(table["position"].to_numpy(), table["y"].to_numpy(), columns)
        if saved["format_version"] == 1:
            return from_first_format(saved, options, saved_fits.decode(fits[0]), rows, table, register)
        epochs = list(map(_epoch, saved["epochs"], fits))
        epochs[-1].ahead.update(_ahead(**saved["ahead"]) if saved.get("ahead") else {})
        return Stream(
            settings=Settings(
                options,
                Sensitivity(**saved["settings"]),
                _restored(tuple[Rule, ...], saved["rules"]),
                _restored(tuple[Planned, ...], saved["planned"]),
            ),
            revisable=saved["revisable"],
            epochs=epochs,
            journal=_journal(rows, table),
            detector=_restored(Detector, saved["detector"]),
            seen=saved["seen"],
            register=register,
            has_only_grown=True,
        )


def _plain(value: Any) -> Any:
    """Convert to data for JSON, with fields by name so that later releases can add some.

    Fits are left out, because they are saved separately.
    """
    if hasattr(value, "__dataclass_fields__"):
        names = [one.name for one in fields(value) if one.init and one.name != "fitted"]
        value = {name: getattr(value, name) for name in names}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, tuple | list) and not files.is_flat(value) else value


def _journal(rows: Batch, table: pa.Table) -> Journal:
    saved = {name: table[name].to_numpy() for name in Scores._fields if name in table.column_names}
    scores = Scores(**{"is_reported": ~np.isnan(saved["y"])} | saved)
    residuals = Residuals(*(table[f"residual:{name}"].to_numpy() for name in Residuals._fields))
    return Journal(rows, scores, residuals)


def _restored(kind: Any, saved: Any) -> Any:
    """The inverse of `_plain`. The annotations of `kind` say what each field was."""
    if not isinstance(saved, list | dict):
        return saved
    if kind in (Floats, Bools):
        return np.array(saved)
    if isinstance(kind, UnionType):  # An optional field, which is not None here.
        return _restored(get_args(kind)[0], saved)
    if isinstance(saved, list):
        items = saved if files.is_flat(saved) else [_restored(get_args(kind)[0], item) for item in saved]
        return get_origin(kind)(items)
    if kind is Transform and "level" in saved:
        kind = GrowthScale
    return kind(**{name: _restored(_annotations(kind)[name], item) for name, item in saved.items()})


def _epoch(saved: dict[str, Any], saved_fit: bytes) -> Epoch:
    epoch = _restored(Epoch, saved | {"fitted": saved_fits.decode(saved_fit)})
    epoch.saved["fit"] = saved_fit
    return epoch


def _ahead(at: list[float], pattern: dict[str, Any]) -> dict[str, Any]:
    found = _restored(Pattern, pattern)
    # JSON does not keep the shape of an empty array, as for a model without cycles.
    return {"at": np.array(at), "pattern": found._replace(phases=found.phases.reshape(-1, len(at)))}
