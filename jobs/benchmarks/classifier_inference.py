"""Milliseconds to classify a patch with DEGAN and with its rivals: the DEGAN paper's Table 6.

The networks are those of the `paper` profile, and take turns on this machine's GPU or CPUs. Their
weights are random, which does not change the time.
"""

import statistics
import time

from _turns import bare_parser, positive  # isort: skip

import torch

from geosemi.methods.classification.degan.config import DeganConfig
from geosemi.methods.classification.networks import make_classifier
from geosemi.nets.blocks import on_device
from geosemi.nets.classifier import Classifier
from geosemi.recipes import find_recipe
from geosemi.reports.tables import as_markdown

_SIDE, _CLASSES = 256, 21
_ROWS: dict[str, dict[str, object]] = {
    "DEGAN, fused with VGG-16": {"method": "degan"},
    "DEGAN's discriminator": {"method": "degan", "transfer": False, "fisher": False},
    "FixMatch or MixMatch on VGG-16": {"method": "fixmatch", "encoder": "vgg16"},
    "FixMatch or MixMatch on WRN-28-4": {"method": "fixmatch"},
    "Co-training or SSGA-E": {"method": "ssga-e"},
}


def build(settings: dict[str, object]) -> Classifier:
    options = find_recipe("ucmerced_degan").configure(settings, "paper").method_config
    spec = options.network_spec(3, _SIDE, _CLASSES)
    if isinstance(options, DeganConfig):
        spec = spec.model_copy(update={"fusion": options.fusion_spec(_SIDE)})
    return make_classifier(spec).eval()


@torch.no_grad()
def milliseconds(network: Classifier, image: torch.Tensor) -> float:
    started = time.perf_counter()
    network(image).cpu()  # the copy waits for a GPU
    return 1000 * (time.perf_counter() - started) / len(image)


def main() -> None:
    parser = bare_parser(__doc__, rounds=9)
    parser.add_argument("--batch-size", type=positive, default=1)
    arguments = parser.parse_args()
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    networks = {name: on_device(build(row), device) for name, row in _ROWS.items()}
    image = torch.rand(arguments.batch_size, 3, _SIDE, _SIDE, device=device)
    _, *turns = (
        [milliseconds(network, image) for network in networks.values()]
        for _ in range(1 + arguments.rounds)
    )
    medians = [statistics.median(times) for times in zip(*turns, strict=True)]
    rows = [
        [n, f"{ms:.1f}", f"{ms / medians[0]:.2f}"] for n, ms in zip(networks, medians, strict=True)
    ]
    print(as_markdown(["Network", f"ms a patch on {device.type}", "Against the first"], rows))


if __name__ == "__main__":
    main()
