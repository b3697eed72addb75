"""The report of an impact: one page without scripts, in the style of the other reports."""

import base64
from collections.abc import Sequence

import jinja2

from str_core import Impact
from str_pipeline.report.scripts import asset


def impact_report(title: str, result: Impact, picture: bytes, notes: Sequence[str]) -> str:
    """`picture` is the result's plot as a PNG file."""
    template = jinja2.Template(asset("impact.html"), autoescape=True, undefined=jinja2.StrictUndefined)
    return template.render(
        title=title,
        result=result,
        placebos=result.placebos.astype({"start": str, "end": str}).to_dict("records"),
        picture=base64.b64encode(picture).decode(),
        notes=notes,
        style=asset("report.css"),
    )
