"""The image, the manifests and the launcher file are valid, and agree with code and docs."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sysconfig
import tomllib
import venv
from functools import cache
from importlib.metadata import requires, version
from pathlib import Path
from urllib.parse import urlsplit

import jsonschema
import kubernetes_validate
import pytest
import ray.autoscaler
import yaml
from mlflow import environment_variables
from packaging.requirements import Requirement
from ray._private import ray_constants

import geosemi
from geosemi.cli import main
from geosemi.runtime.resources import SCALES_TO, declared_groups
from manifests import JOBS, OVERLAYS, TOOLS, container, environment, pods, ray_groups, render
from support import PROJECT

CRDS = PROJECT.parent / "shared/kuberay-crds"
DOCKERFILE = (PROJECT / "cluster/Dockerfile").read_text()
GUIDE = (PROJECT / "docs/how-to/kubernetes.md").read_text()
LAUNCHER = yaml.safe_load((PROJECT / "cluster/aws.yaml").read_text())
IMAGE = "REGISTRY/geosemi:TAG"
SECRETS = {  # as the guide makes them
    name: dict.fromkeys(re.findall(r"--from-literal=([\w-]+)=", keys), "secret")
    for name, keys in re.findall(r"create secret generic (\S+)((?:.*\\\n)*.*)", GUIDE)
}

each_overlay = pytest.mark.parametrize("overlay", OVERLAYS)
needs_crds = pytest.mark.skipif(not CRDS.exists(), reason="../shared/kuberay-crds is absent")


def close(schema):
    """Kubernetes drops a field that a CRD does not know. Here it is an error."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    children = (
        *schema.get("properties", {}).values(),
        *map(schema.get, ("items", "additionalProperties")),
    )
    for child in children:
        if isinstance(child, dict):
            close(child)
    return schema


@cache
def ray_schema(kind):
    crd = yaml.load((CRDS / f"ray.io_{kind.lower()}s.yaml").read_text(), yaml.CSafeLoader)
    (served,) = (each for each in crd["spec"]["versions"] if each["name"] == "v1")
    return jsonschema.Draft4Validator(close(served["schema"]["openAPIV3Schema"]))


def validate(manifest):
    if manifest["apiVersion"] == "ray.io/v1":
        ray_schema(manifest["kind"]).validate(manifest)
    else:
        kubernetes_validate.validate(manifest, "1.33", strict=True)


@needs_crds
@each_overlay
def test_every_manifest_is_valid(overlay):
    manifests = [*render(overlay).values(), *JOBS.values()]
    for manifest in manifests:
        validate(manifest)
    assert {m["metadata"].get("namespace", m["metadata"]["name"]) for m in manifests} == {"geosemi"}


@needs_crds
@pytest.mark.parametrize(
    ("key", "right", "wrong"),
    [
        (("RayCluster", "geosemi"), "maxReplicas", "maxReplica"),
        (("RayCluster", "geosemi"), "tolerations", "toleration"),
        (("Deployment", "mlflow"), "livenessProbe", "livelinessProbe"),
        ("train", "entrypoint", "entryPoint"),
    ],
)
def test_a_misspelt_field_fails(key, right, wrong):
    text = json.dumps((render("bucket-secret") | JOBS)[key])
    with pytest.raises(
        (jsonschema.ValidationError, kubernetes_validate.ValidationError), match=wrong
    ):
        validate(json.loads(text.replace(f'"{right}"', f'"{wrong}"')))


@pytest.mark.slow
def test_the_images_install_finds_the_source_that_is_copied_after_it(tmp_path):
    """Replays the Dockerfile in a new environment, which borrows only this one's dependencies."""
    work, python = tmp_path / "work", tmp_path / "env/bin/python"
    venv.create(tmp_path / "env")
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    work.mkdir()
    steps = DOCKERFILE.partition("WORKDIR")[2].replace("\\\n", "").splitlines()
    shipped = re.findall(r"^!(.*)", (PROJECT / ".dockerignore").read_text(), re.MULTILINE)
    env = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    env["PATH"] = f"{python.parent}:{env['PATH']}"
    install = "python -m pip install --no-deps --no-build-isolation --ignore-installed"
    for verb, _, rest in (step.partition(" ") for step in steps):
        if verb == "COPY":
            names = shipped if " . ." in rest else rest.split()[:-1]
            subprocess.run(["cp", "-r", *names, work], cwd=PROJECT, check=True)
        elif verb == "RUN":
            command = re.sub("pip check &&|&& chown.*", "", rest).replace("pip install", install)
            subprocess.run(command, shell=True, cwd=work, env=env, check=True, capture_output=True)
    where = "import geosemi, datasets_ingest as d; print(geosemi.__file__, d.__file__)"
    found = subprocess.check_output([python, "-c", where], cwd=tmp_path, env=env, text=True)
    assert [Path(file).is_relative_to(work) for file in found.split()] == [True, True]


