"""The misfit among volumes of one contrast: the b0s, or one shell.

Across its directions a point's signal is smooth, so each volume is predicted by all the
others. The signal is split into a mean, degree 2, degree 4 and the rest. Each of these
bands counts at a point by how little it varies there. That is a Gaussian process whose
spectrum is the point's own: white matter speaks through its rough bands, and a still
edge of grey matter or fluid through all.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.preprocessing.motion.evidence import Evidence, by_block, curvature_of
from dipy_kronsc.preprocessing.motion.head import N_BLOCKS

_FLOOR = 1.0  # of a band's median energy, added so that no point counts without limit
_CLIP = 3.0  # times a volume's typical pull; a spike or a lost slice counts no more
_POINTS_AT_ONCE = 2048  # whose slopes stay in the cache


def compare_monomodal(
    readings: NDArray, points: NDArray, bands: list[NDArray]
) -> tuple[list[Evidence], NDArray]:
    """Return each band's evidence, and each volume's misfit, (n,).

    `readings`, (n, 5, P), are from `Blurred.read` at `points`, (3, P).
    """
    trust, values = readings[:, 0], readings[:, 1]
    counts = np.maximum(trust.sum(axis=0), 1e-6)
    mean = np.einsum("np,np->p", trust, values) / counts
    gains = (trust * values) @ mean / np.maximum(trust @ mean**2, 1e-30)
    gains = np.where(gains > 0.1, gains, 1).astype(np.float32)
    contrast = trust * (values / gains[:, None] - mean)
    bases = [band.astype(np.float32) for band in bands]
    parts = [basis.T @ contrast for basis in bases]
    presence = np.mean(trust**2, axis=0)
    energies = [np.mean(part**2, axis=0) / np.maximum(presence, 1e-3) for part in parts]
    seen = presence >= presence.max() / 2
    faintest = 1e-6 * np.mean(mean**2) + 1e-30
    weights = [1 / (e + _FLOOR * np.median(e[seen]) + faintest) for e in energies]
    pulls = trust * sum(
        b @ (w * p) for b, w, p in zip(bases, weights, parts, strict=True)
    )
    weight = np.average(weights, axis=0, weights=list(map(len, parts))).astype("f4")
    shares = np.maximum(np.sum(trust**2, axis=1), 1e-6)
    misfits = np.sqrt((pulls**2) @ (1 / weight) / shares)
    limits = _CLIP * misfits[:, None]
    kept = (1 - energies[-1] / (energies[0] + faintest)).clip(0) * (len(bands) > 1)

    def vote(at: slice) -> tuple[NDArray, list[NDArray]]:
        own = readings[:, 2:, at] / gains[:, None, None]
        shared = np.einsum("np,nap->ap", trust[:, at], own) / counts[at]
        own -= shared
        own *= trust[:, None, at]
        smooth = np.tensordot(bases[0].T, own, 1) * kept[at]
        slopes = np.tensordot(bases[0], smooth, 1) + shared
        spread = np.einsum("kap,kbp->abp", smooth, smooth) * (weight[at] / len(values))
        limit = limits * np.sqrt(weight[at])
        slopes *= pulls[:, at].clip(-limit, limit)[:, None]
        products, here = shared[:, None] * shared * presence[at], points[:, at]
        curvatures = [curvature_of(products * w[at] + spread, here) for w in weights]
        return by_block(slopes, here, N_BLOCKS // n_parts), curvatures

    n_parts = math.gcd(N_BLOCKS, -(-len(mean) // _POINTS_AT_ONCE))
    polls = map_blocks(vote, len(mean), len(mean) // n_parts)
    votes, curvatures = zip(*polls, strict=True)
    return [
        Evidence(-np.tensordot(band.T, np.hstack(votes), 1), curvature)
        for band, curvature in zip(bands, np.sum(curvatures, axis=0), strict=True)
    ], misfits


def similarity(readings: NDArray) -> float:
    """Return the mean correlation between the slopes of two volumes."""
    slopes = (readings[:, :1] * readings[:, 2:]).reshape(len(readings), -1)
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-30)
    count = len(slopes)
    return float((np.sum(slopes.sum(axis=0) ** 2) - count) / (count * (count - 1)))
