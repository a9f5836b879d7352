"""The local cluster, S3, the feed and ingest on Ray."""

import ipaddress
import re
import sys
from contextlib import suppress
from itertools import islice

import numpy as np
import psutil
import pytest
import ray
import timm
import torch
from commands import DEADLINE, GEOSEMI, run, started, wait_until

import change_support
import geosemi
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import open_store
from geosemi.feed import ray_data
from geosemi.feed.reader import SampleReader, WindowSource
from geosemi.feed.sampler import FeedConfig, Sampler
from geosemi.runtime.ray_compat import has_unplaced_requests, mark_as_ours, release_abandoned_groups
from geosemi.runtime.session import ray_session
from support import ingest_here, make_model, read_raster, write_dataset, write_raster, write_scene
from tutorials import commands


def test_every_server_listens_on_loopback_alone(cluster):
    addresses = set()
    for process in cluster.processes():
        with suppress(psutil.NoSuchProcess):
            addresses |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
    assert addresses
    assert all(ipaddress.ip_address(a.removeprefix("::ffff:")).is_loopback for a in addresses), (
        addresses
    )


@pytest.mark.parametrize(
    ("source", "variables", "message"),
    [
        ("s3://no-such-bucket/x", {}, "s3://no-such-bucket/x: the bucket does not exist"),
        ("s3://geosemi/nothing", {}, "s3://geosemi/nothing does not exist"),
        (
            "s3://geosemi/data",
            {"AWS_SECRET_ACCESS_KEY": "hunter2"},
            "s3://geosemi/data: access is denied",
        ),
        (
            "s3://geosemi/data",
            {"AWS_ACCESS_KEY_ID": "hunter2"},
            "s3://geosemi/data: access is denied",
        ),
    ],
)
def test_s3_faults_are_told_apart(cluster, tmp_path, source, variables, message):
    result = run(
        GEOSEMI, "ingest", source, tmp_path / "s", fails=True, env=cluster.variables | variables
    )
    assert message in result.stderr
    assert "hunter2" not in result.stderr


def test_a_killed_ingest_continues_where_it_stopped(cluster, tmp_path):
    for seed in range(16):
        write_scene(tmp_path / "d", f"t{seed}", seed, shape=(1500, 1500))
    store = "s3://geosemi/stores/killed"
    with started(tmp_path / "log", GEOSEMI, "ingest", tmp_path / "d", store) as process:
        done = wait_until(lambda: uris.list_files(f"{store}/tiles"), process, pause=0.02)
    assert not uris.find_file(f"{store}/manifest.json")
    assert "tiles are there already" in run(GEOSEMI, "ingest", tmp_path / "d", store).stdout
    assert done.items() <= uris.list_files(f"{store}/tiles").items()
    assert (
        open_store(store).manifest.fingerprint()
        == ingest_here(tmp_path / "d").manifest.fingerprint()
    )


def test_damage_in_the_middle_of_a_file_stops_the_ingest_with_its_name(cluster, tmp_path):
    image, _ = write_scene(tmp_path / "d", "a", shape=(600, 600))
    path = write_raster(tmp_path / "d/images/a.tif", image, compress="deflate")
    content = path.read_bytes()
    path.write_bytes(content[:200_000] + bytes(50_000) + content[250_000:])
    error = run(GEOSEMI, "ingest", tmp_path / "d", tmp_path / "s", fails=True).stderr
    assert error.startswith(f"geosemi: error: {path} cannot be read")


def test_one_and_two_workers_get_the_same_batches_from_s3_in_a_run_of_any_length(
    cluster, tmp_path, monkeypatch
):
    local = ingest_here(write_dataset(tmp_path / "d", bands=5, dtype="uint16"))
    for path, entry in uris.list_files(local.uri).items():
        uris.copy(entry.uri, f"s3://geosemi/stores/feed/{path}")
    store, config = open_store("s3://geosemi/stores/feed"), FeedConfig(window=32, batch_size=4)
    monkeypatch.setattr("geosemi.feed.blocks._MAX_BLOCK_STEPS", 2)
    monkeypatch.setattr(ray_data, "_BLOCKS_A_DATASET", 3)

    def first_batches(rank, workers):
        feed = ray_data.RayDataFeed(
            WindowSource(store, config, True), workers, readers=2, reader_cpus=0.25
        )
        return list(islice(feed.batches(rank, range(5, 10**15)), 9))

    with ray_session():
        alone, *pair = first_batches(0, 1), first_batches(0, 2), first_batches(1, 2)
        sampler, reader = Sampler(local.manifest, config, True), SampleReader(local, 32)
        for step, whole, first, second in zip(range(5, 14), alone, *pair, strict=True):
            assert whole.step == first.step == second.step == step
            for expected, ours, a, b in zip(
                reader.read(sampler.draw(step)),
                whole.windows,
                first.windows,
                second.windows,
                strict=True,
            ):
                assert ours.dtype == expected.dtype
                assert np.array_equal(ours, expected)
                assert np.array_equal(np.concatenate([a[:2], b[:2], a[2:], b[2:]]), expected)


