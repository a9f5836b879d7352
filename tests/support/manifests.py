"""The Kubernetes manifests, as kustomize renders them."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import yaml

from support import PROJECT

TOOLS = Path(sys.executable).parent
OVERLAYS = sorted(path.name for path in (PROJECT / "k8s/overlays").iterdir())
JOBS = {path.stem: yaml.safe_load(path.read_text()) for path in (PROJECT / "k8s/jobs").iterdir()}


@cache
def render(overlay):
    """By kind and name."""
    text = subprocess.check_output(
        [TOOLS / "kubectl", "kustomize", PROJECT / "k8s/overlays" / overlay]
    )
    return {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(text)}


def ray_groups(objects):
    spec = objects["RayCluster", "geosemi"]["spec"]
    return {"head": spec["headGroupSpec"]} | {g["groupName"]: g for g in spec["workerGroupSpecs"]}


def pods(objects):
    """Their templates, with the labels that KubeRay adds."""
    found = {
        name: each["spec"]["template"]
        for (kind, name), each in objects.items()
        if kind in ("Deployment", "StatefulSet")
    }
    for name, group in ray_groups(objects).items():
        labels = {
            "ray.io/cluster": "geosemi",
            "ray.io/node-type": name if name == "head" else "worker",
        }
        found[name] = group["template"] | {"metadata": {"labels": labels}}
    return found


def container(objects, name):
    (only,) = pods(objects)[name]["spec"]["containers"]
    return only


def environment(objects, name, secrets):
    """What the kubelet would give the container."""
    variables, spec = {}, container(objects, name)
    for source in spec.get("envFrom", ()):
        variables |= (
            secrets[source["secretRef"]["name"]]
            if "secretRef" in source
            else objects["ConfigMap", source["configMapRef"]["name"]]["data"]
        )
    for entry in spec.get("env", ()):
        secret = entry.get("valueFrom", {}).get("secretKeyRef")
        variables[entry["name"]] = (
            secrets[secret["name"]][secret["key"]] if secret else entry["value"]
        )
    return variables
