"""Lets a column change its type under PostgreSQL's views, which forbid that while they exist."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from str_pipeline.connectors.database import DatabaseError

# The views that use a column, directly or through others, each after those that it reads.
# A view is plain if it has nothing that `_DEFINITION` and `_GRANTS` would lose.
_VIEWS = """
WITH RECURSIVE reads AS (
    SELECT ev_class AS reader, refobjid AS source, refobjsubid AS place
    FROM pg_depend JOIN pg_rewrite ON classid = 'pg_rewrite'::regclass AND objid = pg_rewrite.oid
    WHERE refclassid = 'pg_class'::regclass AND ev_class <> refobjid
), users AS (
    SELECT reader, 1 AS depth FROM reads JOIN pg_attribute ON (attrelid, attnum) = (source, place)
    WHERE source = CAST(:table AS regclass) AND attname = :column
    UNION SELECT reads.reader, depth + 1 FROM users JOIN reads ON source = users.reader WHERE depth < 100
)
SELECT reader::regclass::text, relkind = 'v' AND pg_has_role(relowner, 'USAGE') AND NOT EXISTS (
    SELECT FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = reader AND deptype = 'a'
)
FROM users JOIN pg_class ON oid = reader GROUP BY reader, relkind, relowner ORDER BY max(depth)
"""
_DEFINITION = """
SELECT unnest(ARRAY[
    format('CREATE VIEW %s %s AS %s', oid::regclass,
        'WITH (' || nullif(array_to_string(reloptions, ', '), '') || ')', pg_get_viewdef(oid)),
    format('ALTER VIEW %s OWNER TO %s', oid::regclass, relowner::regrole),
    format('COMMENT ON VIEW %s IS %L', oid::regclass, obj_description(oid, 'pg_class'))
] || ARRAY(
    SELECT format('COMMENT ON COLUMN %s.%I IS %L', attrelid::regclass, attname, col_description(oid, attnum))
    FROM pg_attribute WHERE attrelid = oid AND col_description(oid, attnum) IS NOT NULL
)) FROM pg_class WHERE oid = CAST(:view AS regclass)
"""
# Each privilege on a view or one of its columns, as the statements that give it and take it away.
_GRANTS = """
SELECT format('GRANT %s TO %s%s', what, who, CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END),
    format('REVOKE %s FROM %s', what, who)
FROM (
    SELECT coalesce(relacl, acldefault('r', relowner)), '' FROM pg_class WHERE oid = CAST(:view AS regclass)
    UNION ALL SELECT attacl, format('(%I)', attname) FROM pg_attribute
    WHERE attrelid = CAST(:view AS regclass)
) lists (list, part), aclexplode(list), LATERAL (
    SELECT format('%s %s ON %s', privilege_type, part, CAST(:view AS regclass)) AS what,
        CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS who
) words
"""


@contextmanager
def views_set_aside(connection: Any, table: Any, column: str) -> Iterator[None]:
    """Drop the views that use a column, and make them again with their owners, options, comments and grants.

    It all happens in the caller's transaction, so readers never miss a view, and a failure changes nothing.
    """
    import sqlalchemy as sa

    def ask(query: str, **values: str) -> list[Any]:
        return connection.execute(sa.text(query), values).all()

    def run(statement: str) -> None:
        connection.exec_driver_sql(statement, execution_options={"no_parameters": True})

    if connection.dialect.name != "postgresql":
        yield
        return
    name = ".".join('"' + part.replace('"', '""') + '"' for part in (table.schema, table.name) if part)
    views = dict(ask(_VIEWS, table=name, column=column))
    if others := [view for view, is_plain in views.items() if not is_plain]:
        raise DatabaseError(
            f"The times have gained or lost their zone, so the column {column!r} of {table.name} needs "
            f"another type. That is blocked by {', '.join(others)}: a view that is materialised, has "
            "triggers, rules or defaults, or belongs to another role cannot be rebuilt. Drop it, run again, "
            "and create it anew."
        )
    saved = {view: (ask(_DEFINITION, view=view), ask(_GRANTS, view=view)) for view in views}
    for view in reversed(views):
        run(f"DROP VIEW {view}")
    yield
    for view, (definition, grants) in saved.items():
        for (statement,) in definition:
            run(statement)
        # A new view gets the default privileges, which may be wider than those it had.
        for _, revoke in ask(_GRANTS, view=view):
            run(revoke)
        for grant, _ in grants:
            run(grant)
