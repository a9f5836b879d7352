"""Pseudo-labels, strong views, and what the student is asked to learn from them."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from datasets_ingest.schema.legend import NODATA, UNLABELLED, infer_legend
from geosemi.figures.charts import draw_curves
from geosemi.methods.augment import complementary_dropout, cutmix, shift_colours
from geosemi.methods.pseudo_labels import PseudoLabeller
from support import ingest_here, write_dataset
from training_support import Training


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return ingest_here(write_dataset(tmp_path_factory.mktemp("consistency") / "d"))


def test_pseudo_labels_equal_a_naive_loop():
    torch.manual_seed(0)
    shares, labeller = np.array([0.6, 0.3, 0.1]), PseudoLabeller([60, 30, 10], 0.9, 0.5)
    probability, chosen, confidence, given, kept = np.zeros((5, 3))
    for step in range(4):
        logits, valid = 2 * torch.randn(2, 3, 5, 6), torch.rand(2, 5, 6) > 0.2
        ours, sums = labeller(logits, valid), np.zeros((3, 3))
        assert (ours[~valid] == UNLABELLED).all()
        for b, i, j in valid.nonzero():
            raw = logits[b, :, i, j].softmax(0).numpy()
            aligned = raw * np.sqrt(shares * probability.sum() / probability) if step else raw
            k, sure = aligned.argmax(), aligned.max() / aligned.sum()
            keep = not step or sure >= min(0.95, 0.9 * confidence[k] / chosen[k])
            assert ours[b, i, j] == (k if keep else UNLABELLED)
            sums[0] += raw
            sums[1:, k] += 1, sure
            given[k], kept[k] = given[k] + 1, kept[k] + keep
        labeller.end_step(lambda sums: sums)
        probability, chosen, confidence = (
            0.98 * np.array([probability, chosen, confidence]) + 0.02 * sums
        )
    legend = infer_legend("masks", (1, 2, 3), ())
    assert list(labeller.pop_kept_fractions(legend).values()) == pytest.approx(kept / given)
    assert 0 < kept.sum() < given.sum()
    assert labeller.pop_kept_fractions(legend) == {}


def test_a_rare_class_that_the_teacher_is_never_sure_of_is_kept():
    labeller = PseudoLabeller([99, 1, 0], 0.9, 0)
    pixels = torch.tensor([[0.99, 0.005, 0.005]] * 98 + [[0.7, 0.2, 0.1], [0.4, 0.55, 0.05]])
    for _ in range(3):
        labels = labeller(pixels.log().T.reshape(1, 3, 1, 100), torch.ones(1, 1, 100, dtype=bool))
        labeller.end_step(lambda sums: sums)
    assert labels[0, 0, -3:].tolist() == [0, UNLABELLED, 1]


def test_cutmix_moves_labels_with_their_pixels():
    torch.manual_seed(0)
    target = torch.arange(200, dtype=torch.uint8).view(-1, 1, 1).expand(200, 33, 33)
    image, mixed = cutmix(target[:, None].float(), target, 0.3)
    assert image[:, 0].equal(mixed.float())
    assert (mixed != target).any(dim=(1, 2)).float().mean().item() == pytest.approx(0.3, abs=0.1)


def test_a_colour_shift_leaves_nodata_alone():
    valid = torch.rand(9, 8, 8) > 0.5
    shifted = shift_colours(torch.zeros(9, 13, 8, 8), valid, 0.5, 1)
    assert (shifted != 0).equal(valid[:, None].expand_as(shifted))


def test_two_views_get_complementary_channels():
    torch.manual_seed(0)
    before, first, second, after = complementary_dropout(2, 40)(torch.ones(85, 16, 1, 1)).split(
        [2, 40, 40, 3]
    )
    assert (torch.cat([before, after]) == 1).all()
    assert (first + second == 2).all()
    assert first.unique().tolist() == [0, 1, 2]


@pytest.mark.parametrize("views", [1, 2])
@pytest.mark.parametrize(("backbone", "stride"), [("unet", 1), ("fpn", 4)])
def test_the_loss_equals_a_naive_loop_over_the_strong_views(store, views, backbone, stride):
    """The teacher reads the class off the pixel, so every view tells what its labels must be."""
    options = {"views": views, "arch": backbone, "colour_jitter": 0, "consistency_weight": 3}
    training = Training("consistency", store, precision="float32", burn_in=0, **options)
    method, batch, calls = training.method, next(training.batches()), []
    classes = torch.randint(3, (12, 1, 1)).expand(12, 32, 32).clone()
    classes[:, :16, 8:] = 2  # no turn leaves this in place
    target = batch.target.clone()
    target[6] = NODATA
    image = (classes + 1.0).masked_fill(target == NODATA, 0).unsqueeze(1).repeat(1, 3, 1, 1)
    method.predictor.register_forward_hook(
        lambda _, inputs, __: (
            -(inputs[0][:, :1, ::stride, ::stride] - torch.arange(1, 4).view(3, 1, 1)).abs()
        )
    )
    method.student.register_forward_hook(
        lambda _, inputs, logits: calls.append((inputs[0], logits))
    )
    terms = method.step(replace(batch, image=image, target=target))

    ((shown, logits),) = calls
    assert len(shown) == 6 + 6 * views
    assert not shown[6:12].equal(image[6:])
    centres, total = shown[6:, 0, stride // 2 :: stride, stride // 2 :: stride].long(), 0
    log_probabilities = logits[6:].log_softmax(dim=1).tolist()
    for b, i, j in centres.nonzero().tolist():
        total -= log_probabilities[b][centres[b, i, j] - 1][i][j] * stride**2
    assert terms["consistency"].item() == pytest.approx(total / (views * 5 * 32 * 32), rel=1e-4)
    torch.testing.assert_close(terms["total"], terms["cross_entropy"] + 3 * terms["consistency"])


@pytest.mark.renders
def test_the_kept_share_of_each_class_is_logged_after_the_burn_in(store, tmp_path):
    history = (
        Training("consistency", store, steps=40, every=10, burn_in=0.5).run(tmp_path).loop.history
    )
    kept = [{k: v for k, v in row.values.items() if k.startswith("pseudo")} for row in history]
    assert kept[:2] == [{}, {}]
    assert list(kept[-1]) == [f"pseudo_labels_kept/0{value}_class_{value}" for value in (1, 2, 3)]
    assert all(0 < share <= 1 for share in kept[-1].values())
    assert draw_curves(history) != draw_curves(history[:2])


@pytest.mark.parametrize("method", ["berunda-late", "consistency"])
@pytest.mark.parametrize("task", ["jigsaw", "inpainting"])
def test_an_altered_image_never_meets_a_mask(store, method, task):
    training, calls = Training(method, store, auxiliary=task), []
    training.method.network.register_forward_pre_hook(lambda _, inputs: calls.append(inputs))
    batch = next(training.batches())
    training.method.step(replace(batch, step=5))
    ((image, segmented, tasked, *_),) = calls
    assert image[segmented][:6].equal(batch.image[:6])
    assert not set(range(len(image))[segmented]) & set(range(len(image))[tasked])
    assert len(image[tasked]) == 12
    assert not image[tasked][:6].equal(batch.image[:6])
