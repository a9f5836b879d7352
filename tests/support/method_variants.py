"""Every method, and the options that change what it computes."""

from geosemi.methods.registry import CLASSIFIERS, SEGMENTERS
from geosemi.methods.segmentation.auxiliary.tasks import TASKS

_SEGMENT = {"arch": "fpn", "ema": 0.9, "cutmix": 0.5, "accumulate": 2}
_FROZEN = {"encoder": "test_vit", "encoder_zoom": 2}
_ON_FEATURES = {"arch": "fpn", "feature_encoder": "test_vit"}
SEGMENTER_VARIANTS = (
    {name: (name, {}) for name in SEGMENTERS}
    | {f"late-{task}": ("berunda-late", {"auxiliary": task, "arch": "fpn"}) for task in TASKS}
    | {
        "ensemble": ("ensemble", _FROZEN | {"arch": "fpn-detail"}),
        "distill": ("distill", {"arch": "fpn-detail"}),
        "probe": ("probe", _FROZEN),
        "unimatch": (
            "unimatch",
            {"arch": "dpt-plain", "threshold": 0.3, "ema": 0.8, "learning_rate": 3e-3},
        ),
        "late-features": ("berunda-late", _ON_FEATURES | {"auxiliary": "feature-regression"}),
        "early-features": ("berunda-early", _ON_FEATURES | {"auxiliary": "feature-clusters"}),
        "wnet-features": ("wnet", _ON_FEATURES | {"auxiliary": "feature-kmeans"}),
        "early-segnet": (
            "berunda-early",
            {"auxiliary": "jigsaw", "arch": "segnet", "split_norm": True},
        ),
        "wnet-encoder": (
            "wnet",
            {"auxiliary": "inpainting", "encoder": "test_resnet", "arch": "fpn"},
        ),
        "weighted": (
            "supervised",
            _SEGMENT | {"class_weighting": 0.5, "schedule": "poly", "weight_decay": 0.1},
        ),
        "one-view": ("consistency", _SEGMENT | {"auxiliary": "kmeans", "views": 1}),
        "consistency-encoder": (
            "consistency",
            {"auxiliary": "jigsaw", "encoder": "test_efficientnet"},
        ),
    }
)
CLASSIFIER_VARIANTS = {name: (name, {}) for name in CLASSIFIERS} | {
    "published": ("jem", {"sgld": "published", "accumulate": 2, "density_weight": 0.05}),
    "fewer-chains-than-passes": ("jem", {"chain_share": 0.1, "accumulate": 2}),
    "fast": ("jem", {"sgld": "fast", "noisy_classifier": True}),
    "coupled": ("jem", {"sgld": "coupled", "norm": True}),
    "detail": ("jem", {"detail": 2, "distortion": 0.02}),
    "narrow": ("fixmatch", {"width": 4}),
    "fixed-threshold": ("fixmatch", {"adaptive": False, "threshold": 0.3, "accumulate": 2}),
    "encoder": ("berunda", {"encoder": "test_resnet", "pretrained": False}),
    # Mixed labels put a floor under the cross-entropy, and 75 is a weight for long runs.
    "mixmatch": ("mixmatch", {"mixup": 0.1, "consistency_weight": 3}),
    "gan-in-passes": ("degan", {"accumulate": 2, "ema": 0}),
    "co-training": ("co-training", {"threshold": 0.3, "accumulate": 2}),
    "self-training": ("self-training", {"threshold": 0.3}),
}
