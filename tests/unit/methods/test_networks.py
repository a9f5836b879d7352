"""The backbones against their publications, and what each architecture shares."""

import pytest
import torch
import torchvision
from torch import nn

from geosemi.methods.segmentation.auxiliary.networks import BerundaEarly, BerundaLate, WNet
from geosemi.nets.blocks import fuse_conv_bn
from geosemi.nets.segmenter import NetworkSpec, Segmenter


def convolutions(network):
    return [m for m in network.modules() if isinstance(m, nn.Conv2d | nn.ConvTranspose2d)]


def make(width=4, **spec):
    return Segmenter(NetworkSpec(width=width, bands=3, classes=2, **spec))


@pytest.mark.parametrize(("backbone", "layers", "millions"), [("unet", 23, 31), ("segnet", 26, 29)])
def test_a_full_width_backbone_has_the_published_size(backbone, layers, millions):
    with torch.device("meta"):
        network = make(64, backbone=backbone)
    assert len(convolutions(network)) == layers
    assert round(sum(p.numel() for p in network.parameters()) / 1e6) == millions


def test_segnet_is_vgg16_and_its_mirror_image():
    with torch.device("meta"):
        network, vgg = make(64, backbone="segnet"), torchvision.models.vgg16_bn()
    shapes = [layer.weight.shape for layer in convolutions(vgg)]
    assert [layer.weight.shape for layer in convolutions(network.encoder)] == shapes
    mirrored = [layer.weight.transpose(0, 1).shape for layer in convolutions(network.decoder)]
    assert mirrored == shapes[:0:-1]


@pytest.mark.parametrize(
    ("architecture", "shared"),
    [
        (BerundaEarly, {"encoder"}),
        (BerundaLate, {"encoder", "decoder"}),
        (WNet, {"encoder", "decoder", "head"}),
    ],
)
def test_the_second_task_trains_the_layers_that_the_paper_shares(architecture, shared):
    network, image = architecture(make(), 5, nn.Identity()).eval(), torch.randn(3, 3, 37, 37)
    logits, second = network(image, slice(1), slice(1, None))
    torch.testing.assert_close(logits, network.segmenter(image[:1]))
    assert second.shape == (2, 5, 37, 37)
    second.square().sum().backward()
    trained = {
        n.partition(".")[0] for n, p in network.segmenter.named_parameters() if p.grad is not None
    }
    assert trained == shared


def test_wnets_second_network_reads_probabilities():
    network, seen = WNet(make(), 5, nn.Identity()), []
    network.second.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    network(torch.randn(2, 3, 32, 32), slice(1), slice(None))
    torch.testing.assert_close(seen[0].sum(dim=1), torch.ones(2, 32, 32))


@pytest.mark.parametrize("backbone", ["unet", "fpn"])
@pytest.mark.parametrize(
    "encoder",
    [
        "test_resnet",
        "test_efficientnet",
        "test_convnext",
        "test_vit",
        "swin_tiny_patch4_window7_224",
    ],
)
def test_each_kind_of_timm_network_trains_on_one_small_window(backbone, encoder):
    network = make(backbone=backbone, encoder=encoder)
    logits = network(torch.randn(1, 3, 32, 19))
    assert logits.shape == (1, 2, 32, 19)
    logits.sum().backward()
    assert all(p.grad is not None for p in network.parameters() if p.requires_grad)


@pytest.mark.parametrize("backbone", ["fpn-detail", "deeplabv3plus", "upernet", "segformer", "dpt"])
@pytest.mark.parametrize(
    "spec",
    [
        {},
        {"encoder": "test_vit"},
        *({"encoder": "test_resnet", "encoder_stride": n} for n in (8, 32)),
    ],
    ids=str,
)
def test_each_decoder_draws_on_its_own_grid_from_any_encoder(backbone, spec):
    network, image = make(backbone=backbone, **spec), torch.randn(2, 3, 70, 19)
    stride = network.decoder.stride
    features = network.encode(image, None)
    padded = features[-1].shape[-2] * network.encoder.strides[-1]
    assert network.decoder(features).shape[-2] * stride == padded
    (logits := network(image)).sum().backward()
    assert logits.shape == (2, 2, 70, 19)
    assert all(p.grad is not None for p in network.parameters() if p.requires_grad)


def test_the_detail_branch_draws_lines_of_one_pixel_where_the_plain_pyramid_cannot():
    torch.manual_seed(0)
    lines = (torch.rand(8, 1, 32) < 0.3).expand(8, 32, 32)
    image, errors = lines[:, None].expand(8, 3, 32, 32).float(), []
    for backbone in ("fpn-detail", "fpn"):
        network = make(8, backbone=backbone)
        optimiser = torch.optim.Adam(network.parameters(), 0.02)
        for _ in range(40):
            optimiser.zero_grad()
            nn.functional.cross_entropy(logits := network(image), lines.long()).backward()
            optimiser.step()
        errors.append((logits.argmax(dim=1) != lines).float().mean())
    assert errors[0] < 0.01 < 0.08 < errors[1]


@pytest.mark.parametrize("backbone", ["unet", "segnet", "fpn", "fpn-detail"])
def test_folding_the_norms_changes_neither_the_output_nor_the_original(backbone):
    torch.manual_seed(0)
    network = Segmenter(NetworkSpec(backbone=backbone, width=4, bands=3, classes=5)).double()
    image = torch.randn(2, 3, 64, 64, dtype=torch.float64)
    network(3 * image + 1)  # gives it statistics
    folded, expected = fuse_conv_bn(network), network.eval()(image)
    torch.testing.assert_close(folded(image), expected)
    norms = [sum(type(m) is nn.BatchNorm2d for m in n.modules()) for n in (folded, network)]
    assert norms[0] == 0 < norms[1]
