"""MLflow's outages, on a real database that the tests take away."""

import socket
import sqlite3
import time

import pytest
from mlflow import MlflowClient

from datasets_ingest.errors import GeosemiError
from geosemi.artifacts.run_dir import RunDir
from geosemi.engine.mlflow_sync import RunLog, syncing
from geosemi.tracking import background_sync
from geosemi.tracking.server import TrackingServer
from geosemi.tracking.tracker import Tracker


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_server_that_takes_connections_but_never_answers_is_reported(monkeypatch, scheme):
    monkeypatch.setattr("geosemi.tracking.server._SECONDS_TO_ANSWER", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"{scheme}://127.0.0.1:{mute.getsockname()[1]}")
        with pytest.raises(GeosemiError, match=r"failed \(no answer\)"):
            TrackingServer("unused").check()


def test_metrics_wait_out_an_outage_and_arrive_once(tmp_path, monkeypatch, messages):
    def wait_for(text):
        deadline = time.monotonic() + 60
        while text not in messages.text:
            assert time.monotonic() < deadline
            time.sleep(0.05)

    monkeypatch.setattr(background_sync, "_SECONDS_AFTER_A_FAILURE", 0.1)
    server = TrackingServer(str(tmp_path))
    tracker, database = Tracker(server, "runs"), sqlite3.connect(server.database)
    tracker.create("run", {})
    tags = {"data.source": "data", "data.fingerprint": "0" * 16}
    log = RunLog(tracker, RunDir(str(tmp_path / "out")), tags, 2)
    log.record("", [(1, {"loss": 3.0})])
    log.sync()

    database.execute("ALTER TABLE metrics RENAME TO away")
    log.record("", [(1, {"loss": 3.0}), (2, {"loss": 2.0})])
    with syncing(log, register=None):
        pass
    assert "MLflow does not have these results yet" in messages.text
    with pytest.raises(GeosemiError, match="The model is not registered"), syncing(log, "name"):
        pass

    messages.clear()
    with syncing(log, register=None):
        wait_for("MLflow does not answer")
        database.execute("ALTER TABLE away RENAME TO metrics")
        wait_for("MLflow answers again")
        history = MlflowClient(server.uri).get_metric_history(tracker.run_id, "loss")
    assert [(metric.step, metric.value) for metric in history] == [(1, 3), (2, 2)]
    assert "does not have these results" not in messages.text
