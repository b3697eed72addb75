"""A query that passes its first run passes the later ones, which make it a subquery."""

import datetime

import pandas as pd
import pytest
import sqlalchemy

from str_core import InputError
from str_pipeline.connectors.sources import Excerpt, read_source, source_version
from tests.pipeline.harness import daily_fleet
from tests.pipeline.incremental.feeds import COLUMNS

SINCE = pd.Timestamp("2024-05-10")


def spec_of(pipeline, query, **source):
    sql = {"url": "${DB}", "query": query}
    pipeline.configure(source={"sql": sql, "incremental": {"lookback": "2d"}, **COLUMNS, **source})
    return pipeline.spec


def first_and_later(spec, since=SINCE):
    first = read_source(spec)
    excerpt = Excerpt(first.layout, since)
    assert source_version(spec, excerpt) == source_version(spec, excerpt) != source_version(spec)
    return first.batches[0].frame, read_source(spec, excerpt=excerpt).batches[0].frame


def test_comments_semicolons_and_signs_of_parameters_are_only_text(pipeline, database):
    daily_fleet().to_sql("sales", database, index=False)
    for query in (
        "SELECT * FROM sales; -- all of them",
        "/* one; two */ SELECT * FROM sales -- it's; all\n;; /* end; */\n",
        "WITH own AS (SELECT * FROM sales) SELECT * FROM own ORDER BY ds;",
        "SELECT shop, ds, y FROM sales WHERE shop <> '; --' AND length('%s :y ? \\:z $1 ::x') = 18",
    ):
        first, later = first_and_later(spec_of(pipeline, query))
        assert len(first) == 280 > 23 > len(later)
        assert list(later["y"][later["ds"] >= SINCE]) == list(first["y"][first["ds"] >= SINCE])


def test_statements_before_the_query_apply_to_it(pipeline, database):
    daily_fleet().to_sql("sales", database, index=False)
    setting, condition = {
        "sqlite": ("PRAGMA case_sensitive_like = 1", "shop NOT LIKE 'A' AND shop <> 'b'"),
        "duckdb": ("SET VARIABLE shop = 'a'", "shop::text = getvariable('shop')"),
        "postgresql": ("SET strd.shop = $$a;$$", "shop::text || ';' = current_setting('strd.shop')"),
    }[database.dialect.name]
    first, later = first_and_later(spec_of(pipeline, f"{setting};\nSELECT * FROM sales WHERE {condition};"))
    assert set(first["shop"]) == set(later["shop"]) == {"a"} and 10 <= len(later) <= 11


@pytest.mark.slow
@pytest.mark.parametrize("database", ["postgres"], indirect=True)
@pytest.mark.parametrize(
    ("kind", "bound"),
    [
        ("timestamptz", datetime.datetime(2024, 5, 10, tzinfo=datetime.UTC)),
        ("timestamp", datetime.datetime(2024, 5, 9, 22)),
        ("date", datetime.date(2024, 5, 9)),
        ("text", "2024-05-09"),
    ],
)
def test_the_watermark_is_a_value_of_the_columns_type(pipeline, database, kind, bound):
    def note(connection, cursor, statement, parameters, *_):
        sent.extend(dict(parameters or {}).values())

    daily_fleet().to_sql("sales", database, index=False)
    spec, sent = spec_of(pipeline, f"SELECT shop, ds::{kind}, y FROM sales"), []
    layout = read_source(spec).layout
    sqlalchemy.event.listen(sqlalchemy.Engine, "before_cursor_execute", note)
    try:
        frame = read_source(spec, excerpt=Excerpt(layout, SINCE)).batches[0].frame
    finally:
        sqlalchemy.event.remove(sqlalchemy.Engine, "before_cursor_execute", note)
    assert sent == [bound] and 18 <= len(frame) <= 22


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_a_query_that_cannot_be_a_subquery_is_refused_on_the_first_run(pipeline, database):
    daily_fleet().to_sql("sales", database, index=False)
    query = "UPDATE sales SET y = y RETURNING shop, ds, y"
    assert len(read_source(spec_of(pipeline, query, incremental=None)).batches[0].frame) == 280
    with pytest.raises(
        InputError, match=r"source\.incremental runs source\.sql\.query as a subquery.*syntax"
    ):
        read_source(spec_of(pipeline, query))
