"""Which changes of an event people are told of."""

import pytest

from str_pipeline.alerting.ledger import Ledger
from str_pipeline.alerting.lifecycle import UNFINISHED, SeriesLedger, Sighting
from str_pipeline.spec.alerts import Alerts
from tests.pipeline.alerting.samples import event


@pytest.mark.parametrize(("observed", "pages"), [(0.0, 1), (80.0, 1), (130.0, 1), (93.0, 0), (107.0, 0)])
def test_revisions_within_the_normal_range_do_not_delay_the_page_for_an_outage(observed, pages):
    ledger = Ledger()
    series = SeriesLedger(ledger, [], {}, Alerts.model_construct(), "run", 0.0)
    series.advance([Sighting(event(observed=observed), 1.0, 1.0, held=UNFINISHED)])
    assert len(ledger.waiting) == pages
