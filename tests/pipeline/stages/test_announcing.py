"""Which of the ledger's events the report puts first."""

from types import SimpleNamespace

import pytest

from str_pipeline.alerting.ledger import Entry
from str_pipeline.alerting.lifecycle import UNFINISHED
from str_pipeline.stages.ledger.announcing import is_news
from tests.pipeline.alerting.samples import event


@pytest.mark.parametrize(
    ("state", "pages", "is_shown"), [("withdrawn", 0, False), ("withdrawn", 1, True), ("open", 0, True)]
)
def test_an_unfinished_row_that_was_completed_before_it_paged_is_no_news(state, pages, is_shown):
    entry = Entry(event(state=state), {}, 1.0, 1.0, "id", 5.0, labels={})
    entry.held, entry.pages = UNFINISHED, pages
    assert is_news(SimpleNamespace(arrivals={}, plan={"time": 5.0}), entry) == is_shown
