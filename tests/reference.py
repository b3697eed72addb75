"""Renews the manual's tables of options from the code: `python -m tests.reference`."""

import re

from tests import reference_cli, reference_pipeline, reference_study
from tests.manual import ROOT

GENERATORS = {
    "docs/cli.md": reference_cli.tables,
    "docs/pipeline-file.md": reference_pipeline.tables,
    "docs/study-file.md": reference_study.tables,
    "docs/bench.md": reference_cli.of_bench,
}
GENERATED = re.compile(r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def renewed(page):
    tables = GENERATORS[page]()
    text = (ROOT / page).read_text(encoding="utf-8")
    text = GENERATED.sub(lambda found: f"{found[1]}\n{tables.pop(found[2])}\n\n{found[3]}", text)
    assert not tables, f"{page} has no place for {list(tables)}"
    return text


if __name__ == "__main__":
    for page in GENERATORS:
        (ROOT / page).write_text(renewed(page), encoding="utf-8")
