import pytest

from tests.pipeline.dimensions.shop import ALERTS, SOURCE


@pytest.fixture
def heard(pipeline, webhook):
    """Feeds the rows to a pipeline with totals, runs it, and gives the text that was sent."""
    pipeline.configure(source=SOURCE, totals=True, alerts=ALERTS)

    def run(table):
        webhook.messages.clear()
        pipeline.feed(table)
        pipeline.run()
        return webhook.text

    return run
