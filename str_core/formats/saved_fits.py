"""A fitted model to bytes and back."""

import json
import math
from collections.abc import Hashable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.version import __version__
from str_core.data.bounds import limits
from str_core.data.sample import Sample
from str_core.estimators.base import Estimate
from str_core.formats import files, samples, version_1
from str_core.inference.damping import DampingRule
from str_core.inference.noise import Noise
from str_core.inference.state import FittedState
from str_core.modelling.model import FittedModel, Model
from str_core.regression.design import Binding
from str_core.regression.problem import Problem, Scaling
from str_core.seasons.holidays import calendars_to_save
from str_core.selection.search import Search
from str_core.terms.base import Grid
from str_core.terms.shocks import Shock

FORMAT = "str-fit"
FORMAT_VERSION = 3
# How far a loaded fit's values may be from the saved ones, relative to the data's scale. Rounding on another
# machine moves them far less.
FITTED_TOLERANCE = 1e-6
# Far more than the solver's limit on memory allows.
MOST_COEFFICIENTS = 100_000_000


def encode(fitted: FittedModel) -> bytes:
    state, problem, estimate = fitted.state, fitted.state.problem, fitted.state.estimate
    sources = [source for term in state.terms for source in term.holiday_sources]
    of_sample, rows = samples.encode(state.sample, calendars_to_save(sources, state.sample.rows))
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "fitted_by": fitted.version,
        "model": fitted.model.to_dict(defaults=True),
        **of_sample,
        "grids": {label: grid._asdict() for label, grid in problem.design.binding.grids},
        "centres": dict(problem.design.binding.centres),
        "shocks": problem.shocks,
        "halts": problem.halts,
        "offset": problem.offset,
        "scale": problem.scale,
        "damping_rule": state.damping_rule._asdict(),
        "bounds": [bound if math.isfinite(bound) else None for bound in state.bounds],
        "noise": None if state.noise is None else state.noise.to_plain(),
        "lambda_covariance": _listed(estimate.lambda_covariance),
        "lambdas": estimate.lambdas.tolist(),
        "penalty_weights": estimate.penalty_weights.tolist(),
        "variance": estimate.variance,
        "edf": estimate.edf,
        "search": None if estimate.search is None else asdict(estimate.search),
        "warnings": fitted.warnings,
        "route": estimate.route,
        "inefficiency": estimate.inefficiency,
        "variance_ratios": estimate.variance_ratios,
        "remainder_mean": estimate.remainder_mean,
        "bands": _listed(estimate.bands),
    }
    rows |= {"given_weight": problem.weights, "weight": estimate.weights}
    rows["fitted"] = state.at_fitted_rows.total()
    if estimate.robust_weights is not None:
        rows["robust_weight"] = estimate.robust_weights
    return files.pack(
        {
            "fit.json": json.dumps(description).encode(),
            "rows.parquet": files.to_parquet(rows),
            "coefficients.parquet": files.to_parquet({"coefficient": estimate.coefficients}),
        }
    )


def decode(content: bytes, keys: tuple[Hashable, ...] = ()) -> FittedModel:
    """`keys` are those of the sample, which a file does not hold."""
    with files.unpacked(content) as archive:
        description = json.loads(archive.read("fit.json"))
        _require_known_format(description)
        rows = files.from_parquet(archive.read("rows.parquet"))
        coefficients = files.from_parquet(archive.read("coefficients.parquet"), MOST_COEFFICIENTS)
        model = Model.from_dict(description["model"])
        estimate = _estimate(model, description, rows, coefficients["coefficient"].to_numpy())
        sample = replace(samples.decode(description, rows, model.columns, model.per), keys=keys)
        state = _state(model, description, sample, rows["given_weight"].to_numpy(), estimate)
        if description["format_version"] > 1:
            _require_same_values(state, rows["fitted"].to_numpy(), description["library_version"])
        fitted_by = description.get("fitted_by", description["library_version"])
        return FittedModel(model, state, tuple(description["warnings"]), fitted_by)


