"""A head of known tissues: a folded cortex, ventricles, a brainstem, scalp and eyes."""

from typing import NamedTuple

import nibabel as nib
import numpy as np
from helpers import table
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dipy_kronsc import Scan
from dipy_kronsc.core.mask import compute_mask

GTAB = table((1000, 14))
SHAPE, SIDES = (26, 32, 22), np.array([4.0, 4.0, 4.5])
TURN = Rotation.from_rotvec([6, -4, 5], degrees=True).as_matrix()
AFFINE = from_matvec(TURN * SIDES, -TURN @ (SIDES * (np.array(SHAPE) - 1) / 2))
WORLD = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
# The b0, and the diffusivities along and across, in um^2/ms.
ADULT = {"fluid": (2600, 3, 3), "grey": (1300, 0.8, 0.8), "white": (1000, 1.6, 0.35)}
NEWBORN = {"fluid": (2200, 3, 3), "grey": (1250, 1.1, 1.1), "white": (1500, 2.1, 1.3)}


def within(centre, radii):
    """Return the distance from `centre`, in units of `radii`."""
    return np.linalg.norm((WORLD - centre) / radii, axis=-1)


DEPTH = within((0, -8, 4), (39, 43, 32))
STEM = (np.hypot(WORLD[..., 0], WORLD[..., 1] + 12) < 9) & (WORLD[..., 2] < -15)
BRAIN = (DEPTH < 1) | STEM
SCALP = (DEPTH > 1.16) & (DEPTH < 1.3) & (WORLD[..., 2] > -5)
EYES = np.minimum(within((20, 50, -20), 10), within((-20, 50, -20), 10)) < 1
# Fibres circle the vertical axis, and run along it in the stem.
AXES = np.where(STEM[..., None], [0, 0, 1], np.cross(WORLD - [0, -8, 0], [0, 0, 1]))
AXES = AXES / np.linalg.norm(AXES, axis=-1, keepdims=True)


class Head(NamedTuple):
    scan: Scan
    fluid: np.ndarray
    grey: np.ndarray
    white: np.ndarray


def head(gtab=GTAB, tissues=ADULT, ventricle=0.28, bias=1.0, change=None, sigma=25):
    """Return the scan, with a computed mask, and where each tissue is."""
    fluid = ventricle > DEPTH
    folds = 0.05 * np.sin(WORLD[..., 0] / 4) * np.cos(WORLD[..., 1] / 5)
    white = ((DEPTH + folds < 0.5 + ventricle / 2) & ~fluid) | STEM
    grey, b = BRAIN & ~white & ~fluid, gtab.bvals / 1000
    signal = SCALP[..., None] * 500 * np.exp(-0.9 * b)
    for where, (S0, along, across) in zip(
        (fluid | EYES, grey, white), tissues.values(), strict=True
    ):
        cosines = AXES[where] @ TURN @ gtab.bvecs.T
        signal[where] = S0 * np.exp(-b * (across + (along - across) * cosines**2))
    if change is not None:
        change(signal, b)
    noise = np.random.default_rng(3).normal(0, sigma, (2, *signal.shape))
    data = np.hypot(
        signal * np.reshape(bias, (*np.shape(bias), 1)) + noise[0], noise[1]
    )
    data = data.astype("f4")
    scan = Scan(
        data, gtab, compute_mask(data, gtab), AFFINE, None, is_mask_computed=True
    )
    return Head(scan, fluid, grey, white)


def coil():
    """Return a field with about a threefold range in the brain."""
    return 0.55 + 1.7 * np.exp(-(within((25, -50, 20), 55) ** 2))


def anatomy(move=None):
    """Return its T1, with a bright scalp, on axes of its own; `move` is (4, 4)."""
    _, fluid, grey, white = head()
    values = 900 * SCALP + 150 * (fluid | EYES) + 450 * grey + 700 * white
    affine = from_matvec(np.array([[0, 0, -3], [-3, 0, 0], [0, 3, 0]]), [75, 84, -78])
    matrix = np.linalg.solve(AFFINE, affine)
    t1 = ndimage.affine_transform(
        1.0 * values, matrix, output_shape=(56, 52, 50), order=1
    )
    t1 += np.random.default_rng(0).normal(0, 10, t1.shape)
    return nib.Nifti1Image(
        abs(t1).astype("f4"), affine if move is None else move @ affine
    )
