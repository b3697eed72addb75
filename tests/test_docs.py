"""The manual's examples run, and its links lead somewhere."""

import re

import numpy as np
import pandas as pd
import pytest

import str_core
from tests import reference
from tests.manual import BLOCK, HOW_TOS, ROOT, WALK_THROUGHS, pictures_of, run_examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    *WALK_THROUGHS,
    *HOW_TOS,
    "docs/recipes.md",
    "docs/analysis.md",
    "docs/robust.md",
    "docs/interventions.md",
    "docs/impact.md",
    "docs/monitoring.md",
    "docs/rates.md",
    "docs/backtests.md",
    "docs/totals.md",
    "docs/causes.md",
    "docs/report.md",
]


def text_of(page):
    return page.read_text(encoding="utf-8")


def words_of(output):
    """Numbers and ids are left out, since they may differ from one machine to the next."""
    return set(re.findall(r"\b[A-Za-z_]{4,}\b", output))


def write_electricity(path):
    """A stand-in for the file that the recipes ask the reader to supply."""
    stamps = pd.date_range("2000-01-11", periods=48 * 35, freq="30min")
    temperature, noise = np.random.default_rng(0).normal(20, 3, (2, len(stamps)))
    demand = 100 + 20 * np.sin(np.pi * stamps.hour / 24) + (temperature - 18) ** 2 + noise
    pd.DataFrame({"ds": stamps, "demand": demand, "temperature": temperature}).to_csv(path, index=False)


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_electricity("electricity.csv")
    text = text_of(ROOT / page)
    printed = run_examples(text)
    assert printed
    for block in BLOCK.finditer(text):
        if block["output"] is not None:
            assert words_of(block["output"]) <= words_of(printed[block.start()]), "Run `make pictures`."
    if page in WALK_THROUGHS:
        assert pictures_of(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(file), flags=re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_every_page_is_listed_and_every_public_name_is_documented():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text_of(PAGES[0])] == []
    in_reference = re.findall(r"^::: str_core\.(\w+)$", text_of(ROOT / "docs/api.md"), flags=re.MULTILINE)
    assert sorted([*in_reference, "__version__"]) == sorted(str_core.__all__)


@pytest.mark.parametrize("page", reference.GENERATORS)
def test_tables_of_options_are_those_of_the_code(page):
    assert text_of(ROOT / page) == reference.renewed(page), "Run `make pictures`."
