"""Creates MLflow's SQLite file in one step, since its migrations cannot be shared or resumed."""

import sqlite3
from contextlib import closing
from pathlib import Path

from mlflow import MlflowClient

from datasets_ingest.storage import uris
from datasets_ingest.storage.locks import folder_lock


def artifacts_beside(database: Path) -> Path:
    return database.parent / "mlflow-artifacts"


def ensure_database(database: Path) -> None:
    """Make the database unless it is whole. A half-made one holds no run, and is replaced."""
    with folder_lock(str(artifacts_beside(database)), lambda: None):
        if not _is_whole(database):
            with uris.staged(str(database)) as draft:
                MlflowClient(uri := f"sqlite:///{draft}", uri).search_registered_models()


def _is_whole(database: Path) -> bool:
    """Look for an experiment: MLflow adds its default one after the last migration."""
    if not database.exists():
        return False
    with closing(sqlite3.connect(database, timeout=60)) as opened:
        tables = {name for (name,) in opened.execute("SELECT name FROM sqlite_master")}
        if "experiments" not in tables:
            return bool(tables)  # another program's, which is not ours to replace
        return bool(opened.execute("SELECT 1 FROM experiments").fetchone())
