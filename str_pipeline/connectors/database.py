"""Connections to the SQL databases that pipelines read and write."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from str_core import InputError
from str_pipeline.base.credentials import expand
from str_pipeline.base.extras import how_to_install


class DatabaseError(OSError):
    """The database refused a connection or a statement."""


@contextmanager
def transaction(url: str, folder: Path, *, writing: bool = False) -> Iterator[Any]:
    """Yield a SQLAlchemy connection. With `writing`, its changes are committed unless the block raises."""
    try:
        import sqlalchemy
    except ImportError:
        raise InputError(f"SQL needs SQLAlchemy. {how_to_install('sql')}") from None
    try:
        address = _address(expand(url), folder, writing)
        engine = sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool, hide_parameters=True)
    except (sqlalchemy.exc.ArgumentError, ImportError) as error:
        raise InputError(
            f"The database URL cannot be used: {error}. It looks like postgresql://user:password@host/db "
            "or sqlite:///file.db, and its driver must be installed."
        ) from None
    try:
        with engine.connect() as connection:
            if writing and engine.dialect.name == "sqlite":
                # Python's driver would leave CREATE and ALTER outside the transaction.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            if writing:
                connection.commit()
    except sqlalchemy.exc.DBAPIError as error:
        raise DatabaseError(f"The database answered: {str(error.orig).strip()}") from None
    finally:
        engine.dispose()


def _address(url: str, folder: Path, writing: bool) -> Any:
    import sqlalchemy

    try:
        address = sqlalchemy.make_url(url)
    except ValueError:  # Its message quotes the port, which may be the rest of a password.
        raise sqlalchemy.exc.ArgumentError(
            "its port is not a number, or an @ in its password is not written as %40"
        ) from None
    if address.drivername in ("postgres", "postgresql"):
        # The default driver differs between SQLAlchemy's versions; the sql extra installs this one.
        return address.set(drivername="postgresql+psycopg")
    if address.get_backend_name() == "sqlite" and address.database and "uri" not in address.query:
        file = folder / address.database
        if not writing and not file.exists():
            raise InputError(
                f"There is no SQLite database at {file}. "
                "A relative path in the URL starts from the pipeline file's folder."
            )
        return address.set(database=str(file))
    return address
