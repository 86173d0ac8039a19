"""Small inputs, and measures that several tests share."""

import html
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import fibonacci_sphere
from dipy.reconst.dti import fractional_anisotropy
from dipy.sims.voxel import single_tensor
from scipy.spatial.transform import Rotation

from dipy_kronsc.tensor import tensor_parameters

DATA = Path(__file__).parent / "data"
FSL = np.array([-1, 1, 1])  # its rule, for a right-handed image


def oblique(sides=(1.8, 2.0, 2.5), handedness=1):
    """Return an affine whose voxel axes lie some way off the world's y, z and x.

    A diagonal one would hide a transposed matrix, and a mix-up of voxel and world axes.
    """
    turn = Rotation.from_rotvec([12, -17, 9], degrees=True).as_matrix()
    affine = np.eye(4)
    affine[:3, :3] = turn[:, [1, 2, 0]] * sides * [handedness, 1, 1]
    affine[:3, 3] = 5, -9, 30
    return affine.astype("f4").astype(float)  # as a header holds it


AFFINE, LEFT_HANDED = oblique(), oblique(handedness=-1)
both_hands = pytest.mark.parametrize(
    "affine", [AFFINE, LEFT_HANDED], ids=["right-handed", "left-handed"]
)


def to_world(vectors, affine):
    """Turn vectors, (..., 3), from the voxel axes of an affine without shear."""
    return vectors @ (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)).T


def by_fsl(gtab, affine=AFFINE):
    """Return the table as FSL's rule writes it for an image with `affine`."""
    signs = FSL if np.linalg.det(affine) > 0 else 1
    return gradient_table(gtab.bvals, bvecs=gtab.bvecs * signs)


def directions(count):
    upper = fibonacci_sphere(2 * count, randomize=False)
    return upper[np.argsort(upper[:, 2])[count:]]


def table(*shells, n_b0=1):
    """Make a table from (b-value, count) pairs; the b0s come first."""
    bvals = np.concatenate([np.zeros(n_b0), *(np.full(n, b) for b, n in shells)])
    bvecs = np.concatenate([np.zeros((n_b0, 3)), *(directions(n) for _, n in shells)])
    return gradient_table(bvals, bvecs=bvecs)


def fibre_signal(gtab, axis):
    """Simulate one fibre with DIPY."""
    frame = np.linalg.qr(np.c_[axis, np.eye(3)])[0]
    return single_tensor(gtab, 1000, evals=np.array([17, 3, 3]) * 1e-4, evecs=frame)


def angle(first, second):
    """Return the angle between axes, in degrees."""
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    cosine = abs(np.sum(np.multiply(first, second), axis=-1)) / lengths
    return np.degrees(np.arccos(cosine.clip(0, 1)))


def angular_error(true_directions, peak_directions):
    """Return the mean angle from each true fibre to the nearest peak."""
    cosines = abs(true_directions @ peak_directions.swapaxes(-1, -2)).max(axis=-1)
    present = true_directions.any(axis=-1)
    return np.degrees(np.arccos(cosines[present].clip(0, 1))).mean()


def spans_along_x(streamlines, affine):
    """Return how many voxels along the first axis each, in world coordinates, spans."""
    return [np.ptp(line @ np.linalg.inv(affine)[0, :3]) for line in streamlines]


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def signal_error(estimate, phantom):
    inside, weighted = phantom.mask, ~phantom.gtab.b0s_mask
    return relative_error(
        estimate[inside][:, weighted], phantom.truth[inside][:, weighted]
    )


def dense(spatial):
    """Form a spatial dictionary as a matrix."""
    return spatial.synthesis(np.eye(spatial.shape[1]))


def save_image(path, data, affine=None):
    nib.save(nib.Nifti1Image(data, AFFINE if affine is None else affine), path)
    return path


def put(path, content="", affine=None):
    """Write an image, a table of numbers, a text or JSON, with the folders above it."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if not isinstance(content, np.ndarray):
        path.write_text(content if isinstance(content, str) else json.dumps(content))
    elif content.ndim > 2:
        save_image(path, content, affine)
    else:
        np.savetxt(path, content)
    return path


def write_scan(folder, data, gtab, mask=None, affine=None):
    """Write a scan as people keep it, and return the paths in the commands' order."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in ("dwi.nii.gz", "dwi.bval", "dwi.bvec")]
    save_image(paths[0], data, affine)
    np.savetxt(paths[1], gtab.bvals[None], fmt="%g")
    np.savetxt(paths[2], gtab.bvecs.T)
    if mask is not None:
        paths.append(save_image(folder / "mask.nii.gz", mask.astype("u1"), affine))
    return [str(path) for path in paths]


def contents(folder):
    """Return every file below `folder`, hidden ones too, with its bytes."""
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


def pages(folder):
    """Return the text of a study's overviews and of its scans' own pages."""
    paths = sorted([*Path(folder).glob("*.html"), *Path(folder).glob("pages/*.html")])
    return html.unescape("".join(path.read_text("utf-8") for path in paths))


def to_kspace(images):
    """Return the centred, orthonormal FFT over the first two axes."""
    spectra = np.fft.fft2(np.fft.ifftshift(images, (0, 1)), axes=(0, 1), norm="ortho")
    return np.fft.fftshift(spectra, (0, 1))


def fourier_matrix(mask, sampled, phase, maps):
    """Form the complex matrix from ``images[mask]`` to ``kspace[sampled]``."""
    columns = []
    for impulse in np.eye(mask.sum() * sampled.shape[-1]):
        images = np.zeros(sampled.shape)
        images[mask] = impulse.reshape(mask.sum(), -1)
        kspace = to_kspace((images * phase)[..., None] * maps[:, :, :, None])
        columns.append(kspace[sampled].ravel())
    return np.transpose(columns)


def quadratic_phases(shape, rng, size=1.0):
    """Return another smooth phase for each slice and volume, in radians."""
    x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[:2]), indexing="ij")
    terms = np.stack([np.full_like(x, 9), x, y, x * x, x * y, y * y], axis=-1)
    return np.tensordot(terms, rng.normal(0, size, (6, *shape[2:])), 1)


def tensor_fa(signal, gtab):
    """Return the FA of the package's tensors, (V,), by DIPY's formula."""
    return fractional_anisotropy(tensor_parameters(signal, gtab)[:, :3])
