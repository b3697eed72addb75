"""A benchmark's report: tables and pictures, as one HTML file that needs no network, Markdown and LaTeX."""

import base64
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import resources

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from str_core.results.drawing import STYLE
from str_pipeline.bench.text import escaped, markdown_table
from str_pipeline.storage.folder import Folder

COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#332288", "#e69f00", "#8c510a", "#d55e00", "#56b4e9", "#777777")
WIDTH_INCHES = 11
LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "[": "{[}",
        "*": "{*}",
    }
    | {
        "<": "$<$",
        ">": "$>$",
        "|": "$|$",
        "γ": r"$\gamma$",
        "λ": r"$\lambda$",
        "▲": r"$\uparrow$",
        "▼": r"$\downarrow$",
    }
)


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    rows: pd.DataFrame

    def markdown(self) -> str:
        body = markdown_table(self.rows) if len(self.rows) else "None."
        return "\n\n".join(filter(None, [f"### {self.title}", escaped(self.note), body]))

    def latex(self) -> str:
        """A tabular for the package booktabs, to put in a table of the user's own."""
        cells = [self.rows.columns, *self.rows.itertuples(index=False)]
        head, *body = (
            " & ".join(" ".join(str(x).split()).translate(LATEX) for x in row) + r" \\" for row in cells
        )
        start = r"\begin{tabular}{" + "l" * self.rows.shape[1] + "}"
        return "\n".join([start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


@dataclass
class Picture:
    name: str
    title: str
    note: str
    files: dict[str, bytes] = field(default_factory=dict)

    @property
    def address(self) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.files['png']).decode()}"


@contextmanager
def picture(name: str, title: str, note: str, height: float) -> Iterator[tuple[Figure, Picture]]:
    """Yield a figure to draw on, and a picture. Afterwards the figure gets a legend and is saved in it."""
    with matplotlib.rc_context(STYLE | {"pdf.fonttype": 42}):
        figure, made = Figure((WIDTH_INCHES, height), layout="constrained"), Picture(name, title, note)
        yield figure, made
        entries = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if entries:
            figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 4))
        for kind in ("png", "svg", "pdf"):
            figure.savefig(content := io.BytesIO(), format=kind, dpi=110)
            made.files[kind] = content.getvalue()


@dataclass(frozen=True)
class Document:
    title: str
    summary: str
    sections: Sequence[Table | Picture]

    def markdown(self) -> str:
        tables = [section.markdown() for section in self.sections if isinstance(section, Table)]
        return "\n\n".join([f"## {self.title}", self.summary, *tables]) + "\n"

    def html(self) -> str:
        template = resources.files(__package__).joinpath("document.html").read_text(encoding="utf-8")
        return jinja2.Environment(autoescape=True).from_string(template).render(document=self)

    def write(self, folder: Folder, stem: str) -> None:
        for section in self.sections:
            if isinstance(section, Picture):
                for kind, content in section.files.items():
                    folder.write(f"plots/{section.name}.{kind}", content)
            else:
                name = "tables/" + re.sub(r"\W+", "-", section.title.lower())
                folder.write(f"{name}.tex", section.latex().encode())
                folder.write(f"{name}.md", f"{section.markdown()}\n".encode())
        folder.write(f"{stem}.md", self.markdown().encode())
        folder.write(f"{stem}.html", self.html().encode())