def model_in(content: bytes) -> Model:
    """The model of a saved fit, without the cost of opening the rest."""
    with files.unpacked(content) as archive:
        _require_known_format(description := json.loads(archive.read("fit.json")))
        return Model.from_dict(description["model"])


def _listed(values: Floats | None) -> list[Any] | None:
    return None if values is None else values.tolist()


def _array(listed: list[Any] | None) -> Floats | None:
    return None if listed is None else np.array(listed)


def _require_known_format(description: dict[str, Any]) -> None:
    if description["format"] != FORMAT:
        raise InputError(f"This file is a {description['format']!r}, not a saved fit.")
    if description["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"This fit has format version {description['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade to release {description['library_version']} or later."
        )


def _state(
    model: Model, description: dict[str, Any], sample: Sample, weights: Floats, estimate: Estimate
) -> FittedState:
    values = model.scale.forward(sample.values)
    if description["format_version"] == 1:
        binding = version_1.binding(model.terms, sample.rows.take(weights > 0))
        scaling, rule = version_1.scaling(model.terms, values[weights > 0]), version_1.DAMPING_RULE
    else:
        grids = tuple((label, Grid(**grid)) for label, grid in files.as_tuples(description["grids"]).items())
        binding = Binding(grids, tuple(description["centres"].items()))
        scaling = Scaling(description["offset"], description["scale"])
        rule = DampingRule(**description["damping_rule"])
    problem = Problem.restore(model.terms, sample.rows, values, weights, binding, scaling)
    shocks, halts = ([Shock(*one) for one in description.get(key, ())] for key in ("shocks", "halts"))
    problem = problem.with_shocks(shocks, halts)
    design = problem.design
    if design.size != len(estimate.coefficients) or len(design.penalties) != len(estimate.lambdas):
        raise InputError("The saved coefficients do not match the saved model. Fit and save it again.")
    return FittedState(
        sample,
        problem,
        estimate,
        model.scale,
        model.weights,
        damping_rule=rule,
        bounds=limits(description.get("bounds"), sample.values),
        noise=Noise.from_plain(description["noise"]) if description.get("noise") else None,
        dispersion=model.dispersion,
        has_searched_shocks=model.shocks,
        rate_noise=model.rate_noise,
    )


def _estimate(model: Model, description: dict[str, Any], table: pa.Table, coefficients: Floats) -> Estimate:
    assert model.remainder is not None
    return Estimate(
        coefficients=coefficients,
        lambdas=np.array(description["lambdas"], dtype=float),
        penalty_weights=np.array(description["penalty_weights"], dtype=float),
        weights=table["weight"].to_numpy(),
        remainder=model.remainder,
        variance=description["variance"],
        edf=description["edf"],
        search=None if description["search"] is None else Search(**files.as_tuples(description["search"])),
        robust_weights=table["robust_weight"].to_numpy() if "robust_weight" in table.column_names else None,
        route=description.get("route", ""),
        inefficiency=description["inefficiency"],
        variance_ratios=tuple((place, ratio) for place, ratio in description.get("variance_ratios", ())),
        remainder_mean=description.get("remainder_mean", 0.0),
        bands=_array(description["bands"]),
        lambda_covariance=_array(description.get("lambda_covariance")),
    )


def _require_same_values(state: FittedState, saved: Floats, release: str) -> None:
    allowed = FITTED_TOLERANCE * state.problem.scale
    same = np.isclose(state.at_fitted_rows.total(), saved, rtol=1e-9, atol=allowed, equal_nan=True)
    if not same.all():
        raise InputError(
            f"This fit no longer gives the fitted values that it was saved with, first at "
            f"{state.sample.index[same.argmin()]}. The file is damaged, or this release reads it "
            f"differently. Open it with release {release}, or fit and save it again."
        )
