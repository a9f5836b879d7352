"""Settings that keep a Ray node on this machine: no outward address, report or metadata probe."""

import sys
from pathlib import Path

LOOPBACK_ONLY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name: keeps the node on 127.0.0.1
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled://none",
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # a process for cloud notices that cannot come
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


def make_private_home(folder: Path) -> str:
    """Create a HOME for Ray.

    Ray's daemons probe cloud metadata addresses unless their HOME holds this file.
    """
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    return str(folder)
