"""Saved fits: a zip file of JSON and Parquet, described in docs/formats.md."""

import io
import json
import os
import uuid
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from str_core.base.errors import InputError
from str_core.data.clock import Clock
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.estimators.base import Estimate
from str_core.modelling.model import Model
from str_core.modelling.preparation import build_problem
from str_core.results.fit import Fit
from str_core.selection.search import Search

FORMAT = "str-fit"
FORMAT_VERSION = 1


def save(fit: Fit, target: str | os.PathLike[str] | BinaryIO) -> None:
    content = to_bytes(fit)
    if not isinstance(target, str | os.PathLike):
        target.write(content)
        return
    path = Path(target)
    unfinished = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def load(source: str | os.PathLike[str] | BinaryIO) -> Fit:
    """Opens a fit that `Fit.save` wrote, in this release or an earlier one. It runs no code from the file."""
    return from_bytes(Path(source).read_bytes() if isinstance(source, str | os.PathLike) else source.read())


def to_bytes(fit: Fit) -> bytes:
    sample, estimate, stamps = fit.sample, fit.estimate, fit.sample.rows.stamps
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "library_version": fit.version,
        "model": fit.model.to_dict(defaults=True),
        "clock": asdict(sample.rows.clock),
        "names": {
            "time": _name(sample.time),
            "value": _name(sample.value),
            "index": _name(sample.index.name),
        },
        "period_frequency": stamps.freqstr if isinstance(stamps, pd.PeriodIndex) else None,
        "stamp_unit": getattr(stamps, "unit", None),
        "lambdas": estimate.lambdas.tolist(),
        "penalty_weights": estimate.penalty_weights.tolist(),
        "variance": estimate.variance,
        "edf": estimate.edf,
        "search": None if estimate.search is None else asdict(estimate.search),
        "warnings": fit.warnings,
        "route": estimate.route,
        "inefficiency": estimate.inefficiency,
        "bands": None if estimate.bands is None else estimate.bands.tolist(),
    }
    rows = {
        "stamp": stamps.to_timestamp() if isinstance(stamps, pd.PeriodIndex) else stamps,
        "value": sample.values,
        "given_weight": fit.problem.weights,
        "weight": estimate.weights,
    }
    if estimate.robust_weights is not None:
        rows["robust_weight"] = estimate.robust_weights
    if sample.index.dtype != stamps.dtype:
        rows["index"] = sample.index.astype(str) if sample.index.inferred_type == "mixed" else sample.index
    rows |= {f"column:{name}": values for name, values in sample.rows.columns.items()}
    members = {
        "fit.json": json.dumps(description).encode(),
        "rows.parquet": _parquet(rows),
        "coefficients.parquet": _parquet({"coefficient": estimate.coefficients}),
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            # A bare ZipInfo has a fixed date, so that equal fits give equal bytes.
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def _name(name: object) -> object:
    if isinstance(name, tuple):
        return [_name(part) for part in name]
    name = name.item() if isinstance(name, np.generic) else name
    return name if name is None or isinstance(name, str | int | float) else str(name)


def _parquet(columns: dict[str, Any]) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink, compression="zstd", use_dictionary=False, write_statistics=False)
    return sink.getvalue().to_pybytes()


def from_bytes(content: bytes) -> Fit:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            description = json.loads(archive.read("fit.json"))
            _require_known_format(description)
            rows, coefficients = (
                pq.ParquetFile(pa.BufferReader(archive.read(f"{name}.parquet"))).read(use_threads=False)
                for name in ("rows", "coefficients")
            )
        return _restore(description, rows, coefficients["coefficient"].to_numpy())
    except (zipfile.BadZipFile, KeyError, TypeError, json.JSONDecodeError, pa.ArrowException) as error:
        raise InputError(
            f"This is not a saved fit, or it is damaged ({error}). Fit and save it again."
        ) from error


def _require_known_format(description: dict[str, Any]) -> None:
    if description["format"] != FORMAT:
        raise InputError(f"This file is a {description['format']!r}, not a saved fit.")
    if description["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"This fit has format version {description['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade to release {description['library_version']} or later."
        )


def _tuples(plain: Any) -> Any:
    if isinstance(plain, dict):
        return {key: _tuples(value) for key, value in plain.items()}
    return tuple(map(_tuples, plain)) if isinstance(plain, list) else plain


def _restore(description: dict[str, Any], table: pa.Table, coefficients: np.ndarray) -> Fit:
    model, names = Model.from_dict(description["model"]), _tuples(description["names"])
    stamps = pd.Index(table["stamp"].to_pandas()).rename(names["index"])
    if zone := getattr(table["stamp"].type, "tz", None):
        stamps = stamps.tz_convert(zone)  # Under pandas 2, Arrow has its own type of fixed offset.
    if description["stamp_unit"] is not None:
        stamps = stamps.as_unit(description["stamp_unit"])
    if description["period_frequency"] is not None:
        stamps = stamps.to_period(description["period_frequency"])
    index = (
        pd.Index(table["index"].to_pandas()).rename(names["index"])
        if "index" in table.column_names
        else stamps
    )
    columns = {name: table[f"column:{name}"].to_numpy() for name in model.columns}
    rows = Rows.at(stamps, Clock(**_tuples(description["clock"])), columns)
    sample = Sample(index, rows, table["value"].to_numpy(), names["time"], names["value"])
    problem = build_problem(model, sample, table["given_weight"].to_numpy())
    if problem.design.size != len(coefficients) or len(problem.design.penalties) != len(
        description["lambdas"]
    ):
        raise InputError("The saved coefficients do not match the saved model. Fit and save it again.")
    assert model.remainder is not None
    estimate = Estimate(
        coefficients=coefficients,
        lambdas=np.array(description["lambdas"], dtype=float),
        penalty_weights=np.array(description["penalty_weights"], dtype=float),
        weights=table["weight"].to_numpy(),
        remainder=model.remainder,
        variance=description["variance"],
        edf=description["edf"],
        search=None if description["search"] is None else Search(**_tuples(description["search"])),
        robust_weights=table["robust_weight"].to_numpy() if "robust_weight" in table.column_names else None,
        route=description.get("route", ""),
        inefficiency=description["inefficiency"],
        bands=None if description["bands"] is None else np.array(description["bands"]),
    )
    return Fit(
        model, sample, problem, estimate, tuple(description["warnings"]), description["library_version"]
    )
