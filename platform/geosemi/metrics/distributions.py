"""How far apart two samples are: of scores (AUROC, KL), or of features (FID, KID)."""

import numpy as np

from geosemi.metrics.classification import Floats

_BINS = 50
_NEIGHBOUR = 5
_BLOCK_ROWS = 1024


def auroc(familiar: Floats, other: Floats) -> float:
    """Return the chance that a familiar patch scores higher than one of the others.

    Ties count half.
    """
    from sklearn.metrics import roc_auc_score

    is_familiar = np.arange(len(familiar) + len(other)) < len(familiar)
    return float(roc_auc_score(is_familiar, np.concatenate([familiar, other])))


def kl_divergence(other: Floats, reference: Floats) -> float:
    """KL(other || reference) in nats, over bins that each hold an equal share of the reference.

    Such bins are never empty, so no smoothing constant decides the value. It is at most ln 50.
    """
    edges = np.unique(np.quantile(reference, np.arange(1, _BINS) / _BINS, method="lower"))
    edges = edges[edges < reference.max()]
    p, q = (
        np.bincount(np.searchsorted(edges, scores), minlength=len(edges) + 1) / len(scores)
        for scores in (other, reference)
    )
    return float(p[p > 0] @ np.log(p[p > 0] / q[p > 0]))


def mahalanobis(points: Floats, familiar: Floats) -> Floats:
    """Return each row's distance from the mean of `familiar`, in its standard deviations."""
    offsets = points - familiar.mean(axis=0)
    covariance = np.cov(familiar, rowvar=False, bias=True) + 1e-8 * np.eye(points.shape[1])
    return np.asarray(np.sqrt((offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1)))


def neighbour_similarity(features: Floats, familiar: Floats) -> Floats:
    """Return the cosine between each row and its fifth nearest in `familiar` (after Sun et al.,
    2022).

    If they are one array, a row is not its own neighbour.
    """
    from sklearn.neighbors import NearestNeighbors

    rank = min(_NEIGHBOUR + (features is familiar), len(familiar))
    distances, _ = NearestNeighbors(metric="cosine").fit(familiar).kneighbors(features, rank)
    return np.asarray(1 - distances[:, -1])


def frechet_distance(first: Floats, second: Floats) -> float:
    """Return the Fréchet distance of Gaussians fitted to features (N, D) (Heusel et al., 2017)."""
    means = [x.mean(axis=0, dtype=float) for x in (first, second)]
    # Each covariance is R'R, and the trace of their product's root is a sum of singular values.
    a, b = (
        np.asarray(np.linalg.qr((x - mean) / np.sqrt(len(x) - 1), mode="r"))
        for x, mean in zip((first, second), means, strict=True)
    )
    shared = np.linalg.svd(a @ b.T, compute_uv=False).sum()
    spreads = np.square(a).sum() + np.square(b).sum() - 2 * shared
    return float(np.square(means[0] - means[1]).sum() + spreads)


def kernel_distance(first: Floats, second: Floats) -> float:
    """Return the unbiased squared MMD with the cubic kernel (Binkowski et al., 2018)."""

    def mean_kernel(x: Floats, y: Floats) -> float:
        blocks = np.array_split(x.astype(float), -(-len(x) // _BLOCK_ROWS))
        total = sum(((block @ y.T / x.shape[1] + 1) ** 3).sum() for block in blocks)
        if x is y:
            total -= ((np.square(x, dtype=float).sum(axis=1) / x.shape[1] + 1) ** 3).sum()
        return float(total / (len(x) * (len(y) - (x is y))))

    second = second.view()  # its own object, even if it is `first`
    return mean_kernel(first, first) + mean_kernel(second, second) - 2 * mean_kernel(first, second)
