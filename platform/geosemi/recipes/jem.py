"""JEM and its rivals on EuroSAT and So2Sat (Castillo-Navarro et al., 2022)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from datasets_ingest.sources.synthetic import generate_patches
from geosemi.feed.patches import PatchFeedConfig
from geosemi.inference.classification.predictor import ScoringConfig
from geosemi.methods.classification.jem.method import JemConfig
from geosemi.nets.hub_encoders import DEFAULT_ENCODER
from geosemi.recipes.config import ClassificationRun, Config, Selection
from geosemi.recipes.recipe import CLASSIFICATION, Recipe
from geosemi.training.loop import LoopConfig

_BATCH, _EPOCHS = 64, 200
_SO2SAT_PATCHES = 352_366  # in training.h5
_SGLD: dict[str, dict[str, Any]] = {
    "published": {},
    "fast": {
        "chain_share": 0.25,
        "sgld_steps": 5,
        "sgld_noise": 0.005,
        "input_noise": 0.01,
        "energy_penalty": 0.1,
    },
    "preconditioned": {
        "chain_share": 0.25,
        "sgld_steps": 5,
        "sgld_step_size": 20,
        "input_noise": 0.004,
        "energy_penalty": 0.1,
    },
    "coupled": {"sgld_step_size": 1e-3},
}
_FIXMATCH = {
    "norm": True,
    "schedule": "cosine",
    "learning_rate": 1e-3,
    "weight_decay": 0.05,
    "ema": 0.999,
}
_PSEUDO_LABELLING = ("fixmatch", "mixmatch", "self-training", "co-training")
_CPU_FIXMATCH = {
    "unlabelled_ratio": 3,
    "adaptive": True,
    "threshold": 1,
    "distribution_alignment": 1,
}
_CPU_JEM = {"norm": False, "learning_rate": 2e-3}
_CPU_METHODS: dict[str, dict[str, Any]] = {
    "supervised": {"steps": 5000},
    "berunda": {"steps": 3000},
    "vae": {"steps": 2000, "learning_rate": 1e-3, "distortion": 0},
    "fixmatch": {"steps": 6000, **_CPU_FIXMATCH},
    "jem": {"steps": 6000, **_CPU_JEM},
    "jem-fixmatch": {"steps": 3000, **_CPU_JEM, **_CPU_FIXMATCH},
    "mixmatch": {"steps": 4000},
    "self-training": {"steps": 5000},
    "co-training": {"steps": 3000},
}
# --detail makes the energy steep in faint textures, so steps and noise have to be as faint.
_SGLD_WITH_DETAIL = {"sgld_step_size": 0.1, "sgld_noise": 0.002, "input_noise": 0.004}
_TWO_ENCODERS = ("svm-co-training", "ssga-e")
_FROZEN = {"val_every": 1_000_000, "checkpoint_every": 200, "max_rollbacks": 0}
_PROPAGATE_ON_DINOV2 = {"std_pooling": True, "reach": 0.95, "head_penalty": 0.25, "head_refits": 2}
# DEGAN has networks of its own, and so the same settings in every recipe.
_DEGAN = {
    "calibrate": True,
    "rotations": True,
    "upsampling": "resize",
    "feature_matching": "mean",
    "diversity_weight": 0.001,
    "norm_momentum": 0.5,
    "entropy_ramp": 0.5,
    "encoder_stride": 16,
    "encoder_size": 224,
    "encoder_dropout": 0.5,
}
_DEGAN_PROFILES: dict[str, dict[str, Any]] = {
    "paper": {
        "width": 384,
        "learning_rate": 6e-4,
        "schedule": "constant",
        "weight_decay": 0,
        "ema": 0,
        "distortion": 0,
        "encoder_batch_size": 50,
    },
    "cpu": {
        "steps": 2800,
        "width": 96,
        "generator_width": 64,
        "learning_rate": 4e-3,
        "generator_lr_mult": 1,
        "adversarial_weight": 0.2,
        "entropy_weight": 0.3,
        "balance_weight": 0.3,
        "encoder_size": 128,
        "encoder_steps": 200,
        "discriminator_weight": 0.25,
        "val_every": 400,
        "checkpoint_every": 400,
    },
}


def _paper(training_patches: int) -> ClassificationRun:
    epoch = training_patches // _BATCH  # until the data is known
    return Config(
        Selection(profile="paper", method="jem"),
        JemConfig(
            depth=28, width=160, norm=False, schedule="drops", shift=0.0625, noisy_classifier=True
        ),
        PatchFeedConfig(bands="rgb", batch_size=_BATCH),
        LoopConfig(
            steps=_EPOCHS * epoch,
            log_every=50,
            val_every=epoch,
            checkpoint_every=min(epoch, 1000),
            max_rollbacks=5,
        ),
        ScoringConfig(tta=False),
    )


CPU = Config(
    Selection(profile="cpu", method="jem"),
    JemConfig(
        depth=10,
        width=32,
        grid=16,
        detail=50,
        distortion=0.1,
        learning_rate=3e-3,
        schedule="cosine",
        weight_decay=0.05,
        ema=0.99,
        sgld="preconditioned",
        buffer_size=1000,
    ),
    PatchFeedConfig(bands="rgb", batch_size=32),
    LoopConfig(log_every=50, val_every=250, checkpoint_every=250, patience=20, max_rollbacks=3),
    ScoringConfig(tta=False),
)


def method_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    method, defaults = settings["method"], dict(_SGLD[settings.get("sgld", "published")])
    if method == "propagate" or method.startswith(("svm", "ssga")):
        cpu = {"steps": 1000, "encoder_size": 128} if settings["profile"] == "cpu" else {}
        if settings.get("encoder") == DEFAULT_ENCODER:  # 128 gives it 8 x 8 tokens
            size = 128 if settings.get("patch_side", 0) <= 96 else 192
            return _FROZEN | cpu | _PROPAGATE_ON_DINOV2 | {"encoder_size": size if cpu else 256}
        return _FROZEN | cpu | ({"encoder": "resnet50"} if method in _TWO_ENCODERS else {})
    if method == "degan":
        encoder = {"encoder": "vgg16"} if settings["transfer"] else {}
        return _DEGAN | _DEGAN_PROFILES[settings["profile"]] | encoder
    if settings.get("sgld", "preconditioned") != "preconditioned" and settings.get("detail"):
        defaults |= _SGLD_WITH_DETAIL if settings["sgld"] == "fast" else {"detail": 0}
    if "encoder" in settings and settings.get("pretrained", True):
        defaults["encoder_lr_mult"] = 0.1
    if settings["profile"] == "cpu":
        return defaults | _CPU_METHODS.get(method, _CPU_METHODS["supervised"])
    return defaults | (_FIXMATCH if method in _PSEUDO_LABELLING else {})


def epochs_in_steps(settings: Mapping[str, Any], epochs: int) -> dict[str, Any]:
    """Set a `paper` profile's length from the data's size, with a validation in each epoch."""
    if settings["profile"] != "paper" or "patches" not in settings:
        return {}
    patches = settings["patches"] * (1 - settings["test_share"])
    if settings["data_layout"] == "so2sat":
        patches = min(settings["patches"], _SO2SAT_PATCHES)
    epoch = max(1, round(patches * (1 - settings["val_share"]) / settings["batch_size"]))
    return {"steps": epochs * epoch, "val_every": epoch, "checkpoint_every": min(epoch, 1000)}


def _derived_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Add the paper's protocol to the `paper` profile."""
    protocol = epochs_in_steps(settings, _EPOCHS)
    if settings["profile"] == "paper":
        # So2Sat's validation.h5 is from the test's cities.
        protocol |= {
            "rotations": False,
            "val_from_training": settings.get("data_layout") == "so2sat",
        }
    return protocol | method_defaults(settings)


EUROSAT = Recipe(
    name="eurosat_jem",
    task=CLASSIFICATION,
    profiles={"paper": _paper(19_440), "cpu": CPU},
    derived_defaults=_derived_defaults,
    generate=generate_patches,
    generated_defaults={"steps": 200, "val_every": 100},
    search={
        "sgld_step_size": "0.05:50:log",
        "sgld_noise": "5e-4:0.02:log",
        "sgld_steps": "2:20:log",
        "sgld_refresh": "0.05:0.8:log",
    },
    search_depends_on=("sgld",),
)
SO2SAT = replace(
    EUROSAT, name="so2sat_jem", profiles={"paper": _paper(_SO2SAT_PATCHES), "cpu": CPU}
)
