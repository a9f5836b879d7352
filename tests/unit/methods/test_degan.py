"""DEGAN's shapes, losses and updates, against the paper and independent references."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from skimage.feature import fisher_vector
from sklearn.svm import LinearSVC
from torch import distributed, nn

from geosemi.methods.classification.degan import losses as adversarial
from geosemi.methods.classification.degan.fisher import FisherVectors
from geosemi.methods.classification.degan.fusion import fit_mixture, fit_svm
from geosemi.methods.classification.degan.gan import (
    NOISE,
    Discriminator,
    DiversityNetwork,
    Generator,
)
from geosemi.methods.classification.degan.network import Fused
from geosemi.nets.classifier import ClassifierSpec, FusionSpec, GanSpec, TimmSpec
from patch_support import PatchTraining, store_of, write_patches
from training_support import assert_identical, on_three_workers


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(write_patches(tmp_path_factory.mktemp("degan") / "d"))


def traced(network, kind, example):
    """The output, and the shape of what enters and leaves each layer of that kind."""
    shapes = []
    for layer in network.modules():
        if isinstance(layer, kind):
            layer.register_forward_hook(lambda _, x, y: shapes.append((x[0].shape, y.shape)))
    with torch.no_grad():
        return network.eval()(example), shapes


def test_the_networks_have_the_papers_shapes():
    image, shapes = traced(Generator(3, 256, 512), nn.ConvTranspose2d, torch.randn(2, 100))
    assert (len(shapes), shapes[0][0], shapes[-1][1]) == (6, (2, 512, 4, 4), (2, 3, 256, 256))
    gaussian, shapes = traced(DiversityNetwork(3, 256, 512), nn.Conv2d | nn.Linear, image)
    assert (len(shapes), shapes[5][1], shapes[6]) == (7, (2, 512, 4, 4), ((2, 8192), (2, 200)))
    assert [part.shape for part in gaussian] == [(2, 100)] * 2
    (maps,), shapes = traced(Discriminator(3, 256, 384), nn.Conv2d, image)
    assert (len(shapes), maps.shape) == (10, (2, 384, 6, 6))


@pytest.mark.parametrize("side", [8, 11, 12, 23, 32, 64, 100, 128, 600])
def test_they_take_any_side(side):
    image = Generator(5, side, 8)(torch.randn(2, NOISE))
    assert image.shape == (2, 5, side, side)
    assert DiversityNetwork(5, side, 8)(image)[0].shape == (2, NOISE)
    assert 4 <= Discriminator(5, side, 8)(image)[0].shape[-1] <= 9


def test_the_fused_vector_has_the_papers_four_parts(monkeypatch):
    monkeypatch.setattr("timm.models.vgg.VGG._initialize_weights", lambda _: None)  # seconds
    vgg = TimmSpec(name="vgg16", stride=16, size=224, whole=True)
    gan, fusion = GanSpec(width=384, generator_width=8), FusionSpec(encoder=vgg, gaussians=8)
    network = Fused(ClassifierSpec(encoder=gan, bands=3, side=256, classes=21, fusion=fusion))
    with torch.no_grad():
        levels = network.eval().encode(torch.rand(1, 3, 256, 256))
        parts = network.pool(levels).split([384, 4096, 2 * 8 * 384, 2 * 8 * 512], dim=1)
        whole = network.transfer.encoder.levels.model
        image = torch.rand(1, 3, 224, 224)
        maps, _, scores = network.transfer.encode(image)
        standardised = torch.layer_norm(whole(image), [1000])
        torch.testing.assert_close(scores.flatten(1), standardised, atol=1e-3, rtol=0)
        torch.testing.assert_close(maps, whole.features[:30](image))  # 13 convolutions
    assert levels[2].shape == (1, 512, 14, 14)
    assert [float(part.norm()) for part in parts] == pytest.approx([1] * 4, abs=1e-4)
    assert (network.head.out_features, network.transfer.head.weight.shape) == (22, (21, 1000))


def test_the_costs_equal_their_definitions():
    logits = 3 * torch.randn(7, 5, dtype=torch.float64)
    p = special.softmax(logits.numpy(), axis=1)
    assert adversarial.real_cost(logits).numpy() == pytest.approx(-np.log(p[:, :-1].sum(axis=1)))
    assert adversarial.fake_cost(logits).numpy() == pytest.approx(-np.log(p[:, -1]))
    entropy = stats.entropy(p[:, :-1], axis=1)
    assert adversarial.conditional_entropy(logits).numpy() == pytest.approx(entropy)
    noise, mean, log_deviation = torch.randn(3, 7, NOISE, dtype=torch.float64)
    log_q = stats.norm.logpdf(noise, mean, log_deviation.exp()).sum(axis=1)
    assert adversarial.entropy_bound(noise, mean, log_deviation).numpy() == pytest.approx(-log_q)
    for cost in (adversarial.real_cost, adversarial.fake_cost, adversarial.conditional_entropy):
        assert cost(1e4 * logits.float()).isfinite().all()


@pytest.mark.parametrize(
    ("cost", "quantity"),
    [
        (adversarial.real_cost, lambda p: p[:, :-1].sum(dim=1)),
        (adversarial.fake_cost, lambda p: p[:, -1]),
        (adversarial.conditional_entropy, lambda p: p[:, :-1].amax(dim=1) / (1 - p[:, -1])),
    ],
    ids=["real", "generated", "confidence"],
)
def test_descending_a_cost_raises_its_probability(cost, quantity):
    logits = torch.randn(50, 5, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(cost(logits).sum(), logits)
    assert (quantity((logits - 0.1 * slope).softmax(1)) > quantity(logits.softmax(1))).all()


def test_feature_matching_has_the_value_and_gradient_of_the_squared_gap():
    real, fake = torch.randn(6, 4), torch.randn(6, 4, requires_grad=True)
    gap = fake.mean(dim=0) - real.mean(dim=0)
    ours, theirs = adversarial.feature_matching(fake, gap.detach()).mean(), gap.square().sum()
    torch.testing.assert_close(
        *((loss, torch.autograd.grad(loss, fake)) for loss in (ours, theirs))
    )


def test_the_imbalance_is_scipys_divergence_from_the_labels_shares():
    logits, shares = torch.randn(7, 4, dtype=torch.float64), np.array([0.7, 0.3, 0])
    expected = stats.entropy(shares, special.softmax(logits[:, :-1].numpy(), axis=1).mean(axis=0))
    assert adversarial.class_imbalance(logits, torch.tensor(shares)) == pytest.approx(expected)


@pytest.mark.parametrize("upsampling", ["resize", "transposed"])
def test_only_resizing_turns_flat_maps_into_a_patch_without_checkerboard_or_frame(upsampling):
    layers = Generator(3, 32, 8, upsampling).layers.eval()
    for weight in layers.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    image = layers(torch.ones(1, 8, 4, 4))
    assert (image.std(dim=(2, 3)).max() < 1e-5) == (upsampling == "resize")


def test_beside_feature_matching_the_entropy_bound_revives_a_collapsed_generator(store):
    def directions(**flags):
        training = PatchTraining("degan", store, 40, batch_size=16, ema=0, **flags)
        generator = training.method.student.generator
        generator.expand.weight.data[:, 1:] = 0  # its images lie on a line
        for batch in training.batches():
            training.method.step(batch)
        images = generator(torch.randn(256, NOISE)).detach().flatten(1)
        variances = torch.linalg.svdvals(images - images.mean(dim=0)).square()
        return variances.sum().square() / variances.square().sum()

    on, off = directions(diversity_weight=0.3), directions(diversity_weight=0)
    assert on > 1.4 * off


@pytest.mark.parametrize(("matching", "low", "high"), [("mean", 0.2, 5), ("sum", 0, 0.2)])
def test_the_two_terms_of_the_generator_have_comparable_gradients(store, matching, low, high):
    def gradient(weight):
        flags = {"feature_matching": matching, "diversity_weight": weight, "precision": "float32"}
        method = (training := PatchTraining("degan", store, **flags)).method
        batch = next(training.batches())
        for _ in range(10):
            method.train_discriminator([batch], 1e-2)
        method.train_generator([batch], 0.0)
        return torch.cat([p.grad.flatten() for p in method.student.generator.parameters()])

    alone = gradient(1e-12)
    ratio = (
        gradient(PatchTraining("degan", store).config.flat()["diversity_weight"]) - alone
    ).norm() / alone.norm()
    assert low < ratio < high


def test_the_entropy_and_the_balance_rise_over_the_ramp(store):
    flags = {"entropy_ramp": 0.5, "entropy_weight": 2, "balance_weight": 3, "adversarial_weight": 0}
    training = PatchTraining("degan", store, steps=8, **flags)
    for batch, ramp in zip(training.batches(), [0.25, 0.5, 0.75, 1, 1], strict=False):
        terms = training.method.train_discriminator([batch], 0.0)
        weighted = 2 * terms["conditional_entropy"] + 3 * terms["class_imbalance"]
        torch.testing.assert_close(terms["total"], terms["cross_entropy"] + ramp * weighted)


def test_each_network_is_fixed_in_the_others_turn_and_the_generator_closes_the_gap(store):
    training = PatchTraining("degan", store, diversity_weight=0, precision="float32")
    method, passes = training.method, [next(training.batches())]

    def copied(network):
        return {name: tensor.clone() for name, tensor in network.state_dict().items()}

    generator = [weight.clone() for weight in method.generator.parameters()]
    discriminator_terms = [method.train_discriminator(passes, 1e-2) for _ in range(40)]
    assert_identical(list(method.generator.parameters()), generator)
    assert all(
        discriminator_terms[-1][k] < discriminator_terms[0][k] / 2
        for k in ("cross_entropy", "fake")
    )
    assert all(
        discriminator_terms[-1][k] < discriminator_terms[0][k]
        for k in ("real", "conditional_entropy")
    )

    discriminator = copied(method.discriminator)
    gaps = [method.train_generator(passes, 1e-2)["feature_matching"] for _ in range(60)]
    assert_identical(copied(method.discriminator), discriminator)
    assert min(gaps[-5:]) < gaps[0] / 2


def _generator_gradients(store, accumulate=1):
    """Of one step on fixed noise, with batch statistics that do not depend on the batch."""
    training = PatchTraining("degan", store, batch_size=12, precision="float32")
    method, backend = training.method, training.backend
    method.network.eval()
    noise = torch.randn(12, NOISE, generator=torch.Generator().manual_seed(0))
    noises = list(noise.chunk(backend.workers)[backend.rank].chunk(accumulate))
    method.draw_noise = lambda count: noises.pop(0)
    terms = method.train_generator(next(training.batches()).split(accumulate), 0.0)
    return terms["feature_matching"], [weight.grad for weight in method.generator.parameters()]


def _as_one_of_three(store, folder):
    assert distributed.get_world_size() == 3
    return _generator_gradients(store, accumulate=2)


@pytest.mark.slow
def test_workers_and_passes_match_the_features_of_the_whole_batch(store, tmp_path):
    alone = _generator_gradients(store)
    assert alone[0] > 0
    for shared in on_three_workers(_as_one_of_three, store, tmp_path):
        torch.testing.assert_close(shared, alone, rtol=1e-3, atol=1e-6)


def test_the_baseline_reads_no_unlabelled_patch_and_has_no_diversity_network(store):
    training = PatchTraining("degan", store, use_unlabelled=False, diversity_weight=0)
    batch = next(training.batches())
    assert len(batch.image) == batch.labelled
    terms = {"total", "cross_entropy", "real", "fake", "feature_matching"}
    assert training.method.step(batch).keys() == terms
    assert training.method.generator.diversity is None


def test_diversity_is_nil_for_equal_samples_and_one_for_samples_like_the_patches(store):
    method = PatchTraining("degan", store).method
    method.samples = lambda: method.context.data.examples()
    assert method.before_validation()["diversity/spread"] == pytest.approx(1)
    method.samples = lambda: torch.zeros(9, 3, 16, 16)
    assert method.before_validation()["diversity/spread"] == 0


def test_fisher_vectors_are_scikit_images_without_weights_and_with_the_variances_sign():
    random = np.random.default_rng(0)
    maps = random.normal(size=(5, 12, 6, 6)) + 3 * random.integers(3, size=(5, 1, 6, 6))
    cells = maps.transpose(0, 2, 3, 1).reshape(5, 36, 12)
    mixture = fit_mixture(coder := FisherVectors(8, 12).double(), cells.reshape(-1, 12), seed=0)
    for ours, descriptors in zip(coder(torch.from_numpy(maps)), cells, strict=True):
        means, variances = np.split(fisher_vector(descriptors, mixture, improved=True)[8:], 2)
        theirs = np.concatenate([means, -variances])
        assert ours.numpy() == pytest.approx(theirs / np.linalg.norm(theirs), abs=1e-6)


def test_dead_channels_and_fewer_cells_than_gaussians_give_finite_vectors():
    fit_mixture(coder := FisherVectors(8, 4), np.zeros((3, 4), np.float32), seed=0)
    assert coder(torch.rand(2, 4, 3, 3)).norm(dim=1).tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("classes", [2, 4])
def test_the_svms_layer_predicts_as_scikit_learn(classes):
    features, others = np.random.default_rng(0).normal(size=(2, 40, 9)).astype("float32")
    fit_svm(layer := nn.Linear(9, classes), features, labels := np.arange(40) % classes, 1, seed=0)
    svm = LinearSVC(random_state=0).fit(features, labels)
    assert layer(torch.from_numpy(others)).argmax(dim=1).tolist() == svm.predict(others).tolist()
