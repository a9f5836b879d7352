from dataclasses import replace

import pytest
import yaml

from datasets_ingest.errors import GeosemiError
from geosemi.methods.registry import CLASSIFIERS, SEGMENTERS
from geosemi.methods.segmentation.auxiliary.tasks import TASKS
from geosemi.nets.hub_encoders import DEFAULT_ENCODER
from geosemi.recipes import RECIPES, find_recipe
from geosemi.recipes.recipe import given_settings
from geosemi.runtime.resources import Capacity, NodeGroup
from geosemi.settings import RENAMED, ComputeConfig, DeviceConfig


def configure(file=None, recipe="minifrance_semisup", **flags):
    return RECIPES[recipe].configure(given_settings(file, {"data": "d"} | flags), "cpu")


def test_the_paper_profile_is_the_papers_setting():
    config = configure(profile="paper").flat()
    assert config["steps"] * config["batch_size"] == 450 * 5000
    expected = {"method": "berunda-late", "window": 512, "width": 64, "learning_rate": 1e-4}
    expected |= {"schedule": "constant", "lambda": 5, "clusters": 10, "lambda_scale": "paper"}
    assert {key: config[key] for key in expected} == expected


def test_flags_override_the_file_which_overrides_the_recipe(tmp_path):
    (tmp_path / "c.yaml").write_text("steps: 7\nlambda: 2\nlearning-rate: 1e-3\naugment: no\n")
    config = configure(tmp_path / "c.yaml", lambda_=3)
    assert (
        config.loop.steps,
        config.method_config.lambda_,
        config.method_config.learning_rate,
    ) == (7, 3, 1e-3)
    assert (config.feed.augment, config.method_config.width) == (False, 32)


@pytest.mark.parametrize("recipe", ["minifrance_semisup", "casd_auxiliary", "segment"])
@pytest.mark.parametrize("profile", ["paper", "cpu"])
@pytest.mark.parametrize(
    "flags",
    [
        *({"method": method} for method in SEGMENTERS if method != "distill"),
        {"method": "distill", "teacher": "s3://bucket/run"},
        *(
            {"method": method, "auxiliary": task}
            for method in ("berunda-early", "consistency")
            for task in TASKS
        ),
        {"encoder": "resnet18", "weights": "w.pth", "oracle": True, "tta": True},
        {"encoder": "resnet18", "pretrained": False},
    ],
    ids=str,
)
def test_a_saved_config_gives_the_same_config(tmp_path, recipe, profile, flags):
    saved = configure(recipe=recipe, profile=profile, workers=2, **flags).flat()
    assert saved.items() >= flags.items() - {("weights", "w.pth")}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(saved))
    assert configure(tmp_path / "c.yaml", recipe).flat() == saved


