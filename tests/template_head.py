"""A head of nilearn's tissue maps, with a known warp and known bundles."""

from functools import cache

import nibabel as nib
import numpy as np
from helpers import by_fsl, put, table, to_world
from nibabel.affines import apply_affine, from_matvec
from nilearn import datasets
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dipy_kronsc import Scan

GTAB = table((1000, 14))
SHAPE, SIDES = (40, 33, 32), np.array([4.4, 4.2, 4.6])
# Oblique, left-handed, and with its first axis from back to front.
AXES = Rotation.from_rotvec([9, -5, 7], degrees=True).as_matrix()[:, [1, 0, 2]]
CENTRE = np.array([12, 30, -20])
AFFINE = from_matvec(AXES * SIDES, CENTRE - AXES @ (SIDES * np.subtract(SHAPE, 1) / 2))
TURN = Rotation.from_rotvec([-14, 3, -4], degrees=True).as_matrix()
RADIUS = 8  # of a bundle, in mm


def curve(*points):
    return CubicSpline(np.linspace(0, 1, len(points)), points)(np.linspace(0, 1, 60))


HALF = np.array([[-15, -16, 66], [-17, -16, 50], [-13, -16, 34]])
CURVES = {
    "callosum": curve(*HALF, [0, -16, 26], *HALF[::-1] * [-1, 1, 1]),
    "long_L": curve([-33, 25, 20], [-35, -15, 30], [-33, -60, 25]),
    "long_R": curve([33, 25, 20], [35, -15, 30], [33, -60, 25]),
}
ABSENT = curve([-30, 35, 5], [0, 35, 8], [30, 35, 5])
ALONG = 1.7  # um^2/ms


def across(name, place):
    """Return a bundle's radial diffusivity at a `place` from 0 to 1 on its curve."""
    return {"callosum": 0.3, "long_L": 0.3 + 0.4 * place, "long_R": 0.3}[
        name
    ] + 0 * place


def true_fa(radial):
    return (ALONG - radial) / np.sqrt(ALONG**2 + 2 * radial**2)


def to_template(points):
    """Return where points of the scan's world, (..., 3), truly lie in the template."""
    moved = (points - CENTRE) @ TURN.T * [1.08, 1.14, 1.1] + [0, -18, 8]
    return moved + 4 * np.sin(moved[..., [1, 2, 0]] / 22)


PLACES = to_template(apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1)))


def _share(image):
    voxels = apply_affine(np.linalg.inv(image.affine), PLACES.reshape(-1, 3)).T / 2
    coarse = ndimage.uniform_filter(np.asarray(image.dataobj)[::2, ::2, ::2], 3)
    return ndimage.map_coordinates(coarse, voxels, order=1).reshape(SHAPE)


@cache
def head():
    """Return the scan, which has the brain as its mask."""
    white = _share(datasets.load_mni152_wm_template(1))
    grey = _share(datasets.load_mni152_gm_template(1))
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(white + grey > 0.25))
    fibres = np.zeros((*SHAPE, 3)) + np.array([0, 0, 1])
    radial = np.full(SHAPE, 0.5)
    for name, line in CURVES.items():
        distances, nearest = KDTree(line).query(PLACES, distance_upper_bound=RADIUS)
        inside = distances < RADIUS
        nearest = nearest[inside]
        fibres[inside] = np.gradient(line, axis=0)[nearest]
        radial[inside] = across(name, nearest / 59)
        white[inside] = nearest % 59 > 0  # it ends in grey matter
        grey[inside] = 1 - white[inside]
    fibres = fibres @ TURN @ to_world(np.eye(3), AFFINE).T
    cosines = fibres / np.linalg.norm(fibres, axis=-1, keepdims=True) @ GTAB.bvecs.T
    b = GTAB.bvals / 1000
    decay = radial[..., None] + (ALONG - radial[..., None]) * cosines**2
    signal = white[..., None] * 1000 * np.exp(-b * decay)
    signal += grey[..., None] * 1200 * np.exp(-0.8 * b)
    signal += (brain - white - grey).clip(0)[..., None] * 2000 * np.exp(-3 * b)
    noise = np.random.default_rng(0).normal(0, 15, (2, *signal.shape))
    return Scan(np.float32(np.hypot(signal + noise[0], noise[1])), GTAB, brain, AFFINE)


def write_head(stem):
    """Save it as dcm2niix would, and return its image."""
    put(f"{stem}.bval", GTAB.bvals[None])
    put(f"{stem}.bvec", by_fsl(GTAB, AFFINE).bvecs.T)
    return put(f"{stem}.nii", head().data, AFFINE)


def write_bundles(folder, curves=CURVES | {"absent": ABSENT}, suffix=".tck"):
    """Save an atlas in which every other model runs backwards."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, line in curves.items():
        shifts = np.random.default_rng(0).uniform(-4, 4, (12, 3))
        models = [line[:: (-1) ** i] + shift for i, shift in enumerate(shifts)]
        tractogram = nib.streamlines.Tractogram(models, affine_to_rasmm=np.eye(4))
        nib.streamlines.save(tractogram, folder / f"{name}{suffix}")
    return folder


def write_labels(path, names=("back_L", "back_R", "=below")):
    """Save balls in both long bundles and one below the view, on a mirrored grid."""
    affine = from_matvec(np.diag([-2, 1.5, 2]), [50, -60, -90])
    places = apply_affine(affine, np.moveaxis(np.indices((50, 30, 70)), 0, -1))
    labels = np.zeros(places.shape[:3], "i2")
    centres = CURVES["long_L"][44], CURVES["long_R"][44], [0, -40, -80]
    for label, centre, radius in zip((3, 7, 20), centres, (6, 6, 4), strict=True):
        labels[np.linalg.norm(places - centre, axis=-1) < radius] = label
    if names:
        rows = map("{}\t{}\n".format, (3, 7, 20), names)
        put(path.with_suffix(".tsv"), "index\tname\n" + "".join(rows))
    return put(path, labels, affine)