def test_the_ensemble_is_the_same_on_ray_from_s3_as_in_this_process(cluster, tmp_path):
    torch.manual_seed(0)
    torch.save(timm.create_model("test_vit").state_dict(), tmp_path / "vit.pth")
    settings = {"encoder": "test_vit", "weights": tmp_path / "vit.pth", "trees": 3, "steps": 30}
    settings |= {"width": 8, "batch_size": 4, "probe_weight": 1, "forest_weight": 1, "threads": 1}
    settings |= {"data": "s3://geosemi/stores/ensemble", "method": "ensemble", "workers": 1}
    geosemi.ingest(write_dataset(tmp_path / "d"), settings["data"], engine="local")
    local = geosemi.train("segment", out=tmp_path / "local", engine="local", **settings)
    out = "s3://geosemi/runs/ensemble"
    for path, entry in uris.list_files(local.out).items():  # one loop on Ray is enough
        if path.startswith(("geosemi-run", "checkpoints/supervised")):
            uris.copy(entry.uri, f"{out}/{path}")
    result = geosemi.train("segment", out=out, engine="ray", **settings)
    assert result.metrics["test"]["miou"] > 0.6
    assert len(geosemi.load_model(out).card.ensemble.weights) == 3
    for name in ("model/weights.safetensors", "metrics.json"):
        assert uris.read_bytes(f"{out}/{name}") == uris.read_bytes(f"{local.out}/{name}")


def test_a_submitted_job_with_an_upload_can_start_a_ray_of_its_own(cluster, tmp_path):
    """As the benchmarks do."""
    write_scene(tmp_path / "upload/d", "a")
    job = ("ray", "job", "submit", "--working-dir", tmp_path / "upload", "--")
    run(
        *job, "env", "RAY_ADDRESS=local", GEOSEMI, "ingest", "d", tmp_path / "store", "--engine=ray"
    )
    assert len(open_store(str(tmp_path / "store")).manifest.tiles) == 1


def test_the_doctor_passes_what_works_and_names_what_does_not(cluster):
    result = run(*commands("minifrance")[1], "--data", "s3://geosemi/nothing", fails=True)
    marks = {topic: mark for mark, topic in re.findall(r"(?m)^  (ok|FIX) +(\S+)", result.stdout)}
    marks.pop("space")  # this machine's affair
    assert marks == {"versions": "ok", "devices": "ok", "runs": "ok", "data": "FIX", "MLflow": "ok"}
    assert not [path for path in uris.list_files("s3://geosemi/runs") if ".doctor" in path]


IMPATIENT = """
import geosemi, geosemi.runtime.pending
geosemi.runtime.pending._PATIENCE = 2
geosemi.main()
"""


def test_requests_that_cannot_be_met_are_explained(cluster, tmp_path):
    @ray.remote(num_cpus=0)
    class TrainController:
        def hold_all_cpus(self):
            mark_as_ours()
            ray.get(ray.util.placement_group([{"CPU": ray.cluster_resources()["CPU"]}]).ready())

    with pytest.raises(geosemi.GeosemiError, match="--workers 4096 needs a"):
        geosemi.train("casd_auxiliary", workers=4096, batch_size=4096)
    make_model().save(str(tmp_path / "model"))
    write_scene(tmp_path, "a")
    command = [sys.executable, "-c", IMPATIENT, "predict", tmp_path / "model", tmp_path / "images"]
    command += ["--out", tmp_path / "maps"]
    with ray_session():
        other_run = TrainController.remote()
        ray.get(other_run.hold_all_cpus.remote())
        with started(tmp_path / "log", *command) as process:
            ours = ray.util.placement_group([{"CPU": 1}])  # as Ray Train asks
            wait_until(has_unplaced_requests)
            ray.util.remove_placement_group(ours)
            wait_until(
                lambda: "Waiting for the Ray cluster, where 0 of" in (tmp_path / "log").read_text(),
                process,
            )
            ray.kill(other_run)  # Ray would keep its group for as long as this job lives
            assert process.wait(DEADLINE) == 0
    assert (tmp_path / "maps/a.tif").exists()


def test_only_the_placement_groups_of_our_own_dead_runs_are_removed(cluster):
    @ray.remote(num_cpus=0)
    class TrainController:
        def reserve(self, is_ours):
            if is_ours:
                mark_as_ours()
            return ray.util.placement_group([{"CPU": 0.5}], lifetime="detached")

    with ray_session():
        controllers = [TrainController.remote() for _ in range(2)]
        theirs, ours = ray.get([c.reserve.remote(bool(i)) for i, c in enumerate(controllers)])
        for controller in controllers:
            ray.kill(controller)

        def is_removed(group):
            release_abandoned_groups()
            return ray.util.placement_group_table(group)["state"] == "REMOVED"

        wait_until(lambda: is_removed(ours))
        assert not is_removed(theirs)
        ray.util.remove_placement_group(theirs)


def test_change_is_the_same_on_both_engines(cluster, tmp_path):
    dates = [
        write_raster(tmp_path / f"{number}.tif", np.tile(pixels, (1, 4, 1)))
        for number, pixels in enumerate((change_support.BEFORE, change_support.AFTER))
    ]
    run(GEOSEMI, "change", *dates, "--out", tmp_path / "ray", "--engine=ray", "--workers=2")
    geosemi.change(*dates, out=tmp_path / "local", engine="local")
    ours, theirs = (read_raster(tmp_path / f"{name}/change.tif") for name in ("local", "ray"))
    assert np.array_equal(ours, theirs)
    assert change_support.f1(ours[0] == 2, np.tile(change_support.CHANGED, (4, 1))) > 0.9
