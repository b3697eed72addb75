"""What to do about a failed diagnostic test. A change is advised only if the model and its data allow it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from str_core.base.errors import InputError
from str_core.estimators.counts import NegativeBinomial, Poisson
from str_core.estimators.reweighted import Bisquare
from str_core.inference.diagnostics import Check
from str_core.modelling.model import FittedModel
from str_core.modelling.preparation import transformed_values
from str_core.remainders.autoregressive import AR


class Remedy(NamedTuple):
    words: str
    changes: dict[str, Any] | None = None
    """The fields of the model that it sets, if another field or the data could stand in their way."""


def advice(fitted: FittedModel, check: Check) -> str:
    """A sentence with the remedies that this fit's model would accept."""
    allowed = [remedy.words for remedy in _remedies(fitted, check) if _accepts(fitted, remedy.changes or {})]
    text = ", or ".join(allowed)
    return f"{text[0].upper()}{text[1:]}."


def _accepts(fitted: FittedModel, changes: dict[str, Any]) -> bool:
    sample, weights = fitted.state.sample, fitted.state.problem.weights
    try:
        model = replace(fitted.model, **changes)
        transformed_values(model, sample, weights)
        if "remainder" in changes:
            changes["remainder"].precision(sample.rows.ticks, weights)
    except InputError:
        return False
    return True


def _remedies(fitted: FittedModel, check: Check) -> Iterator[Remedy]:
    """Each test has one remedy at least that changes nothing which could be refused."""
    model, term = fitted.model, check.term
    order = fitted.state.estimate.remainder.lags + 1
    higher_order = Remedy(f"set `ar` to {order} (in a Model, its `remainder`)", {"remainder": AR(order)})
    robust = (
        []
        if model.loss.is_robust
        else [Remedy("use `robust` (in a Model, its `loss`)", {"loss": Bisquare()})]
    )
    weights = Remedy("give the rows `weights`")
    match check.name.partition("_")[0], check.name:
        case "seasonality", _ if term is None:
            yield Remedy("add that cycle to `periods` (in a Model, to its terms)")
        case "seasonality", _:
            assert term is not None
            how = "more `knots` or a smaller `st`" if "st" in term.penalty_names else "a `Seasonal` term"
            yield Remedy(f"let that pattern change faster, in a Model with {how}")
            yield from _more_growth(fitted)
        case "autocorrelation", _:
            yield from (Remedy("add the cycle or covariate that is missing"), higher_order)
        case _, "spread_by_level":
            yield from _other_scales(fitted, is_growing=check.size > 1)
            yield weights
        case _, "spread_over_time":
            yield from (weights, Remedy("leave the early ones out with `exclude`"))
        case "tails", _:
            yield from (Remedy("explain those rows with interventions or holidays"), *robust)
            yield Remedy("leave them out with `exclude`")
        case "dispersion", _:
            yield from (Remedy("use the `family` negative_binomial with an open dispersion"), *robust)
        case _:
            trend = fitted.state.terms[0]
            how = "`min_bandwidth` or fewer `knots`" if hasattr(trend, "min_bandwidth") else "fewer `knots`"
            yield from (Remedy(f"make the trend stiffer, in a Model with {how}"), higher_order)


def _more_growth(fitted: FittedModel) -> Iterator[Remedy]:
    """A growth is dropped beside a transform or a family, so trying it would not show that they clash."""
    model, values = fitted.model, fitted.state.sample.values[fitted.state.problem.weights > 0]
    is_plain = model.transform is None and model.family is None
    if is_plain and values.min() >= 0 and (model.growth is None or model.growth.exponent < 1):
        yield Remedy("use `multiplicative` (in a Model, its `growth`)")


def _other_scales(fitted: FittedModel, *, is_growing: bool) -> Iterator[Remedy]:
    model = fitted.model
    counts = {"family": NegativeBinomial(), "transform": None}
    if isinstance(model.family, Poisson) and is_growing:
        yield Remedy("use the `family` negative_binomial")
    elif isinstance(model.family, NegativeBinomial) and not is_growing:
        yield Remedy("use the `family` poisson")
    if model.family is not None:
        yield Remedy("leave `family` out")
    elif is_growing:
        yield from _more_growth(fitted)
        if model.scale.power is None or (model.transform is not None and model.scale.power > 0):
            yield Remedy("use the `transform` log without `multiplicative`", {"transform": "log"})
        yield Remedy("use the `family` negative_binomial without `multiplicative` or a `transform`", counts)
    elif model.transform is not None:
        yield Remedy("use a milder `transform` or none")
    elif model.growth is not None:
        yield Remedy("turn `multiplicative` off (in a Model, its `growth`)")
