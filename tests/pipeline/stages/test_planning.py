"""How much work a run plans for a series."""

from str_pipeline.stages.ingest import ingest
from str_pipeline.stages.run import Run
from tests.pipeline.harness import daily_fleet


def test_another_value_column_does_not_inherit_the_model(pipeline):
    pipeline.feed(daily_fleet(["a"], 40).assign(orders=daily_fleet(["a"], 40, seed=1)["y"] ** 2))
    pipeline.run()
    pipeline.configure(source=pipeline.plain["source"] | {"value": "orders"})
    ingest(run := Run.begin(pipeline.spec, "0123456789"))
    ((job,),) = run.chunks
    assert (job.action, job.cause) == ("tuned", "the model or the columns changed")
