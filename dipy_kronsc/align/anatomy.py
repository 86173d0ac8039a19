"""The rigid move from a diffusion scan to the same head's T1-weighted image."""

from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_threads, finite
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc.core.mask import average_volumes
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.images import ImageSource, read_volume
from dipy_kronsc.preprocessing.motion.to_anatomy import AnatomyPair
from dipy_kronsc.preprocessing.raw import checked


def register_to_anatomy(
    scan: Scan, t1: ImageSource, *, num_threads: int | None = None
) -> NDArray:
    """Find the rigid move from a diffusion scan to the same head's T1-weighted image.

    Parameters
    ----------
    scan : Scan
        Best after `preprocess`, since no rigid move undoes a distortion.
    t1 : str, path-like or nibabel image
        With or without its skull, and with any range of values. The head may lie
        anywhere in it, and be rotated by up to about 25 degrees.
    num_threads : int, optional
        By default all that this process may use.

    Returns
    -------
    ndarray, shape (4, 4)
        From a point in the scan's world coordinates to the same point in the T1's.

    Raises
    ------
    ValueError
        If no move makes the two images match, if one of them is mirrored, or if the
        scan is too thin a slab to be placed.
    """
    check_threads(num_threads)
    if not isinstance(scan, Scan):
        raise TypeError("scan must be a Scan, as read_scan and preprocess return it.")
    anatomy = read_volume(t1)
    with thread_limit(num_threads):
        scan = checked(scan)
        is_b0 = scan.gtab.b0s_mask
        weighted = b0 = finite(average_volumes(scan.data, scan.weights, is_b0))
        if not is_b0.all():
            weighted = finite(average_volumes(scan.data, scan.weights, ~is_b0))
        return AnatomyPair(scan, b0, weighted, None, *anatomy).rigid_move()
