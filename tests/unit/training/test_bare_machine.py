"""What is meant for a GPU machine with little installed runs here too, so that it cannot rot."""

import json
import os
import subprocess
import sys

import pytest

from patch_support import store_of, write_patches
from support import PROJECT, ingest_here, write_dataset

pytestmark = pytest.mark.slow
BENCHMARKS = PROJECT / "jobs/benchmarks"
EVERY_PART = """
import sys, bare_machine, gpu
for part in gpu.PARTS:
    gpu.main([sys.argv[1], part, "--seconds=0.01", "--minutes=0.0001", "--no-compile"])
"""


def run(*arguments, **options):
    result = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert not result.returncode, result.stdout + result.stderr
    return result.stdout


def test_the_gpus_tests_pass():
    assert " passed" in run("-m", "pytest", "-q", "--tb=short", PROJECT / "tests/gpu")


def test_each_part_of_the_benchmark_writes_its_figures_and_its_baseline(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # the benchmarks set some
    import gpu_arrays

    scenes = ingest_here(write_dataset(tmp_path / "d")).uri
    patches = store_of(write_patches(tmp_path / "p", 10)).uri
    gpu_arrays.main([scenes, arrays := str(tmp_path / "a.npz"), f"--patches={patches}", "--tiny"])
    path = {"PYTHONPATH": f"{BENCHMARKS}{os.pathsep}{os.environ['PYTHONPATH']}"}
    run("-c", EVERY_PART, arrays, cwd=tmp_path, env=os.environ | path | {"OMP_NUM_THREADS": "1"})
    found = {file.stem: json.loads(file.read_text())["figures"] for file in tmp_path.glob("*.json")}
    assert len(found) == 12
    for part, figures in found.items():
        if part.startswith("speed"):
            assert figures["geosemi / plain"] == figures["geosemi"] / figures["plain float32"]
        elif part == "mapping":
            assert figures.keys() > {
                "plain float32",
                "forward passes",
                "forest",
                "probe",
                "network",
            }
        else:
            assert 0 < figures["test OA, commonest class"] < 0.6
            assert f"val mIoU, {part}" in figures
