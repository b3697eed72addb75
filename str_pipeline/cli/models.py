"""The model that the options and a model file describe."""

import dataclasses
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

import str_core
from str_core import AutoModel, InputError, Model
from str_pipeline.cli.exits import say
from str_pipeline.spec import load_spec
from str_pipeline.spec.loading import read_yaml
from str_pipeline.spec.models import model_from_plain
from str_pipeline.spec.sections import Monitoring

_AS_TYPED = ("timezone", "robust", "detect_shifts", "ar", "weights", "per", "multiplicative", "family")
_SAME_NAMES = (*_AS_TYPED, "holidays", "transform", "criterion", "bounds", "exclude")
_OF_FORECASTS = ("future", "horizon", "damping", "level", "origins", "step")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


# The option behind each argument that the library's messages name.
_FLAG_OF = {name: flag_of(name) for name in (*_SAME_NAMES, *_OF_FORECASTS)}
_FLAG_OF |= {"periods": "--period", "covariates": "--covariate", "effects": "--effect"}
WINDOW_FLAGS = {"start": "--from", "end": "--to"}


def plain_model(given: Mapping[str, Any], *, dated: bool = False) -> dict[str, Any]:
    """The model as the plain data of a pipeline file. For `dated` data, a time such as 1899 is a year."""
    from_file = _read_model_file(given["model_file"]) if given["model_file"] else {}
    typed = {name: given[name] for name in _AS_TYPED if given[name] is not None}
    if given["periods"]:
        cycles = [cycle for text in given["periods"] for cycle in text.split(",")]
        typed["periods"] = [_number_or_text(cycle) for cycle in cycles if cycle != "none"]
    if given["covariates"]:
        typed["covariates"] = list(given["covariates"])
    if given["effects"]:
        typed["effects"] = [_described(text, "--effect", dated=dated) for text in given["effects"]]
    if given["exclude"]:
        typed["exclude"] = [
            [time_or_number(end, dated=dated) for end in window] for window in given["exclude"]
        ]
    if (holidays := given["holidays"]) is not None:
        typed["holidays"] = holidays.split(",") if re.match(r"\d{4}-\d\d-\d\d", holidays) else holidays
    if given["transform"] is not None:
        typed["transform"] = _number_or_text(given["transform"])
    if given["bounds"]:
        typed["bounds"] = [None if end == "none" else _number_or_text(end) for end in given["bounds"]]
    if given["criterion"] is not None:
        typed["criterion"] = _described(given["criterion"], "--criterion")
    if "terms" in from_file and (misplaced := typed.keys() - {f.name for f in dataclasses.fields(Model)}):
        raise InputError(
            f"{_FLAG_OF[min(misplaced)]} shapes the automatic model, but {given['model_file']} lists its own "
            "terms. Change the file, or leave out --model."
        )
    return from_file | typed


def build_model(plain: Mapping[str, Any], *, robust: bool | None) -> Model | AutoModel:
    """Build the model from plain data. `robust` is the default for an automatic model."""
    try:
        return model_from_plain(plain, robust=robust)
    except InputError as error:
        raise InputError(f"The model cannot be used: {in_command_terms(str(error))}") from error


def monitoring_of(file: Path | None) -> Monitoring:
    """The section `monitoring` of a model file that is a pipeline file, and otherwise the defaults."""
    if file is None or "source" not in (plain := _read_yaml(file)):
        return Monitoring.model_validate({})
    if plain.get("overrides"):
        say(f"Warning: The overrides in {file} are left out. `strd replay {file}` applies them.")
    return load_spec(file).monitoring


def in_command_terms(message: str, **flags: str) -> str:
    """Rewrite a message of the library, so that it names options in place of Python arguments.

    `flags` are those of arguments that only this command has, as in `start="--from"`.
    """
    message = re.sub(r"`(\w+)`", lambda name: (_FLAG_OF | flags).get(name[1], repr(name[1])), message)
    message = message.replace("turn --multiplicative off", "use --additive")
    message = message.replace("Turn --robust off", "Use --no-robust")
    return message.replace("a DataFrame", "a table").replace("in a Model", "in a --model file")


@contextmanager
def errors_in_command_terms(**flags: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(in_command_terms(str(error), **flags)) from error


def time_or_number(text: str, *, dated: bool) -> int | float | str:
    return text if dated else _number_or_text(text)


def window_of(given: Mapping[str, Any], *, dated: bool) -> list[Any]:
    """The times of --from and --to. One that was left out is None."""
    return [text and time_or_number(text, dated=dated) for text in (given["first"], given["last"])]


def _number_or_text(text: str) -> int | float | str:
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    return float(text) if re.fullmatch(r"-?\d*\.\d+", text) else text.strip()


def _described(text: str, flag: str, *, dated: bool = False) -> Any:
    """A term or criterion written as KIND, as KIND=VALUE for its first setting, or as a YAML mapping."""
    if text.lstrip().startswith("{"):
        try:
            return _dates_as_text(yaml.safe_load(text))
        except (yaml.YAMLError, ValueError) as error:
            raise InputError(f"{flag} is not valid YAML or JSON: {error}") from None
    kind, _, value = text.partition("=")
    kind = kind.replace("-", "_").lower()
    classes = [cls for cls in vars(str_core).values() if getattr(cls, "kind", None) == kind]
    if not value or not classes:
        return {"kind": kind}
    settings = [field.name for field in dataclasses.fields(classes[0]) if not field.kw_only]
    if not settings:
        raise InputError(f"{flag} {kind} takes no value. Leave out ={value}.")
    is_date = dated and re.fullmatch(r"\d{4,}", value)
    return {"kind": kind, settings[0]: value if is_date else _number_or_text(value)}


def _read_model_file(path: Path) -> dict[str, Any]:
    if (plain := _read_yaml(path)).keys() & {"model", "source"}:  # A pipeline file.
        model = {} if plain.get("model") in (None, "auto") else _mapping(plain["model"], path)
        per = source.get("per") if isinstance(source := plain.get("source"), dict) else None
        return model if per is None else model | {"per": str(per)}
    return plain


def _read_yaml(path: Path) -> dict[str, Any]:
    return _mapping(_dates_as_text(read_yaml(path, "model")[0]), path)


def _mapping(plain: Any, path: Path) -> dict[str, Any]:
    if not isinstance(plain, dict):
        raise InputError(f"{path} is not a model. It needs keys such as `terms` or `transform`.")
    return plain


def _dates_as_text(plain: Any) -> Any:
    """YAML makes a date of 2024-01-01, but a model's plain data is that of JSON."""
    try:
        return json.loads(json.dumps(plain, default=str))
    except (TypeError, ValueError) as error:
        raise InputError(f"The model is not valid YAML or JSON: {error}") from None
