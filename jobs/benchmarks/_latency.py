"""A relay on loopback that holds each HTTP request back, and counts what passes."""

import os
import re
import socket
import threading
import time
from contextlib import suppress
from urllib.parse import urlsplit

_REQUEST = re.compile(rb"^(GET|HEAD) \S+ HTTP/1", re.MULTILINE)
_CHUNK = 1 << 20


class Relay:
    def __init__(self, endpoint: str, seconds: float) -> None:
        url = urlsplit(endpoint)
        self._target, self._seconds = (url.hostname, url.port or 80), seconds
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=512)
        self.endpoint = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.requests: list[int] = []  # lists, since threads can append without a lock
        self.bytes: list[int] = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        # Under taskset, this thread and those that it starts keep off the cores that are measured.
        if others := set(range(os.cpu_count() or 1)) - os.sched_getaffinity(0):
            with suppress(OSError):  # a container has no others
                os.sched_setaffinity(0, others)
        while True:
            pair = self._listener.accept()[0], socket.create_connection(self._target)
            for end in pair:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for direction in (self._ask, self._answer):
                threading.Thread(target=direction, args=pair, daemon=True).start()

    def _ask(self, client: socket.socket, server: socket.socket) -> None:
        with suppress(OSError):
            while data := client.recv(_CHUNK):
                if requests := len(_REQUEST.findall(data)):
                    self.requests.append(requests)
                    time.sleep(self._seconds)
                server.sendall(data)
            server.shutdown(socket.SHUT_RDWR)

    def _answer(self, client: socket.socket, server: socket.socket) -> None:
        """Through a pipe, so that the relay takes little of the cores that it measures."""
        outlet, inlet = os.pipe()
        with client, server, open(outlet), open(inlet, "w"), suppress(OSError):
            while left := os.splice(server.fileno(), inlet, _CHUNK):
                self.bytes.append(left)
                while left:
                    left -= os.splice(outlet, client.fileno(), left)
