"""The CPU trial's pods as hosts, started with the commands and variables of its manifests."""

import secrets
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psutil
import pytest
from hosts import ADDRESSES, HOME, Host, make_bridge

from geosemi.runtime.loopback import LOOPBACK_ONLY
from manifests import container, environment, ray_groups, render
from support import PROJECT

NO_WAY_OUT = {k: v for k, v in LOOPBACK_ONLY.items() if "USAGE" in k or "PREEMPTION" in k} | {
    "AWS_EC2_METADATA_DISABLED": "true",
    "CPL_AWS_AUTODETECT_EC2": "NO",
    "MLFLOW_DISABLE_TELEMETRY": "true",
}


class Site:
    def __init__(self, folder):
        self._folder, self._objects, self.hosts = folder, render("cpu-trial"), {}
        self.secrets = {
            name: {key: secrets.token_hex(16) for key in keys}
            for name, keys in {
                "s3": ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
                "postgres": ("password",),
                "mlflow": ("password", "session-key"),
                "geosemi": ("auth_token",),
            }.items()
        }

    def _boot(self, name, pod):
        variables = environment(self._objects, pod, self.secrets) | NO_WAY_OUT
        self.hosts[name] = Host(name, self._folder, variables)
        return self.hosts[name], container(self._objects, pod)

    def _await_probe(self, host, probe):
        if "httpGet" in probe:
            url = "http://{}:{port}{path}".format(host.address, **probe["httpGet"])
            host.wait_for([sys.executable, "-c", f"import urllib.request as r; r.urlopen({url!r})"])
        else:
            host.wait_for(probe["exec"]["command"])

    def start_s3(self):
        """Again, after an outage, on the same volume."""
        if "s3" not in self.hosts:
            self._boot("s3", "s3")
        host, spec = self.hosts["s3"], container(self._objects, "s3")
        host.start([word.replace("=/data", f"={HOME}") for word in spec["command"]])
        self._await_probe(host, spec["startupProbe"])

    @contextmanager
    def without_s3(self):
        """For 20 seconds from the start of the block."""
        for process in self.hosts["s3"].processes():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        with ThreadPoolExecutor(1) as pool:
            back = pool.submit(lambda: (time.sleep(20), self.start_s3()))
            yield
            back.result()

    def start_postgres(self):
        """What the image's entry point does with its variables. PostgreSQL refuses root."""
        host, spec = self._boot("postgres", "postgres")
        missing = "PostgreSQL is missing. Install it, or micromamba and run `make -B programs`."
        assert shutil.which("pg_config", path=host.variables["PATH"]), missing
        programs = host.run("pg_config --bindir").stdout.strip()
        host.variables |= {"PGDATA": f"{HOME}/data", "PATH": f"{programs}:{host.variables['PATH']}"}
        user = "unshare --map-user=nobody"
        host.run(
            f'echo "$POSTGRES_PASSWORD" > password; '
            f'{user} initdb --username="$POSTGRES_USER" --pwfile=password --auth=scram-sha-256 '
            "--encoding=UTF8; "  # as in the image, whose locale says so
            'echo "host all all all scram-sha-256" >> "$PGDATA/pg_hba.conf"; '
            f'echo "CREATE DATABASE $POSTGRES_DB" | {user} postgres --single postgres'
        )
        host.start(f"{user} postgres -c listen_addresses=* -k /tmp")
        self._await_probe(host, spec["readinessProbe"])

    def start_mlflow(self):
        host, spec = self._boot("mlflow", "mlflow")
        (mount,), files = spec["volumeMounts"], self._objects["ConfigMap", "mlflow-login"]["data"]
        for name, text in files.items():
            host.path(f"{HOME}/{name}").write_text(text)
        host.variables = {k: v.replace(mount["mountPath"], HOME) for k, v in host.variables.items()}
        host.start(
            [w.replace("$(ARTIFACTS)", host.variables["ARTIFACTS"]) for w in spec["command"]]
        )
        self._await_probe(host, spec["startupProbe"])

    def start_node(self, name, flags=(), files=None, **variables):
        """As KubeRay would, with a copy of the image's working directory."""
        group = "cpu" if name.startswith("node-") else "head"
        host, spec = self._boot(name, group)
        host.directory = f"{HOME}/geosemi"
        for part in ("jobs", "platform", "datasets_ingest"):
            shutil.copytree(PROJECT / part, host.path(host.directory) / part)
        token = self.secrets["geosemi"]["auth_token"]
        host.variables |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}
        host.variables |= {"GEOSEMI_SCALES_TO": ""} | variables  # no KubeRay would start them
        for file, text in (files or {}).items():
            host.path(f"{host.directory}/{file}").write_text(text)
        params = {"num-cpus": 1} | ray_groups(self._objects)[group]["rayStartParams"]
        role = "--head" if group == "head" else f"--address={ADDRESSES['head']}:6379"
        command = ["ray", "start", "--block", role, f"--node-ip-address={host.address}", *flags]
        host.start([*command, *(f"--{key}={value}" for key, value in params.items())])
        self._await_probe(host, spec["readinessProbe"])
        return host


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    make_bridge()
    site = Site(tmp_path_factory.mktemp("hosts"))
    try:
        site.start_s3()
        site.start_postgres()
        site.start_mlflow()
        for name in ("head", "node-a", "node-b"):
            site.start_node(name)
        yield site
    finally:
        for host in site.hosts.values():
            host.kill()
