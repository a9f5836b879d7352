"""Hosts on one bridge, each with its own network, name, processes and temporary folders."""

import os
import shlex
import subprocess
import time
from pathlib import Path

import psutil

from manifests import TOOLS

NETWORK = "10.77.0"
HOSTS = ("s3", "postgres", "mlflow", "head", "node-a", "node-b", "node-c", "elastic")
ADDRESSES = {name: f"{NETWORK}.{number}" for number, name in enumerate(HOSTS, 2)}
HOME = "/tmp/home"
DEADLINE = 900  # against a hang

_BOOT = f"""
hostname "$1"
mount --bind "$2" /etc/hosts
mount -t tmpfs tmpfs /dev/shm
mount --bind "$3" /tmp
mkdir {HOME}
echo '{{}}' > {HOME}/ray_bootstrap_config.yaml  # or Ray would look for a cloud's metadata
echo up
exec sleep infinity
"""


def ip(*words):
    subprocess.run(["ip", *map(str, words)], check=True)


def make_bridge():
    assert list(psutil.net_if_addrs()) == ["lo"], "Run `make test-nodes`, which isolates the test."
    ip("link", "set", "lo", "up")
    ip("link", "add", "hub", "type", "bridge")
    ip("address", "add", f"{NETWORK}.1/24", "dev", "hub")
    ip("link", "set", "hub", "up")


def wait_until(condition, pause=0.5):
    deadline = time.monotonic() + DEADLINE
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(pause)
    return found


class Host:
    def __init__(self, name, folder, variables):
        self.name, self.address, self.directory = name, ADDRESSES[name], HOME
        self.tmp, self.log = folder / name, folder / f"{name}.log"
        self.variables = variables | {
            "HOME": HOME,
            "PYTHONUNBUFFERED": "1",
            "PATH": f"{TOOLS}:{os.environ['PATH']}",
        }
        self.tmp.mkdir(mode=0o777)
        names = folder / f"{name}.hosts"
        names.write_text(
            "127.0.0.1 localhost\n" + "".join(f"{a} {n}\n" for n, a in ADDRESSES.items())
        )
        isolated = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]
        self._outer = subprocess.Popen(
            [*isolated, "sh", "-ec", _BOOT, "boot", name, names, self.tmp],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        said = self._outer.stdout.readline()
        assert said == b"up\n", said
        (self._init,) = psutil.Process(self._outer.pid).children()
        ip("link", "add", name, "type", "veth", "peer", "eth0", "netns", self._init.pid)
        ip("link", "set", name, "master", "hub", "up")
        self.run(
            f"ip address add {self.address}/24 dev eth0; ip link set eth0 up; ip link set lo up"
        )
        self._started = []

    def path(self, inside):
        return self.tmp / Path(inside).relative_to("/tmp")

    def _entering(self, command):
        text = command if isinstance(command, str) else shlex.join(map(str, command))
        entry = ["nsenter", f"--target={self._init.pid}", "--net", "--uts", "--pid", "--mount"]
        return [*entry, "sh", "-ec", f"cd {self.directory}; {text}"]

    def run(self, command, fails=False, **variables):
        result = subprocess.run(
            self._entering(command),
            env=self.variables | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=DEADLINE,
        )
        assert fails is None or bool(result.returncode) == fails, result.stdout
        return result

    def start(self, command, log=None):
        with (log or self.log).open("a") as file:
            process = subprocess.Popen(
                self._entering(command), env=self.variables, stdout=file, stderr=file
            )
        self._started.append(process)
        return process

    def wait_for(self, command):
        def succeeds():
            assert self._started[-1].poll() is None, self.log.read_text()
            return not self.run(command, fails=None).returncode

        wait_until(succeeds, 2)

    def processes(self):
        """Those that `start` began, and their children."""
        found = []
        for process in self._started:
            if process.poll() is None:
                found += psutil.Process(process.pid).children(recursive=True)
        return found

    def kill(self):
        """As a machine goes: no connection is closed first."""
        if self._outer.poll() is None:
            ip("link", "set", self.name, "down")
            self._init.kill()
            for process in (*self._started, self._outer):
                process.wait()