def test_the_dockerfile_passes_hadolint_and_the_launcher_file_rays_schema():
    lint = subprocess.run(
        [TOOLS / "hadolint", "-"], input=DOCKERFILE, text=True, capture_output=True
    )
    assert (lint.returncode, lint.stdout) == (0, "")
    schema = json.loads((Path(ray.autoscaler.__file__).parent / "ray-schema.json").read_text())
    jsonschema.validate(LAUNCHER, schema)


@each_overlay
def test_jobs_are_told_the_worker_groups_that_the_autoscaler_has(overlay):
    objects, groups = render(overlay), []
    for name, group in list(ray_groups(objects).items())[1:]:
        limits = container(objects, name)["resources"]["limits"]
        size = (int(limits.get(kind, 0)) for kind in ("cpu", "nvidia.com/gpu"))
        groups.append((*size, group["maxReplicas"]))
    assert declared_groups(objects["ConfigMap", "settings"]["data"][SCALES_TO]) == groups


def test_the_launcher_file_tells_them_too_and_a_misspelling_is_refused():
    (told,) = re.findall(rf"{SCALES_TO}=(\S+)", " ".join(LAUNCHER["docker"]["run_options"]))
    _, *workers = LAUNCHER["available_node_types"].values()
    assert declared_groups(told) == [
        (kind["resources"]["CPU"], kind["resources"].get("GPU", 0), kind["max_workers"])
        for kind in workers
    ]
    assert declared_groups("2 x 4 CPUs + 1 GPU, 0x8cpu") == [(4, 1, 2)]
    with pytest.raises(geosemi.GeosemiError, match="has '8gpu'"):
        declared_groups("8gpu")


def test_the_image_has_the_tested_versions_and_all_that_the_install_reads():
    pinned = dict(re.findall(r"(?m)^(\S+)==(\S+)", (PROJECT / "constraints.txt").read_text()))
    assert pinned["ray"] == version("ray")
    cuda = re.search(r"a driver for CUDA (\d+)", GUIDE)[1]
    assert any(re.match(rf"cuda-toolkit.*=={cuda}\.", each) for each in requires("torch"))
    assert DOCKERFILE.index("pip install") < DOCKERFILE.index("COPY --chown=1000:100 . .")
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    assert project["project"]["version"] == geosemi.__version__
    extra = project["project"]["optional-dependencies"][re.search(r"'\.\[(\S+)\]'", DOCKERFILE)[1]]
    assert {*re.findall(r"[\w-]+", extra[0])} > {"stac", "gcs", "azure"}
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = {"constraints.txt", "jobs", project["project"]["readme"], "pyproject.toml"}
    sent = re.findall(r"(?m)^!(\S+)", (PROJECT / ".dockerignore").read_text())
    assert set(sent) == needed | {package.split("/")[0] for package in packages}
    assert LAUNCHER["docker"]["image"] == IMAGE


@each_overlay
def test_pods_have_the_image_limits_and_probes_and_no_root(overlay):
    objects = render(overlay)
    spec = objects["RayCluster", "geosemi"]["spec"]
    assert (spec["rayVersion"], spec["authOptions"]) == (version("ray"), {"mode": "token"})
    assert ray_groups(objects)["head"]["rayStartParams"]["num-cpus"] == "0"
    for name, pod in pods(objects).items():
        ours, security = container(objects, name), pod["spec"]["securityContext"]
        assert security["runAsNonRoot"]
        assert ours.keys() >= {"readinessProbe", "livenessProbe"}
        assert all(ours["resources"][k].keys() >= {"cpu", "memory"} for k in ("requests", "limits"))
        if name != "postgres":
            assert ours["image"] == IMAGE
            assert f"USER {security['runAsUser']}:{security['runAsGroup']}\n" in DOCKERFILE


@each_overlay
def test_every_node_gets_variables_that_are_read_and_no_secret_is_written(overlay):
    objects = render(overlay)
    source = "".join(
        path.read_text()
        for top in ("platform", "datasets_ingest")
        for path in (PROJECT / top).rglob("*.py")
    )
    variables = {name: environment(objects, name, SECRETS) for name in pods(objects)}
    for name, group in ray_groups(objects).items():
        hidden = variables[name].pop("NVIDIA_VISIBLE_DEVICES", None) == "void"
        assert hidden == (group["rayStartParams"].get("num-gpus") == "0") == (name != "gpu")
        assert variables[name] == variables["head"]
    assert ("AWS_ACCESS_KEY_ID" in variables["head"]) == (overlay != "bucket-identity")
    launcher = re.findall(r"--env ((?:GEOSEMI|AWS|MLFLOW)\w+)", str(LAUNCHER))
    for name in {*variables["head"], *variables["mlflow"], *launcher} - {"ARTIFACTS", "PGPASSWORD"}:
        assert re.search(rf"\b{name}\b", source) or hasattr(environment_variables, name)
    for of_pod in variables.values():
        assert all(v == "secret" for k, v in of_pod.items() if re.search("PASSWORD|KEY", k))
    assert not {kind for kind, _ in objects} & {"Secret", "Ingress"}
    assert not re.search("NodePort|LoadBalancer|hostPort|hostNetwork", str(objects))


