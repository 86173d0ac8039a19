"""The field under which one run's tissues lie where a T1 has them.

The tissues are told apart by ratios of the run's images, which neither the coil nor the
Jacobian changes. A linear blend of them predicts the T1's detail, so the T1 may have
any contrast. Gauss-Newton steps on the shift u and on the rigid move M minimise::

    sum over the brain of cauchy(detail(blend(x + u(x) e) - T1(M x))) + roughness(u)

The field's sources are air and bone, so within the brain its Laplacian is nearly zero.
The roughness asks for that there, and for little outside.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import ndtri

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.series import Alignment
from dipy_kronsc.preprocessing.motion.spline import Spline, linear, smoothed
from dipy_kronsc.preprocessing.motion.to_anatomy import AnatomyPair
from dipy_kronsc.preprocessing.motion.transforms import (
    N_PARAMETERS,
    N_RIGID,
    apply,
    generators,
    homogeneous,
    to_matrices,
    upright_grid,
)
from dipy_kronsc.preprocessing.motion.warp import Warp, in_view, resample
from dipy_kronsc.preprocessing.susceptibility.encodings import Encoding
from dipy_kronsc.preprocessing.susceptibility.field import Lattice
from dipy_kronsc.preprocessing.susceptibility.normal_equations import (
    NormalEquations,
    slope,
)


class _AnatomyLevel(NamedTuple):
    """The distance between samples and the blur, both in mm, and the steps."""

    distance: float
    blur: float
    n_steps: int


# Each level brings the run within reach of the next.
_LEVELS = (
    _AnatomyLevel(6.0, 4.5, 6),
    _AnatomyLevel(6.0, 2.7, 6),
    _AnatomyLevel(2.8, 2.1, 4),
    _AnatomyLevel(2.8, 1.2, 4),
)
_SCORING = _AnatomyLevel(6.0, 2.1, 5)
_DETAIL = 5.0  # mm of blur; what is smoother in a T1 is its bias field, or iron
_CAUCHY = 2.0  # times the residuals' spread; beyond it lie vessels, marrow and lesions
# The weights of the shift's squared slopes, and of its squared Laplacian in the brain
# and outside it, against residuals whose spread is 1. Lengths are in mm.
_MEMBRANE = 0.03
_BENDING_INSIDE = 270.0
_BENDING_OUTSIDE = 3.0
_STILL = 5.0  # mm; a head moves less within a visit, and more between two
_MOST_STEPS = 10  # of conjugate gradients; more take longer, and gain nothing
_N_CLASSES = 5, 3  # of diffusivity, and of anisotropy
_TAIL = 0.02  # of the brain at either end, which falls wholly in the last class
_ENOUGH = 32  # directions, to tell white matter from grey
_DARK = 0.02  # of the typical weighted signal; it keeps the ratios finite


class AnatomyMatch:
    """A raw `scan` with its `alignment`, placed in a `t1` that has the `t1_affine`.

    Attributes
    ----------
    known : ndarray of bool, shape (X, Y, Z)
        The voxels of the scan that lie in the T1's field of view.

    Raises
    ------
    ValueError
        If no rigid move makes them match.
    """

    def __init__(
        self, scan: Scan, alignment: Alignment, t1: NDArray, t1_affine: NDArray
    ) -> None:
        shell = alignment.largest_shell
        b0 = alignment.mean_of(0)
        weighted = alignment.mean_of(shell)
        self._pair = pair = AnatomyPair(scan, b0, weighted, None, t1, t1_affine)
        brain = pair.brain
        self._head = Head(brain, voxel_size_of(scan.affine), np.zeros_like(brain))
        self._to_world = scan.affine @ self._head.to_voxels
        move = pair.rigid_move()
        self._to_t1 = np.linalg.solve(pair.t1_affine, move @ self._to_world)
        warp = Warp(brain.shape, np.linalg.solve(pair.t1_affine, move @ scan.affine))
        self.known = warp.fill(lambda places: in_view(places, pair.t1.shape)) > 0

        signal = abs(weighted) + _DARK * np.median(weighted[brain])
        volumes = alignment.groups[shell].volumes[:_ENOUGH]
        scatter = _scatter(alignment, volumes, weighted)
        measures = np.log(abs(b0) / signal + _DARK), scatter / signal
        self._tissues = [
            brain * np.interp(measure, _knots(measure[brain], count), hat)
            for measure, count in zip(measures, _N_CLASSES, strict=True)
            for hat in np.eye(count)
        ]

    def estimate(self, encoding: Encoding) -> NDArray:
        """Return the field in Hz, (X, Y, Z).

        A constant field cannot be told from a move of the head. If the headers have the
        head in nearly one place, it is taken to have lain still. Otherwise the field's
        median in the brain is zero.
        """
        shift = np.zeros(self._head.mask.shape, np.float32)
        to_t1 = self._to_t1
        for level in _LEVELS:
            shift, to_t1, _ = self._fitted(shift, to_t1, encoding.axis, level, True)
        moved = np.linalg.solve(self._to_world, self._pair.t1_affine @ to_t1)[:3, 3]
        if np.linalg.norm(moved) < _STILL:
            constant = float(moved[encoding.axis])
        else:
            constant = float(np.median(shift[self._head.mask]))
        # The shift is that of the corrected places, which move with its constant.
        voxels = np.eye(3)[encoding.axis] * constant / self._head.voxel_size
        shift = ndimage.shift(shift, voxels, order=1, mode="nearest") - constant
        return shift / self._mm_per_hz(encoding)

    def score(self, field: NDArray, encoding: Encoding) -> float:
        """Return the share of the T1's detail that the run explains under a `field`.

        The field is in Hz, (X, Y, Z). The rigid move is refined for it.
        """
        shift = (self._mm_per_hz(encoding) * field).astype(np.float32)
        # The rigid move was found without a field, so it holds the typical shift.
        typical = np.eye(3)[encoding.axis] * np.median(shift[self._head.mask])
        to_t1 = self._to_t1 @ upright_grid(1, typical)
        return self._fitted(shift, to_t1, encoding.axis, _SCORING, False)[2]

    def _mm_per_hz(self, encoding: Encoding) -> float:
        return float(encoding.seconds * self._head.voxel_size[encoding.axis])

    def _fitted(
        self,
        shift: NDArray,
        to_t1: NDArray,
        axis: int,
        level: _AnatomyLevel,
        is_shift_free: bool,
    ) -> tuple[NDArray, NDArray, float]:
        """Improve the `shift` in mm, (X, Y, Z), and the map to the T1's voxels, (4, 4).

        Return both, and the share of the T1's detail that is then explained.
        """
        head = self._head
        lattice = Lattice(head, level.distance / head.side)
        spacing = (lattice.spacing * head.side).astype(np.float32)
        shape = lattice.inside.shape
        widths = tuple(level.blur / head.voxel_size)
        splines = map_items(lambda tissue: Spline(tissue, widths), self._tissues)
        t1_widths = tuple(level.blur / voxel_size_of(self._pair.t1_affine))
        t1_spline = Spline(self._pair.t1, t1_widths)
        # A mask's edge is only good to a voxel, and would stretch the brain to fit.
        core = ndimage.binary_erosion(head.mask, border_value=1)
        # A free shift holds the translation along its axis.
        basis = np.eye(N_RIGID, N_PARAMETERS)
        if is_shift_free:
            basis[axis] = 0
        changes = np.float32(basis @ generators(None)).reshape(-1, 3, 4)
        motions = (changes @ homogeneous(lattice.points)).reshape(-1, 3, *shape)

        u = shift[lattice.box]
        trust = np.ones_like(u)
        for _ in range(level.n_steps):
            places = apply(head.to_voxels, lattice.points)
            places[axis] += u.ravel() / head.voxel_size[axis]
            t1_places = apply(to_t1, lattice.points)
            is_seen = in_view(places, head.mask.shape)
            is_seen &= in_view(t1_places, self._pair.t1.shape)
            inside = linear(core, places).reshape(shape)
            brain = inside * is_seen.reshape(shape)
            t1 = t1_spline.at(t1_places).reshape(shape)
            tissues = np.reshape([s.at(places) for s in splines], (-1, *shape))
            blend, residuals, explained = _regressed(
                t1, tissues, brain * trust, spacing
            )
            spread = np.median(abs(residuals[brain > 0])) / float(ndtri(0.75)) + 1e-6
            trust = 1 / (1 + (residuals / (_CAUCHY * spread)) ** 2)

            # Samples that share a voxel pull only as hard as one. Otherwise they would
            # smear the brain's edge over the skull.
            jacobian = (1 + slope(u, axis, spacing[axis])).clip(1)
            by_shift = slope(blend, axis, spacing[axis]) / jacobian
            t1_slopes = [slope(t1, a, spacing[a]) for a in range(3)]
            by_move = -np.einsum("pa...,a...->p...", motions, t1_slopes)
            bending = _BENDING_OUTSIDE + _BENDING_INSIDE * inside
            system = NormalEquations(shape, spacing, [], N_RIGID, _MEMBRANE, bending)
            system.add(residuals, by_shift[None], by_move, brain * trust / spread**2)
            step, move = system.solve(u, is_shift_free, _MOST_STEPS)
            u = u + step
            to_t1 = to_t1 @ to_matrices(move[None] @ basis)[0]
        return lattice.on_grid(u, shift.shape), to_t1, explained


def _regressed(
    t1: NDArray, tissues: NDArray, weights: NDArray, spacing: NDArray
) -> tuple[NDArray, NDArray, float]:
    """Fit the detail of `t1` by that of the `tissues`, (n, X, Y, Z).

    Return their blend, its detail less the T1's, and the share that it explains.
    """
    widths = tuple(_DETAIL / spacing)
    total = smoothed(weights, widths) + 1e-6
    details = np.array(
        [image - smoothed(weights * image, widths) / total for image in (t1, *tissues)]
    )
    flat = details.reshape(len(details), -1)
    products = (flat * weights.ravel()) @ flat.T
    shares = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-5)[0]
    residuals = np.tensordot(shares, details[1:], 1) - details[0]
    explained = shares @ products[1:, 0] / (products[0, 0] + 1e-30)
    return np.tensordot(shares, tissues, 1), residuals, float(explained)


def _knots(values: NDArray, count: int) -> NDArray:
    """Return the centres of `count` classes, which share the `values` evenly."""
    return np.quantile(values, np.linspace(_TAIL, 1 - _TAIL, count))


def _scatter(alignment: Alignment, volumes: NDArray, mean: NDArray) -> NDArray:
    """Return how far those aligned `volumes` typically are from their `mean`."""
    source = alignment.volumes

    def distance(volume: int) -> NDArray:
        warp = Warp.within(source.head, alignment.transforms[volume])
        image = finite(source.images[..., volume])
        image, weights = resample(image, source.known(volume), warp)
        return weights * abs(image - mean)

    return np.mean(map_items(distance, volumes), axis=0)
