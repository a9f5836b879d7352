"""Trains and maps with the ordinary commands, in a process of their own."""

import os
import shlex
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Literal

from datasets_ingest.errors import GeosemiError, printable
from datasets_ingest.layouts.given_labels import find_with_side_files
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.schema.manifest import digest
from datasets_ingest.storage import uris
from geosemi.artifacts import paths
from geosemi.labelling.label_file import LabelFile
from geosemi.settings import DataConfig, WeightsConfig

Method = Literal["default", "forest"]

_LINES = 400
_SECONDS_TO_END = 20
_ALSO_FOR_MAPS = ("keep_clouds", "allow_mismatch", "layer", "cloud_mask")


def _flags(settings: dict[str, Any]) -> list[str]:
    words = []
    for key, value in settings.items():
        name = key.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{'' if value else 'no-'}{name}")
        else:
            words += [word for line in str(value).splitlines() for word in (f"--{name}", line)]
    return words


class FullRun:
    def __init__(self, file: LabelFile, config: DataConfig, weights: WeightsConfig) -> None:
        self._file, self._imagery, self._config, self._weights = file, file.imagery, config, weights
        key = digest(file.path, *file.imagery.sources)[:8]
        self._folder = Path(paths.local_runs_root(), f"label-{key}")
        self._process: subprocess.Popen[str] | None = None
        self._thread: threading.Thread | None = None
        self._lock, self._lines = threading.Lock(), deque[str](maxlen=_LINES)
        self._out, self._stage, self._times = paths.new_run("segment"), "", [0.0, 0.0]
        self._shown: list[str] = []
        self.finished: str | None = None  # the folder of the last run that has its maps

    @property
    def _data(self) -> str:
        sources = self._imagery.sources
        return str(self._folder / "imagery") if sources[1:] else sources[0]

    def _commands(self, method: Method, labels: str, out: str) -> list[list[str]]:
        imagery, given = self._imagery, self._config.model_dump(exclude_none=True)
        if imagery.pair:
            field = {"class_field": self._file.field} if self._file.field != "class" else {}
            flags = _flags({"labels": labels, **given, **field, "out": out})
            return [["change", *imagery.sources, *flags]]
        own: dict[str, Any] = {"data": self._data, "labels": labels, **given}
        if self._file.field != "class":
            own["class_field"] = self._file.field
        own |= {"keep_masks": True} if imagery.keeps_masks else {}
        own |= {"method": method} if method != "default" else {}
        own |= self._weights.model_dump(exclude_defaults=True) if method == "default" else {}
        of_maps = {key: given[key] for key in _ALSO_FOR_MAPS if key in given}
        of_maps |= {"resample": True} if any(scene.resolution for scene in imagery.scenes) else {}
        return [
            ["train", "segment", *_flags(own), "--out", out],
            ["predict", out, *imagery.to_map, *_flags(of_maps), "--out", uris.join(out, "maps")],
        ]

    def shown(self, method: Method, out: str | None = None) -> list[str]:
        """Write the commands as one would type them here."""
        commands = self._commands(method, self._file.path, out or paths.new_run("segment"))
        here = f"{os.getcwd()}/"
        return [shlex.join(["geosemi", *(w.removeprefix(here) for w in c)]) for c in commands]

    def _link_sources(self) -> None:
        """Gather several inputs in one folder, as `--data` takes them."""
        root = uris.common_folder(self._imagery.sources)
        for source in self._imagery.sources:
            if uris.is_remote(source):
                raise GeosemiError(f"{source} is one of several inputs. To train, give one folder.")
            for file in [e.uri for e in find_with_side_files(source).values()] or [source]:
                link = Path(self._data, file.removeprefix(f"{root}/"))
                link.parent.mkdir(parents=True, exist_ok=True)
                with suppress(FileExistsError):
                    link.symlink_to(file)

    def start(self, method: Method) -> None:
        with self._lock:
            if self.is_running:
                raise GeosemiError("A training is running. Wait for it, or stop it.")
            # A copy, so that the labelling can go on.
            copy = self._folder / uris.name(self._file.path)
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                if self._imagery.sources[1:] and not self._imagery.pair:
                    self._link_sources()
                copy.unlink(missing_ok=True)
                with closing(sqlite3.connect(self._file.path)) as database:
                    database.execute("VACUUM INTO ?", [str(copy)])
            except (OSError, sqlite3.Error) as error:
                raise GeosemiError(
                    f"{self._folder} cannot be written ({error}). Check the free space."
                ) from error
            self._out, self._times = paths.new_run("segment"), [time.monotonic(), 0]
            self._stage, self._shown = "train", self.shown(method, self._out)
            self._lines.clear()
            commands = self._commands(method, str(copy), self._out)
            self._thread = threading.Thread(target=self._run, args=(commands,), daemon=True)
            self._thread.start()

    def _run(self, commands: Sequence[Sequence[str]]) -> None:
        for words in commands:
            with self._lock:
                if self._stage == "stopped":
                    break
                self._stage = "train" if words[0] == "train" else "predict"
                self._process = process = subprocess.Popen(
                    [sys.executable, "-P", "-u", "-m", "geosemi", *words],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    errors="replace",
                )
            with process:
                for line in process.stdout or ():
                    self._lines.append(printable(line.rstrip()))
            if process.returncode:
                self._stage = "stopped" if self._stage == "stopped" else "failed"
                break
        else:
            self.finished, self._stage = self._out, "done"
        self._times[1] = time.monotonic()

    @property
    def is_running(self) -> bool:
        return bool(self._thread and self._thread.is_alive())

    def stop(self) -> None:
        with self._lock:
            if not self.is_running:
                return
            self._stage, process = "stopped", self._process
        if process:
            process.send_signal(signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_END)
            process.kill()

    def map_of(self, scene: int) -> str:
        if not self.finished:
            raise GeosemiError("There is no trained map yet. Train first.")
        if self._imagery.pair:
            return uris.join(self.finished, "change.tif")
        names = unique_names([each.source.uri for each in self._imagery.scenes])
        return uris.join(self.finished, "maps", f"{names[scene]}.tif")

    def status(self) -> dict[str, Any]:
        started, ended = self._times
        return {
            "stage": self._stage,
            "seconds": round((ended or time.monotonic()) - started) if started else 0,
            "lines": [*self._lines.copy()],
            "commands": self._shown,
            "finished": self.finished,
        }