def admits(objects, sender, receiver, port):
    """By the NetworkPolicies of both ends."""
    labels = {name: pod["metadata"]["labels"] for name, pod in pods(objects).items()}

    def selects(selector, name):
        return selector.get("matchLabels", {}).items() <= labels[name].items()

    def lets(name, direction, key, other):
        return any(
            any(entry["port"] == port for entry in rule.get("ports", [{"port": port}]))
            and any(
                "podSelector" in peer and selects(peer["podSelector"], other)
                for peer in rule.get(key, [{"podSelector": {}}])
            )
            for (kind, _), policy in objects.items()
            if kind == "NetworkPolicy" and selects(policy["spec"]["podSelector"], name)
            for rule in policy["spec"].get(direction, ())
        )

    return lets(sender, "egress", "to", receiver) and lets(receiver, "ingress", "from", sender)


@each_overlay
def test_addresses_lead_to_services_and_the_policies_admit_only_their_users(overlay):
    objects = render(overlay)
    assert objects["NetworkPolicy", "only-dns"]["spec"]["podSelector"] == {}
    nodes, settings = set(ray_groups(objects)), objects["ConfigMap", "settings"]["data"]
    flags = dict(word.split("=", 1) for word in container(objects, "mlflow")["command"][2:])
    assert flags["--backend-store-uri"] in objects["ConfigMap", "mlflow-login"]["data"]["login.ini"]
    assert settings["MLFLOW_TRACKING_URI"].endswith(f":{flags['--port']}")
    users = {settings["MLFLOW_TRACKING_URI"]: nodes, flags["--backend-store-uri"]: {"mlflow"}}
    if endpoint := settings.get("AWS_ENDPOINT_URL"):
        users[endpoint] = nodes | {"mlflow"}
    for address, expected in users.items():
        name, port = urlsplit(address).hostname, urlsplit(address).port
        service = objects["Service", name]["spec"]
        assert service["selector"] == pods(objects)[name]["metadata"]["labels"]
        assert service["ports"][0]["port"] == port
        assert container(objects, name)["ports"][0]["containerPort"] == port
        assert {pod for pod in pods(objects) if admits(objects, pod, name, port)} == expected
    head = container(objects, "head")
    ports = [entry["containerPort"] for entry in head["ports"]]
    assert ports == [ray_constants.DEFAULT_PORT, ray_constants.DEFAULT_DASHBOARD_PORT]
    agent = ray_constants.DEFAULT_DASHBOARD_AGENT_LISTEN_PORT
    assert head["livenessProbe"]["httpGet"]["port"] == agent
    assert {pod for pod in pods(objects) if admits(objects, pod, "head", ports[1])} == nodes
    forwarded = re.findall(r"port-forward service/(\S+) (\d+)", GUIDE)
    assert set(forwarded) == {
        ("geosemi-head-svc", "8265"),
        ("mlflow", flags["--port"]),
        ("s3", "8333"),
    }


def test_nodes_with_one_gpu_have_a_component(tmp_path):
    shutil.copytree(PROJECT / "k8s", tmp_path / "k8s")
    file = tmp_path / "k8s/overlays/bucket-identity/kustomization.yaml"
    file.write_text(file.read_text().replace("# - ../../components", "- ../../components"))
    test_jobs_are_told_the_worker_groups_that_the_autoscaler_has(str(file.parent))
    assert (
        container(render(str(file.parent)), "gpu")["resources"]["limits"]["nvidia.com/gpu"] == "1"
    )


@pytest.mark.parametrize("group", ["head", "gpu", "cpu"])
def test_each_pod_fits_the_least_node_that_the_guide_states(group):
    """A node keeps some CPU and a tenth of its memory for itself, and by default has 20 GiB."""
    row = re.search(rf"(?m)^\| `{group}` \| (\d+) CPUs, (\d+) GiB", GUIDE)
    asked = container(render("bucket-secret"), group)["resources"]["requests"]
    assert int(asked["cpu"]) <= int(row[1]) - 1
    assert int(asked["memory"].removesuffix("Gi")) <= 0.85 * int(row[2])
    assert int(asked["ephemeral-storage"].removesuffix("Gi")) <= 10


@pytest.mark.parametrize("name", JOBS)
def test_a_rayjob_runs_a_script_with_flags_that_it_takes(name, monkeypatch):
    spec = JOBS[name]["spec"]
    assert ("RayCluster", spec["clusterSelector"]["ray.io/cluster"]) in render(OVERLAYS[0])
    _, script, *flags = shlex.split(spec["entrypoint"])
    command = re.search(r'main\(\["(\w+)", "(\w+)"', (PROJECT / script).read_text()).groups()
    called = {}
    monkeypatch.setattr(geosemi, command[0], called.update, raising=False)
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    main([*command, *flags])
    assert called["out"].startswith("$GEOSEMI_RUNS/")


def test_pip_has_no_release_of_boto3_to_try_that_aiobotocore_refuses():
    def ranges(requirements):
        return {r.name: r.specifier for r in map(Requirement, requirements) if not r.marker}

    ours = ranges(
        tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]
    )
    assert version("aiobotocore") in ours["aiobotocore"]
    assert ours["boto3"] == ranges(requires("aiobotocore"))["botocore"]
