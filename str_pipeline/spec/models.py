"""The model that plain data describes, whether it comes from a pipeline file, a model file or options."""

from collections.abc import Mapping
from typing import Any

from str_core import AutoModel, Model


def model_from_plain(plain: Mapping[str, Any], *, robust: bool | None, place: str = "") -> Model | AutoModel:
    """Build a `Model` if `plain` lists terms, and otherwise an `AutoModel`.

    `robust` is the automatic model's default for that option. `place` starts the path of keys in error
    messages.
    """
    if "terms" in plain:
        return Model.from_dict(plain, place)
    return AutoModel.from_dict({"robust": robust, **plain}, place)
