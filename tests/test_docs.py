"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import str_core

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    "README.md",
    "docs/tutorial.md",
    "docs/recipes.md",
    "docs/analysis.md",
    "docs/robust.md",
    "docs/interventions.md",
    "docs/monitoring.md",
    "docs/backtests.md",
    "docs/report.md",
]


def text_of(page):
    return page.read_text(encoding="utf-8")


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
    blocks = re.findall(r"```python\n(.*?)```", text_of(ROOT / page), flags=re.DOTALL)
    names = {}
    exec(compile("\n".join(blocks), page, "exec"), names)
    assert any(isinstance(value, str_core.Fit | str_core.Backtest) for value in names.values())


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
    manual = "".join(map(text_of, PAGES))
    assert [name for name in str_core.__all__ if name not in manual and name != "__version__"] == []
