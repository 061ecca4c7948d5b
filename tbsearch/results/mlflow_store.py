"""Finds a local MLflow store, and opens any store without changing its schema."""

import tempfile
from importlib import metadata, resources
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlparse

from filelock import FileLock

from tbsearch.base.files import write_atomically
from tbsearch.errors import InputError

DATABASE = "mlflow.db"
ARTIFACTS = "mlartifacts"
_SCHEME = "sqlite:///"
_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
_MLFLOW_TABLES = {"experiments", "runs", "metrics", "params", "tags"}
_USE_ANOTHER = "Set MLFLOW_TRACKING_URI to another, such as sqlite:///tbsearch.db"


def sqlite_uri(file: Path) -> str:
    """Return a database's URI. The path is escaped, or a `?` or `%20` in it would be misread."""
    return _SCHEME + quote(str(file.absolute()), safe="/ ")


def sqlite_file(uri: str) -> Path | None:
    """Return the file that a tracking URI names; None for any other kind of store."""
    if not uri.startswith(_SCHEME):
        return None
    path = uri.removeprefix(_SCHEME).partition("?")[0]
    return Path(unquote(path))


def artifacts_uri(database: Path) -> str:
    return (database.absolute().parent / ARTIFACTS).as_uri()


def is_stale(experiment: Any, database: Path | None) -> bool:
    """Return whether an experiment still points to where its store was before a move or a copy."""
    if database is None or not (database.parent / ARTIFACTS).is_dir():
        return False
    location = str(experiment.artifact_location)
    beside_a_store = location.startswith("file:") and location.endswith(f"/{ARTIFACTS}")
    current_folder = (database.parent / ARTIFACTS).resolve()
    if not beside_a_store:
        return False
    recorded_folder = Path(unquote(urlparse(location).path)).resolve()
    return recorded_folder != current_folder


def open_client(uri: str) -> Any:
    """Return MLflow's client. Raise `InputError` for a database that is not this MLflow's."""
    from mlflow import MlflowClient

    if file := sqlite_file(uri):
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
        with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect() as database:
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
        # On a server, MLflow can share a database with programs whose tables do not clash.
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
