"""The head of `moving_head` in a known field, sampled exactly by any encoding."""

from functools import cache

import numpy as np
from helpers import by_fsl, put, table
from moving_head import AFFINE, CENTRE, RADII, SHAPE, SIDES, pose, signal

from dipy_kronsc import Scan

GTAB, B0 = table((1000, 8)), table(n_b0=1)
SECONDS = 0.05
GRID = (np.moveaxis(np.indices(SHAPE), 0, -1) - CENTRE) * SIDES
BRAIN = np.linalg.norm(GRID / RADII, axis=-1) < 0.9


def hertz(points):
    """Return a sinus and a shim, which shift by up to two voxels, at `points` in mm."""
    sinus = np.exp(-np.sum((points - [4, 12, -6]) ** 2, axis=-1) / 250)
    return 45 * sinus - 8 + points @ [0.3, -0.25, 0.35]


FIELD = hertz(GRID)
TRUTH = np.stack(
    [signal(GRID, b, g) for b, g in zip(GTAB.bvals, GTAB.bvecs, strict=True)], -1
)


def in_world(affine):
    """Return the map from mm along the head's axes to the world, for its usual grid."""
    to_voxels = np.diag([*1 / SIDES, 1])
    to_voxels[:3, 3] = CENTRE
    return affine @ to_voxels


@cache
def _sampled(way, gtab, move, slab, shape, sides, seconds):
    to_scanner = pose(*slab) @ np.diag([*sides, 1])
    to_scanner[:3, 3] -= to_scanner[:3, :3] @ (np.array(shape) - 1) / 2
    back = np.linalg.inv(pose(*move)) @ to_scanner
    seen = np.moveaxis(np.indices(shape), 0, -1) @ back[:3, :3].T + back[:3, 3]
    along = back[:3, "ijk".index(way[0])] * seconds * (-1 if "-" in way else 1)
    points = seen
    for _ in range(25):
        points = (points + seen - hertz(points)[..., None] * along) / 2
    jacobian = 1 + (hertz(points + along) - hertz(points - along)) / 2
    met = gtab.bvecs @ (back[:3, :3] / sides).T
    data = np.stack(
        [signal(points, b, g) for b, g in zip(gtab.bvals, met, strict=True)], -1
    )
    mask = np.linalg.norm(points / RADII, axis=-1) < 1
    return data / jacobian[..., None], mask, to_scanner


def run(
    way,
    gtab=GTAB,
    affine=AFFINE,
    move=(),
    slab=(),
    shape=SHAPE,
    sides=tuple(SIDES),
    seconds=SECONDS,
    gain=1.0,
    seed=0,
):
    """Return a run encoded as "j-", with a `move` of the head and of the `slab`."""
    data, mask, to_scanner = _sampled(way, gtab, move, slab, shape, sides, seconds)
    noise = np.random.default_rng([seed, *map(ord, way)]).normal(
        0, 12, (2, *data.shape)
    )
    data = np.float32(gain * np.hypot(data + noise[0], noise[1]))
    data.flags.writeable = False
    known = {"phase_axis": "ijk".index(way[0]), "phase_sign": -1 if "-" in way else 1}
    known |= {
        "readout_time": seconds,
        "sidecar": {"PhaseEncodingDirection": way, "TotalReadoutTime": seconds},
    }
    return Scan(data, gtab, mask, in_world(affine) @ to_scanner, None, **known)


def voxels_left(field):
    """Return how far a field in Hz is from the truth, its constant aside."""
    return np.std((field - FIELD)[BRAIN]) * SECONDS


def write(stem, scan, **fields):
    """Save it as dcm2niix would; a field that is None is left out."""
    fields = {k: v for k, v in (scan.sidecar | fields).items() if v is not None}
    put(f"{stem}.json", fields)
    if not scan.gtab.b0s_mask.all():
        put(f"{stem}.bval", scan.gtab.bvals[None])
        put(f"{stem}.bvec", by_fsl(scan.gtab, scan.affine).bvecs.T)
    return put(f"{stem}.nii", scan.data.squeeze(), scan.affine)


def measured(move=(), affine=AFFINE):
    """Return a map's points in the head, its magnitude, its air, and its own affine."""
    shape, sides = np.array([28, 30, 26]), np.array([2.4, 2.4, 2.4])
    to_scanner = pose((1, -1, 0), (0, 4, 3)) @ np.diag([*sides, 1])
    to_scanner[:3, 3] -= to_scanner[:3, :3] @ (shape - 1) / 2
    back = np.linalg.inv(pose(*move)) @ to_scanner
    points = np.moveaxis(np.indices(shape), 0, -1) @ back[:3, :3].T + back[:3, 3]
    magnitude = signal(points, 400, np.eye(3)[0])
    air = np.random.default_rng(0).uniform(-9, 9, shape) * (magnitude < 30)
    return points, magnitude, air, in_world(affine) @ to_scanner


def write_field_map(
    stem, kind="phasediff", units="Hz", move=(), affine=AFFINE, **fields
):
    """Save one on a grid of its own, as the head lay after `move`; return its file."""
    points, magnitude, air, own_affine = measured(move, affine)
    field = hertz(points)

    def save(suffix, image, **own):
        put(f"{stem}_{suffix}.json", own | fields)
        return put(f"{stem}_{suffix}.nii", image, own_affine)

    def wrapped(seconds, offset=0):
        return np.angle(np.exp(1j * (2 * np.pi * field * seconds + offset + air)))

    save("magnitude" if kind == "fieldmap" else "magnitude1", np.float32(magnitude))
    if kind == "fieldmap":
        scale = {"Hz": 1, "rad/s": 2 * np.pi, "T": 1 / 42.577e6}[units]
        return save(kind, np.float32((field + 20 * air) * scale), Units=units)
    if kind == "phasediff":  # which wraps, in Siemens' numbers
        phase = np.int16(wrapped(0.02) * 4096 / np.pi)
        return save(kind, phase, EchoTime1=0.005, EchoTime2=0.025)
    coil = points @ [0.1, 0.2, -0.1]
    save("phase2", np.float32(wrapped(0.012, coil)), EchoTime=0.012, Units="rad")
    return save("phase1", np.float32(wrapped(0.005, coil)), EchoTime=0.005, Units="rad")
