"""Reads a pipeline file, and explains each mistake in it with its line and the nearest valid key."""

import difflib
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from str_core import InputError
from str_pipeline.spec.pipeline import PipelineSpec

Root = typing.TypeVar("Root", bound=BaseModel)
Place = Sequence[str | int]
Pipeline = PipelineSpec | Mapping[str, Any] | str | PathLike[str]


def as_spec(pipeline: Pipeline) -> PipelineSpec:
    """The spec of a pipeline that is given as a spec, as a mapping, or as the path of its file."""
    if isinstance(pipeline, PipelineSpec):
        return pipeline
    return parse_spec(pipeline) if isinstance(pipeline, Mapping) else load_spec(pipeline)


def load_spec(path: str | PathLike[str]) -> PipelineSpec:
    """The pipeline in a YAML file. Its relative paths start from the file's folder."""
    plain, locate = read_yaml(Path(path), "pipeline")
    return _validate(plain, Path(path).absolute().parent, locate)


def read_yaml(path: Path, kind: str) -> tuple[Any, Callable[[Place], str]]:
    """A file's content, and a function that gives the file and line of a place in it."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the {kind} file {path}: {error.strerror}.") from None
    try:
        root = yaml.compose(content, yaml.SafeLoader)
        plain = yaml.safe_load(content)
    except (yaml.YAMLError, ValueError) as error:
        # The parser's own text quotes the line, which may hold a password.
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or getattr(error, "reason", None) or error
        raise InputError(
            f"{path}{f':{mark.line + 1}' if mark else ''}: not valid YAML: {problem}. "
            "Put quotes around values that hold *, {, } or a colon."
        ) from None
    _refuse_repeated_keys(root, path, set())
    return plain, lambda place: f"{path}:{_line(root, place)}: "


def parse_spec(plain: Mapping[str, Any], folder: str | PathLike[str] = ".") -> PipelineSpec:
    """The pipeline that a mapping describes. Its relative paths start from `folder`."""
    return _validate(plain, Path(folder).absolute(), lambda place: "")


def _validate(plain: Any, folder: Path, locate: Callable[[Place], str]) -> PipelineSpec:
    if not isinstance(plain, Mapping):
        raise InputError(f"{locate(())}a pipeline is a mapping with at least name, source and output.")
    spec = validated(PipelineSpec, {"folder": folder, **plain}, locate)
    return spec.model_copy(update={"folder": folder / spec.folder})


def validated(
    root: type[Root], plain: Mapping[str, Any], locate: Callable[[Place], str], context: Any = None
) -> Root:
    """Build `root` from plain data, or raise InputError with the place of each mistake."""
    # A heading with everything under it commented out means the defaults.
    given = {key: value for key, value in plain.items() if value is not None or key not in root.model_fields}
    try:
        return root.model_validate(given, context=context)
    except ValidationError as error:
        problems = error.errors(include_input=False)
    raise InputError("\n".join(locate(_place(problem)) + _explain(root, problem) for problem in problems))


def _place(problem: Mapping[str, Any]) -> Place:
    """The path of keys to a mistake.

    For a mistake in a model, `str_core` gives the path in its message, as in `model.terms[1]: seasonal has no
    key 'x'`.
    """
    found = re.match(r"Value error, ((?:model|overrides)\S*): (?:\w+ has no key '(\w+)')?", problem["msg"])
    if not found:
        return problem["loc"]
    return [
        int(part) if part.isdigit() else part for part in re.findall(r"\w+", f"{found[1]} {found[2] or ''}")
    ]


def _explain(root: type[BaseModel], problem: Mapping[str, Any]) -> str:
    place = problem["loc"]
    name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if problem["type"] == "extra_forbidden":
        return f"{name}: unknown key. {_advice(root, place)}"
    if problem["type"] == "missing":
        return f"{name} is required."
    if problem["type"] == "model_type":
        return f"{name}: expected a mapping with the keys {', '.join(_keys(_section_at(root, place)))}."
    message = problem["msg"].removeprefix("Value error, ")
    message += "" if message.endswith((".", "?")) else "."
    is_named = not name or message.startswith((f"{name}:", f"{name}.", f"{name}["))
    return message if is_named else f"{name}: {message}"


def _advice(root: type[BaseModel], place: Place) -> str:
    key, valid = str(place[-1]), _keys(_section_at(root, place[:-1]))
    if nearest := difflib.get_close_matches(key, valid, n=1):
        return f"Did you mean {nearest[0]!r}?"
    for section in root.model_fields:
        if key in _keys(_section_at(root, [section])):
            return f"It belongs under {section!r}."
    return f"The keys here are {', '.join(valid)}."


def _section_at(root: type[BaseModel], place: Place) -> type[BaseModel] | None:
    section: type[BaseModel] | None = root
    for part in place:
        if section is not None and isinstance(part, str):
            annotation = section.model_fields[part].annotation
            kinds = (annotation, *typing.get_args(annotation))
            section = next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)
    return section


def _keys(section: type[BaseModel] | None) -> list[str]:
    return [field.alias or name for name, field in section.model_fields.items()] if section else []


def _line(node: yaml.Node | None, place: Place) -> int:
    """The line of the deepest part of `place` that the file has."""
    line = 0
    for part in place:
        if isinstance(node, yaml.MappingNode):
            key, node = next((pair for pair in node.value if pair[0].value == part), (None, None))
            line = key.start_mark.line if key else line
        elif isinstance(node, yaml.SequenceNode) and isinstance(part, int):
            node = node.value[part]
            line = node.start_mark.line
    return line + 1


def _refuse_repeated_keys(node: yaml.Node | None, path: Path, visited: set[int]) -> None:
    """Refuse a key that is given twice. YAML would let the last one win, and silently drop a section."""
    if not isinstance(node, yaml.CollectionNode) or id(node) in visited:
        return
    visited.add(id(node))
    seen = set()
    for child in node.value:
        if isinstance(node, yaml.MappingNode):
            key, child = child
            if key.value in seen:
                raise InputError(f"{path}:{key.start_mark.line + 1}: {key.value!r} is given twice; keep one.")
            seen.add(key.value)
        _refuse_repeated_keys(child, path, visited)
