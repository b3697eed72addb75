"""What PostgreSQL refuses and other databases accept: a new type under a view, and NUL in text."""

import pandas as pd
import pytest

from str_pipeline.connectors.database import DatabaseError
from str_pipeline.storage.sql_output import mirror_latest
from tests.pipeline.harness import daily_fleet
from tests.pipeline.incremental.feeds import ParquetPipeline

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("database", ["postgres"], indirect=True)]

VIEWS = """
CREATE ROLE analyst; CREATE ROLE "Wall board";
GRANT SELECT ON shops_components TO analyst;
CREATE SCHEMA "B I";
CREATE VIEW "B I"."100% :sales" (at, y) WITH (security_barrier) AS
    SELECT ds, y FROM shops_components WHERE shop NOT LIKE '%:x';
CREATE VIEW earliest AS SELECT min(at) AS ds FROM "B I"."100% :sales" JOIN shops_components ON at = ds;
ALTER VIEW "B I"."100% :sales" OWNER TO analyst;
GRANT SELECT ON earliest TO analyst WITH GRANT OPTION;
GRANT SELECT (y) ON "B I"."100% :sales" TO "Wall board";
COMMENT ON VIEW earliest IS 'It''s first'; COMMENT ON COLUMN earliest.ds IS 'When';
ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC;
"""
DESCRIBED = """
SELECT relname, attname, relowner, reloptions, coalesce(relacl, acldefault('r', relowner))::text,
    attacl::text, obj_description(oid, 'pg_class'), col_description(oid, attnum)
FROM pg_class JOIN pg_attribute ON attrelid = oid WHERE relname IN ('earliest', '100% :sales') ORDER BY 1, 2
"""


def execute(database, script):
    with database.begin() as connection:
        result = connection.exec_driver_sql(script, execution_options={"no_parameters": True})
        return result.all() if result.returns_rows else None


def test_views_survive_a_change_of_zone_or_are_named(pipeline, database):
    def publish(zone):
        fleet = daily_fleet(["a"], days=30)
        fleet["ds"] = (fleet["ds"] + pd.Timedelta("3h")).dt.tz_localize(zone)
        pipeline.feed(fleet)
        pipeline.run()
        mirror_latest(pipeline.spec, pipeline.store)
        return [(fleet["ds"][0],)]

    pipeline.configure(output={"path": "out", "sql": {"url": "${DB}"}}, checks={"max_lost_share": 1})
    publish(None)
    execute(database, VIEWS)
    before = execute(database, DESCRIBED)
    for zone in ("Asia/Tokyo", None):
        first = publish(zone)
        assert execute(database, "SELECT ds FROM earliest") == first
        assert execute(database, DESCRIBED) == before

    execute(database, "CREATE MATERIALIZED VIEW kept AS SELECT * FROM earliest")
    execute(database, "CREATE RULE quiet AS ON INSERT TO earliest DO INSTEAD NOTHING")
    with pytest.raises(DatabaseError, match=r"'ds' of shops_components .* blocked by earliest, kept"):
        publish("Asia/Tokyo")
    assert execute(database, "SELECT ds FROM earliest") == first


def test_a_nul_in_a_name_is_written_as_its_symbol(tmp_path, database):
    output = {"path": "out", "layout": "incremental", "sql": {"url": "${DB}"}}
    fleet = daily_fleet(["a\0b", "ab"], days=31).rename(columns={"shop": "sh\0op"})
    pipeline = ParquetPipeline(tmp_path, fleet, source={"id": "sh\0op"}, output=output)
    for days in (30, 31):
        pipeline.feed(fleet[fleet["ds"].dt.day <= days])
        pipeline.run()
        mirror_latest(pipeline.spec, pipeline.store)
        counts = 'SELECT unique_id, "sh␀op", count(*) FROM shops_components GROUP BY 1, 2'
        assert set(execute(database, counts)) == {("a␀b", "a␀b", days), ("ab", "ab", days)}