def test_casd_has_the_papers_setting():
    config = configure(recipe="casd_auxiliary", profile="paper").flat()
    assert config["steps"] * config["batch_size"] == 50 * 5000
    expected = {"method": "berunda-late", "auxiliary": "kmeans", "arch": "unet", "width": 64}
    expected |= {"window": 320, "overlap": 0.75, "learning_rate": 1e-4, "schedule": "constant"}
    assert {key: config[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("recipe", "lambdas"),
    [("casd_auxiliary", [0.5, 5, 1, 1, 5, 0.5]), ("minifrance_semisup", [2, 2, 5, 5, 5, 0.5])],
)
def test_a_task_brings_the_papers_lambda_unless_one_is_given(recipe, lambdas):
    for task, expected in zip(TASKS, lambdas, strict=True):
        flags = {"recipe": recipe, "profile": "paper", "auxiliary": task}
        assert configure(**flags).method_config.lambda_ == expected
        assert configure(**flags, lambda_=7).method_config.lambda_ == 7


def test_segments_average_spans_at_most_a_tenth_of_a_run():
    decays = [
        configure(recipe="segment", steps=steps).method_config.ema for steps in (1, 100, 1200)
    ]
    assert decays == [0.5, 0.9, 0.99]


@pytest.mark.parametrize(
    ("recipe", "flags", "method"),
    [
        ("segment", {}, "ensemble"),
        ("segment", {"width": 16, "learning_rate": 1e-3}, "ensemble"),
        ("segment", {"encoder": DEFAULT_ENCODER}, "ensemble"),
        ("segment", {"weights": "dinov2.safetensors"}, "ensemble"),
        ("segment", {"pretrained": False}, "ensemble"),
        ("segment", {"auxiliary": "kmeans", "lambda": 0.5}, "consistency"),
        ("segment", {"teacher": "run"}, "distill"),
        ("classify", {}, "propagate"),
        ("classify", {"pretrained": False}, "fixmatch"),
        ("classify", {"learning_rate": 1e-3}, "fixmatch"),
    ],
    ids=str,
)
def test_the_default_method_yields_to_a_setting_that_it_lacks(recipe, flags, method):
    for profile in ("cpu", "gpu"):
        config = configure(recipe=recipe, profile=profile, **flags)
        assert config.method == method
        is_default = method in ("ensemble", "propagate") and "pretrained" not in flags
        assert (config.method_config.encoder == DEFAULT_ENCODER) == is_default


def test_the_default_trains_longer_on_more_labels_unless_told():
    def steps(pixels, **given):
        recipe = replace(find_recipe("segment"), data={"labelled_pixels": pixels})
        return recipe.configure({"data": "d"} | given, "cpu").loop.steps

    assert steps(1e3) < steps(1e6) < steps(1e9) / 4
    assert steps(1e9, steps=50) == 50


def test_consistency_has_no_auxiliary_task_unless_asked():
    assert configure(method="consistency").method_config.auxiliary == "none"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"lamda": 1}, "no setting lamda. Did you mean lambda?"),
        ({"method": "berunda"}, "Did you mean berunda-late?"),
        ({"method": "supervised", "clusters": 4}, "supervised has no setting clusters"),
        ({"method": "supervised", "auxiliary": "l1"}, "or use --method berunda-late or"),
        ({"auxiliary": "none"}, "cannot be none"),
        ({"auxiliary": "k-means"}, "'l1', 'l2', 'kmeans'"),
        ({"method": "wnet", "auxiliary": "jigsaw"}, "sees only class probabilities"),
        ({"auxiliary": "l1", "clusters": 4}, "clusters has no effect: the auxiliary task is l1"),
        ({"method": "consistency", "lambda_": 1}, "the auxiliary task is none"),
        ({"method": "consistency", "ema": 0}, "ema is 0"),
        ({"auxiliary": "inpainting", "hole": 80}, "hole is 80"),
        ({"arch": "segnet", "encoder": "resnet18"}, "pooling indices"),
        ({"weights": "w.pth"}, "weights has no effect: there is no --encoder"),
        ({"encoder": "resnet18", "weights": "w.pth", "pretrained": False}, "--no-pretrained"),
        ({"encoder": "resnet18", "encoder_stride": "12"}, "should be 8, 16 or 32"),
        ({"encoder": ""}, "encoder is ''"),
        ({"accumulate": 9, "workers": 2}, "which is only 8"),
        ({"steps": "0"}, "steps is '0', but it should be greater than 0"),
        ({"steps": ""}, "steps is ''"),
        ({"lambda_": "nan"}, "lambda is 'nan'"),
        ({"profile": "tpu"}, "should be 'paper' or 'cpu'"),
        ({"workers": 2, "engine": "local"}, "Use --workers 1, or --engine ray"),
        ({"batch-size": 2, "batch_size": 4}, "batch-size and batch_size are the same setting"),
        ({"arch": "vit"}, "arch is 'vit'"),
        ({"workers": 3}, "Make --batch-size a multiple of --workers"),
        ({"data": "ftp://host"}, "ftp:// is not supported"),
        ({"data": "s3://key:hunter2@bucket"}, "holds only a bucket and a path"),
    ],
)
def test_mistakes_are_explained(flags, message):
    with pytest.raises(GeosemiError) as raised:
        configure(**flags)
    assert message in str(raised.value)
    assert "hunter2" not in str(raised.value)


def cluster(*nodes, most=None):
    live = [NodeGroup(*node) for node in nodes]
    return Capacity(live, [NodeGroup(*group) for group in most] if most else live)


@pytest.mark.parametrize(
    ("capacity", "workers", "expected"),
    [
        (cluster((1, 0)), None, (1, False, 1)),
        (cluster((2, 0)), None, (1, False, 2)),
        (cluster((2, 0)), 2, (2, False, 1)),
        (cluster((0, 0), (4, 0), (4, 0)), 2, (2, False, 4)),
        (cluster((2, 2)), None, (2, True, 1)),
        (cluster((32, 6)), None, (4, True, 1)),
        (cluster((0, 0), most=[(0, 0, 1), (8, 1, 8)]), 8, (8, True, 1)),
    ],
)
def test_a_plan_leaves_cpus_for_its_readers(capacity, workers, expected):
    plan = capacity.plan_training(ComputeConfig(workers=workers), batch_size=8)
    assert (plan.workers, plan.gpu, plan.threads) == expected
    assert min(plan.worker_cpus, plan.reader_cpus) > 0
    assert plan.workers * (plan.worker_cpus + plan.readers * plan.reader_cpus) <= capacity.cpus


