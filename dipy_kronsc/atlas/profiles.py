"""A map's values in a bundle: their mean, and their profile along it."""

from typing import TYPE_CHECKING

import numpy as np
from dipy.tracking.streamlinespeed import set_number_of_points
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from dipy_kronsc._utils.checks import real_array
from dipy_kronsc.preprocessing.motion.transforms import apply

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

N_NODES = 50  # so they are about a voxel apart
_FEWEST_AT_NODE = 0.05  # of the points of an average node; fewer are strays


def centre_line(models: NDArray) -> NDArray:
    """Return the nodes, (`N_NODES`, 3), along the mean of `models`, (n, points, 3).

    They run to the right, forwards or upwards, whichever their ends differ most in.
    """
    spans = models[:, -1] - models[:, 0]
    main_axis = np.linalg.eigh(spans.T @ spans)[1][:, -1]
    main_axis *= np.sign(main_axis[abs(main_axis).argmax()])
    is_forwards = (spans @ main_axis > 0)[:, None, None]
    mean = np.where(is_forwards, models, models[:, ::-1]).mean(axis=0)
    return set_number_of_points(mean, nb_points=N_NODES)


def nearest_nodes(lines: list[NDArray], centre: NDArray) -> list[NDArray]:
    """Return the node of each point, (n_points, 1), for each of `lines`."""
    nodes = KDTree(centre).query(np.concatenate(lines))[1].astype(np.uint8)
    return np.split(nodes[:, None], np.cumsum(list(map(len, lines)))[:-1])


def visited_voxels(bundle: "StatefulTractogram") -> NDArray:
    """Return the voxel, (3, P), of each point of `bundle`."""
    points = bundle.streamlines.get_data().T
    voxels = np.rint(apply(np.linalg.inv(bundle.affine), points)).astype(int)
    return voxels.clip(0, bundle.dimensions[:, None] - 1)


def bundle_profile(bundle: "StatefulTractogram", image: ArrayLike) -> NDArray:
    """Return the mean of an image at each node along a bundle.

    The nodes lie on the atlas's centre line, so they match between scans.

    Parameters
    ----------
    bundle : StatefulTractogram
        One of those of `find_bundles`, in world coordinates.
    image : array_like, shape (X, Y, Z)
        On the scan's voxels, such as ``fit.tensor.fa``.

    Returns
    -------
    ndarray, shape (50,)
        NaN at the nodes that the bundle does not reach.
    """
    values = real_array("image", image)
    if values.shape != tuple(bundle.dimensions):
        raise ValueError(
            f"The image has shape {values.shape}. Give one on the scan's voxels."
        )
    if not len(bundle):
        return np.full(N_NODES, np.nan)
    is_in_world = (bundle.space.value, bundle.origin.value) == ("rasmm", "center")
    if "node" not in bundle.data_per_point or not is_in_world:
        raise ValueError("Give a bundle of find_bundles, in its world coordinates.")
    nodes = bundle.data_per_point["node"].get_data()[:, 0].astype(int)
    counts = np.bincount(nodes, minlength=N_NODES)
    sums = np.bincount(nodes, values[tuple(visited_voxels(bundle))], N_NODES)
    return sums / np.where(counts > _FEWEST_AT_NODE * counts.mean(), counts, np.nan)
