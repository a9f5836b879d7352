"""The Gaussian textures and the chains around them, against dense covariance matrices."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from geosemi.methods.classification.jem.langevin import Langevin
from geosemi.methods.classification.jem.textures import Textures


def fitted(side):
    torch.manual_seed(0)
    noise = torch.randn(1000, 2, side, side)
    images = 0.1 * (noise + noise.roll(1, 3) + 0.5 * noise.flip(1)) + 0.2 * noise[..., :1, :1]
    (textures := Textures(2, side)).fit(images)
    return textures, images[:3]


def dense(textures, index, side):
    """The mean and covariance of one texture, built as `draw` colours white noise."""
    white = np.eye(2 * side**2).reshape(-1, 2, side, side)
    amplitude = textures.amplitude[index].clamp(min=2e-3).numpy()
    along = np.fft.irfft2(np.fft.rfft2(white) * amplitude, (side, side))
    root = np.einsum("cd,ndyx->ncyx", textures.basis[index].numpy(), along).reshape(len(white), -1)
    return textures.colour[index].numpy().repeat(side**2), root.T @ root


@pytest.mark.parametrize("side", [4, 5])
def test_the_density_is_scipys_for_the_mixture(side):
    textures, images = fitted(side)
    joint = [
        np.log(share / 1000)
        + stats.multivariate_normal(*dense(textures, index, side)).logpdf(images.flatten(1))
        for index, share in enumerate(textures.shares.tolist())
        if share
    ]
    expected = special.logsumexp(joint, axis=0)
    assert textures.log_density(images).numpy() == pytest.approx(expected, abs=1e-3)


def test_the_conditional_mean_is_the_regression_on_the_known_pixels():
    textures, images = fitted(5)
    gaussians, missing = textures.likeliest(images), torch.rand(3, 1, 5, 5) < 0.3
    missing[2] = False
    filled = gaussians.conditional_mean(images.masked_fill(missing, 0), missing.float())
    for ours, image, hidden, colour in zip(filled, images, missing, gaussians.mean, strict=True):
        index = (textures.colour == colour.flatten()).all(dim=1).nonzero().item()
        mean, covariance = dense(textures, index, 5)
        x, m = image.flatten().double().numpy(), hidden.expand(2, 5, 5).flatten().numpy()
        gain = covariance[m][:, ~m] @ np.linalg.inv(covariance[~m][:, ~m])
        x[m] = mean[m] + gain @ (x[~m] - mean[~m])
        assert ours.flatten().numpy() == pytest.approx(x, abs=1e-4)


def test_preconditioned_chains_forget_their_start_and_sample_the_tilted_gaussian():
    """A linear log density g.x moves the mean by C g, and leaves the covariance C."""
    textures, images = fitted(4)
    start, slope = images[:1].expand(20_000, -1, -1, -1), 0.3 * torch.randn(2, 4, 4)
    base = textures.likeliest(start)
    sampler = Langevin(form="preconditioned", steps=40, step_size=0.2, noise=0.6, decay=0)
    samples = sampler.run(lambda x: (x * slope).sum(), start, base=base).flatten(1).numpy()

    index = (textures.colour == base.mean[0].flatten()).all(dim=1).nonzero().item()
    mean, covariance = dense(textures, index, 4)
    shift = covariance @ slope.flatten().numpy()
    assert np.abs(shift).max() > 0.015
    assert samples.mean(axis=0) == pytest.approx(mean + shift, abs=0.007)
    assert np.cov(samples.T) == pytest.approx(covariance, abs=0.005)


def test_however_steep_the_density_a_chain_stays_near_its_texture():
    textures, images = fitted(4)
    start = images.repeat(100, 1, 1, 1)
    sampler = Langevin(form="preconditioned", steps=40, step_size=20, noise=0.25, decay=0)
    samples = sampler.run(lambda x: -1e4 * x.square().sum(), start, base=textures.likeliest(start))
    assert samples.std() < start.std()
