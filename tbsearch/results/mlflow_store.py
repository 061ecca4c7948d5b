"""Finds a local MLflow store, and opens any store without changing its schema.

A "store" is where MLflow keeps its runs: a database or a server, named by a tracking URI.
"""

import tempfile
from importlib import metadata, resources
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlparse

from filelock import FileLock

from tbsearch.base.files import write_atomically
from tbsearch.errors import InputError

DATABASE = "mlflow.db"
"""The file of the default store, in the working directory."""
ARTIFACTS = "mlartifacts"
"""The folder, beside a store's file, in which MLflow keeps the files of runs."""
_SCHEME = "sqlite:///"
_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
"""How a URI begins if MLflow opens the database itself, and not through a server."""
_MLFLOW_TABLES = {"experiments", "runs", "metrics", "params", "tags"}
"""The tables by which a database is recognised as MLflow's."""
_USE_ANOTHER = "Set MLFLOW_TRACKING_URI to another, such as sqlite:///tbsearch.db"


def sqlite_uri(file: Path) -> str:
    """Return a database's URI. The path is escaped, or a `?` or `%20` in it would be misread."""
    return _SCHEME + quote(str(file.absolute()), safe="/ ")


def sqlite_file(uri: str) -> Path | None:
    """Return the file that a tracking URI names; None for any other kind of store."""
    if not uri.startswith(_SCHEME):
        return None
    # Anything after a "?" is options of the connection.
    path = uri.removeprefix(_SCHEME).partition("?")[0]
    return Path(unquote(path))


def artifacts_uri(database: Path) -> str:
    """Return the URI of the `ARTIFACTS` folder beside a store's file."""
    return (database.absolute().parent / ARTIFACTS).as_uri()


def is_stale(experiment: Any, database: Path | None) -> bool:
    """Return whether an experiment keeps its files where its store was before a move or a copy.

    `database` is the store's file, or None if the store is not a file. The answer is False unless
    the database has an `ARTIFACTS` folder beside it, and the experiment names another such folder.
    """
    if database is None or not (database.parent / ARTIFACTS).is_dir():
        return False
    location = str(experiment.artifact_location)
    beside_a_store = location.startswith("file:") and location.endswith(f"/{ARTIFACTS}")
    if not beside_a_store:
        return False
    current_folder = (database.parent / ARTIFACTS).resolve()
    recorded_folder = Path(unquote(urlparse(location).path)).resolve()
    return recorded_folder != current_folder


def open_client(uri: str) -> Any:
    """Return MLflow's client. Raise `InputError` for a database that is not this MLflow's."""
    from mlflow import MlflowClient

    if file := sqlite_file(uri):
        # Two runs that begin together must not both create the store.
        with FileLock(f"{file}.lock"):
            if not file.exists():
                _create_store(file)
    if uri.startswith(_DATABASES):
        _require_our_schema(uri)
    return MlflowClient(uri)


def _create_store(file: Path) -> None:
    """Create an empty SQLite store.

    It is built in a temporary folder, since a half-built store would look like one of an older
    MLflow. It is then copied and not renamed, since MLflow keeps it open, and Windows cannot rename
    an open file.
    """
    from mlflow import MlflowClient

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        draft = Path(folder, file.name)
        MlflowClient(sqlite_uri(draft))  # Opening a client creates the tables.
        write_atomically(file, draft.read_bytes())


def _require_our_schema(uri: str) -> None:
    """Raise `InputError` unless the database has this MLflow's schema, or is free to be given it.

    MLflow's client would migrate an older database unasked, and its owner could then not open it.
    """
    import sqlalchemy
    from alembic.migration import MigrationContext
    from alembic.script import ScriptDirectory

    shown_url = sqlalchemy.make_url(uri)  # As text, it hides any password.
    installed = f"MLflow {metadata.version('mlflow')}"
    store = sqlite_file(uri) or shown_url
    try:
        # `NullPool` closes the connection when the block ends.
        with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect() as database:
            # A revision is the version of a schema, as recorded by Alembic, with which MLflow and
            # other programs migrate their databases.
            revisions = MigrationContext.configure(database).get_current_heads()
            tables = set(sqlalchemy.inspect(database).get_table_names())
    except sqlalchemy.exc.OperationalError as error:  # The database may only be busy.
        raise OSError(f"The store {store} cannot be opened: {error.orig}") from None
    except sqlalchemy.exc.DatabaseError as error:
        raise InputError(
            f"The store {store} is damaged or is no database ({error.orig}), and was left alone. "
            f"{_USE_ANOTHER}."
        ) from None
    if not tables >= _MLFLOW_TABLES:
        # The database is not MLflow's yet. On a server, MLflow can share it with a program that has
        # neither a revision nor a table of the same name. A file must be empty.
        clashes = revisions or tables & _MLFLOW_TABLES
        is_file_with_tables = tables and sqlite_file(uri)
        if clashes or is_file_with_tables:
            raise InputError(
                f"The store {store} is another program's database, and was left alone. "
                f"{_USE_ANOTHER}."
            )
        return
    migrations = ScriptDirectory(str(resources.files("mlflow.store.db_migrations")))
    revision = next(iter(revisions), None)
    if revision == migrations.get_current_head():
        return
    known_revisions = [migration.revision for migration in migrations.walk_revisions()]
    # The installed MLflow knows every earlier revision. The oldest schemas have none.
    if revision is None or revision in known_revisions:
        age = "older"
        remedy = f"back it up and run `mlflow db upgrade {shown_url}`"
    else:
        age = "newer"
        remedy = "upgrade MLflow here"
    raise InputError(
        f"The store {store} is from an MLflow that is {age} than {installed}, and was left alone. "
        f"{_USE_ANOTHER}, or {remedy}."
    )