@pytest.mark.parametrize(
    ("capacity", "config", "message"),
    [
        (cluster((2, 0)), {"workers": 4}, "2 CPUs. Use --workers 2"),
        (cluster((2, 0)), {"device": "gpu"}, "0 GPUs. Use --device cpu"),
        (cluster((0, 0), most=[(8, 1, 3)]), {"workers": 4}, "3 GPUs. Use --workers 3"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(capacity, config, message):
    with pytest.raises(GeosemiError, match=message):
        capacity.plan_prediction(DeviceConfig(**config), jobs=9)


@pytest.mark.parametrize(
    ("capacity", "workers", "expected"),
    [
        (cluster((1, 0)), 1, 1),
        (cluster((2, 0)), 1, 2),
        (cluster((2, 0)), 2, 1),
        (cluster((64, 0)), 2, 20),
        (replace(cluster((64, 0)), memory_here=9e9), 1, 4),
        (cluster((4, 4)), 1, 4),
        (cluster((0, 0), most=[(0, 0, 1), (2, 1, 7)]), 2, 3),
    ],
)
def test_trials_at_once_leave_cpus_for_their_readers(capacity, workers, expected):
    config = ComputeConfig(workers=workers)
    assert capacity.trials_at_once(config, None, useful=20) == expected
    plan = capacity.plan_training(config, 8, expected)
    assert min(plan.worker_cpus, plan.reader_cpus) > 0
    assert (
        expected * workers * (plan.worker_cpus + plan.readers * plan.reader_cpus) <= capacity.cpus
    )
    with pytest.raises(GeosemiError, match="--concurrent 99 needs"):
        capacity.trials_at_once(config, 99, useful=20)


@pytest.mark.parametrize("recipe", ["eurosat_jem", "so2sat_jem", "classify"])
@pytest.mark.parametrize("profile", ["paper", "cpu"])
@pytest.mark.parametrize(
    "flags",
    [
        *({"method": method} for method in CLASSIFIERS if method != "propagate"),
        *({"method": method, "encoder": "resnet18"} for method in CLASSIFIERS),
        *({"method": "jem", "sgld": form} for form in ("published", "fast", "coupled")),
    ],
    ids=str,
)
def test_a_saved_classification_config_gives_the_same_config(tmp_path, recipe, profile, flags):
    saved = configure(recipe=recipe, profile=profile, bands=["B08", 4], **flags).flat()
    assert saved.items() >= flags.items() | {("bands", "B08,4")}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(saved))
    assert configure(tmp_path / "c.yaml", recipe).flat() == saved


def test_jem_has_the_published_setting():
    config = configure(recipe="eurosat_jem", profile="paper").flat()
    expected = {"method": "jem", "depth": 28, "width": 160, "norm": False, "batch_size": 64}
    expected |= {"sgld": "published", "sgld_steps": 20, "sgld_step_size": 1, "sgld_noise": 0.01}
    expected |= {"buffer_size": 10_000, "restart_share": 0.05, "input_noise": 0.03}
    expected |= {"learning_rate": 1e-4, "schedule": "drops", "energy_penalty": 0}
    assert {key: config[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("recipe", "earlier", "value"),
    [
        ("segment", "backbone", "unet"),
        ("segment", "fine_tune", "m"),
        ("segment", "strong-shift", 0.1),
        ("segment", "alignment", 0.1),
        ("segment", "uncovered", "background"),
        ("classify", "borrow", "e"),
        ("ucmerced_degan", "generator_rate", 3),
    ],
)
def test_a_config_file_may_have_an_earlier_key_and_a_call_may_not(tmp_path, recipe, earlier, value):
    (file := tmp_path / "c.yaml").write_text(yaml.safe_dump({earlier: value}))
    name = RENAMED[earlier.replace("-", "_")]
    expected = configure(recipe=recipe, **{name: value}).flat()
    assert configure(file, recipe).flat() == expected != configure(recipe=recipe).flat()
    with pytest.raises(GeosemiError, match=f"Use {name}"):
        configure(recipe=recipe, **{earlier: value})
