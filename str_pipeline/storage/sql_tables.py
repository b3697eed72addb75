"""Creates SQL tables for Arrow schemas, and keeps them in step when a schema changes."""

import hashlib
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from str_core import InputError
from str_pipeline.storage.sql_views import views_set_aside

# In bytes. PostgreSQL cuts longer names without an error.
LONGEST_NAME = 63
WITH_ZONED_TYPE = ("postgresql", "duckdb")
# PostgreSQL's text cannot hold the character NUL, nor can the name of a column anywhere.
SHOWN_NUL = "\N{SYMBOL FOR NULL}"


def has_table(connection: Any, name: str, db_schema: str | None) -> bool:
    import sqlalchemy as sa

    return sa.inspect(connection).has_table(name, db_schema)


def prepared_table(connection: Any, name: str, db_schema: str | None, schema: pa.Schema) -> Any:
    """Create the table or add the columns that it lacks, and return it. Its columns are keyed c0, c1, ..."""
    import sqlalchemy as sa

    if connection.dialect.name == "postgresql" and len(name.encode()) > LONGEST_NAME:
        raise InputError(f"The table name {name!r} is over {LONGEST_NAME} bytes. Shorten output.sql.prefix.")
    # The columns get keys of their own, since users' column names need not be valid parameter names.
    names = column_names(schema.names, connection.dialect.name)
    columns = [sa.Column(names[n], _sql_type(field.type), key=f"c{n}") for n, field in enumerate(schema)]
    table = sa.Table(name, sa.MetaData(), *columns, schema=db_schema)
    if not has_table(connection, name, db_schema):
        table.create(connection)
        return table
    # An empty query gives the names of the columns, because SQLAlchemy's reflection fails on DuckDB.
    nothing = sa.select(sa.text("*")).select_from(table).where(sa.false())
    present = {_as_compared(name, connection.dialect.name) for name in connection.execute(nothing).keys()}  # noqa: SIM118
    for column in columns:
        if _as_compared(column.name, connection.dialect.name) not in present:
            _alter(
                connection, table, f"ADD {sa.schema.CreateColumn(column).compile(dialect=connection.dialect)}"
            )
    return table


def index_by_series(connection: Any, table: Any, time_column: int) -> None:
    """Index the table by series and time, so that updates need not scan it. Column stores need no index."""
    import sqlalchemy as sa

    if connection.dialect.name in ("postgresql", "sqlite"):
        name = f"strd_{hashlib.sha256(table.name.encode()).hexdigest()[:16]}"
        sa.Index(name, table.c.c0, table.c[f"c{time_column}"]).create(connection, checkfirst=True)


def retype_times(connection: Any, table: Any) -> None:
    """Give the time columns of an emptied table a zone, or take it away, to match the new rows.

    Zoned times in a column without a zone, or the reverse, would shift by hours.
    """
    import sqlalchemy as sa

    if connection.dialect.name not in WITH_ZONED_TYPE:
        return
    query = sa.text(
        "SELECT column_name, lower(data_type) FROM information_schema.columns "
        "WHERE table_name = :name AND table_schema = coalesce(:schema, current_schema())"
    )
    types = dict(connection.execute(query, {"name": table.name, "schema": table.schema}).all())
    for column in table.columns:
        stored = types.get(column.name, "")
        is_time = isinstance(column.type, sa.DateTime) and stored.startswith("timestamp")
        if is_time and ("with time zone" in stored) != column.type.timezone:
            quoted = connection.dialect.identifier_preparer.format_column(column)
            kind = column.type.compile(connection.dialect)
            with views_set_aside(connection, table, column.name):
                _alter(connection, table, f"ALTER COLUMN {quoted} TYPE {kind}")


def column_names(names: Sequence[str], dialect: str) -> list[str]:
    """Make the names distinct as the database compares them.

    In a clash the earlier name, which is the user's key column, gets a suffix.
    """
    taken: set[bytes] = set()
    found = []
    for name in (given.replace("\0", SHOWN_NUL) for given in reversed(names)):
        own = _cut(name, LONGEST_NAME) if dialect == "postgresql" else name
        if _as_compared(own, dialect) in taken:
            own = f"{_cut(name, LONGEST_NAME - 7)}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"
        taken.add(_as_compared(own, dialect))
        found.append(own)
    return found[::-1]


def _as_compared(name: str, dialect: str) -> bytes:
    """The name as the database compares it. Most ignore the case of ASCII letters, even in quoted names."""
    return name.encode() if dialect == "postgresql" else name.encode().lower()


def _cut(name: str, size: int) -> str:
    return name.encode()[:size].decode(errors="ignore")


def _alter(connection: Any, table: Any, change: str) -> None:
    target = connection.dialect.identifier_preparer.format_table(table)
    connection.exec_driver_sql(f"ALTER TABLE {target} {change}")


def _sql_type(kind: pa.DataType) -> Any:
    import sqlalchemy as sa

    if pa.types.is_timestamp(kind):
        return sa.DateTime(timezone=kind.tz is not None)
    if pa.types.is_floating(kind):
        return sa.Double()
    if pa.types.is_integer(kind):
        return sa.BigInteger()
    return sa.Boolean() if pa.types.is_boolean(kind) else sa.Text()
