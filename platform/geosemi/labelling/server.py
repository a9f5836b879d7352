"""Serves the page on loopback."""

import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import uvicorn

from datasets_ingest.errors import GeosemiError
from geosemi.artifacts import paths
from geosemi.engine import project
from geosemi.labelling.background import Background
from geosemi.labelling.full_run import FullRun
from geosemi.labelling.guard import Guard
from geosemi.labelling.imagery import Imagery, Readers
from geosemi.labelling.label_file import LabelFile
from geosemi.labelling.pictures import Pictures
from geosemi.labelling.routes import make_app
from geosemi.labelling.session import Session
from geosemi.settings import DataConfig, WeightsConfig


class Served(NamedTuple):
    address: str
    one_time_address: str
    session: Session


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise GeosemiError(
            f"Port {port} is in use or out of range. Choose another with --port."
        ) from error


@contextmanager
def serving(
    sources: Sequence[str], labels: str, port: int, config: DataConfig, weights: WeightsConfig
) -> Iterator[Served]:
    with ExitStack() as stack:
        listener, imagery = stack.enter_context(_listen(port)), Imagery(sources, config)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        store = paths.store_for(sources[0], paths.runs_root())
        earlier = project.numbered_legends(store, sources[0])
        file = LabelFile(labels, imagery, config.class_field, earlier)
        session = Session(file, background := stack.enter_context(Background(imagery, weights)))
        session.contents()
        readers = (stack.enter_context(Readers(imagery, for_eyes)) for for_eyes in (True, False))
        pictures = Pictures(imagery, *readers)
        stack.callback((run := FullRun(file, config, weights)).stop)
        guard = Guard(make_app(session, pictures, run))
        # No access log: it would hold the token.
        options = uvicorn.Config(
            guard, log_config=None, access_log=False, lifespan="off", ws="none", proxy_headers=False
        )
        server = uvicorn.Server(options)
        (thread := threading.Thread(target=server.run, args=([listener],), daemon=True)).start()
        stack.callback(thread.join)
        stack.callback(setattr, server, "should_exit", True)
        if not file.is_sample:
            background.start()
        root = f"http://127.0.0.1:{listener.getsockname()[1]}"
        yield Served(f"{root}/{guard.token}/", f"{root}/{guard.ticket}", session)
