"""From a saved file back to a model and its fit."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.odf import OdfModel
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import logger, own_warning_filters, warn
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.axes import (
    AS_STORED,
    VoxelOrder,
    check_slice_axis,
    voxel_size_of,
    world_order,
)
from dipy_kronsc.core.gradients import (
    changed_table,
    check_reference,
    check_weighted,
    count_axes,
    unit_directions,
    weighted_directions,
)
from dipy_kronsc.core.samples import check_scan, check_weights
from dipy_kronsc.core.scan import FLOOR_STEP, Scan, is_complex
from dipy_kronsc.denoise.floor import FloorHints
from dipy_kronsc.fit import JointSpatialAngularFit, copy_model, with_known_odf
from dipy_kronsc.io.fit_file import SavedFit, read_fit
from dipy_kronsc.odf.msmt.tissues import FittedHead
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.reconst.images import prepare_images
from dipy_kronsc.reconst.kspace.measurements import check_kspace
from dipy_kronsc.reconst.kspace.preparation import prepare_kspace
from dipy_kronsc.reconst.pipeline import PreparedScan, code_scan
from dipy_kronsc.reconst.settings import OPTION_NAMES, Settings, build_angular

_FEWEST_AXES = 12
_SAME_TABLE = 1e-4  # in any component of a direction, as text files round them


class JointSpatialAngularModel(OdfModel):
    """One sparse code for a whole diffusion-weighted volume.

    The signal of the masked voxels is stored as ``Gamma C Psi^T``: angular atoms of
    unit norm, a sparse C, and spatial atoms. C is found by the lasso::

        min 1/2 ||Gamma C Psi^T - S||_F^2 + lam ||C||_1

    and is then refitted on its support. What S is depends on the options.

    By default the fit takes two passes. The first solves that lasso for the raw signal,
    only to guide a local Wiener filter of the data. The filtered signal is interpolated
    over the sphere as sharply as the scan allows, and that is the S of the second pass,
    whose code the fit keeps. So the default fit minimises no single objective of the
    raw signal. ``fit.lam`` and ``fit.history`` are those of the first pass;
    ``fit.final_lam`` and ``fit.interpolation`` tell of the second.

    With `lam`, `atoms_per_voxel`, ``refit=False`` or ``second_pass=False`` there is one
    pass, and S is the raw signal, as in the paper. `atoms_per_voxel` with
    ``second_pass=True`` spends that budget on the filtered signal.

    Parameters
    ----------
    gtab : GradientTable
        With at least one b0. Directions are in the image's voxel axes.
    spatial : str, matrix or SpatialDictionary, optional
        "haar", "identity" (voxel-wise), "curvelet", the name of an orthogonal
        PyWavelets family, or your own Psi for the mask or the whole grid.
    angular : str or AngularDictionary, optional
        "ridgelets", "fibers", "sh" or your own. "auto" is "ridgelets" for one
        shell, and "fibers" for several.
    lam : float, optional
        The l1 weight of the first pass, in image units. By default three times the
        noise level.
    atoms_per_voxel : float, optional
        In place of `lam`: the sparsity to reach, within 2%, over all shifts.
    sigma : float or array_like, optional
        The noise level, or a map of it on the data's grid. By default a smooth map
        is estimated from the data; for one pass, a single number.
    solver : str, optional
        "fista", "fista_plain", "admm", "dadmm", "omp", "omp_pgd" or "tv"; see
        `sparse_code`. "tv" needs ``spatial="identity"`` and `alpha`.
    refit : bool, optional
        Undo the shrinkage by a ridge fit on the support. False is the paper's.
    shifts : int, optional
        Average the fits on this many translated copies of a wavelet, to remove its
        blocks. 8 gives the best quality for its time.
    second_pass : bool, optional
        Wiener-filter the data with the fit as a guide, and code that as sharply as
        the scan allows. By default it runs for a wavelet or curvelets and a lasso
        solver, when `refit` is on and neither `lam` nor `atoms_per_voxel` is given.
    remove_rician_floor : bool, optional
        Fit the true signal instead of the mean of its noisy magnitude. By default two
        passes do so if the samples show a floor; see ``fit.rician_floor``.
    repair_outliers : bool, optional
        Fit without the slices that have lost signal, and so fill them in. By default
        two passes do so, if the solver takes weights. They are looked for in any case;
        see ``fit.outliers``.
    alpha : float, optional
        The weight of the total variation, for ``solver="tv"``.
    sh_order_max : int, optional
        The even order at which ODFs are expanded.
    tol, max_iter : optional
        As in `sparse_code`.
    num_threads : int, optional
        All cores by default. The result does not depend on it.
    verbose : bool, optional
        Show a progress bar.

    Attributes
    ----------
    settings : frozen dataclass
        The checked options, as they were given. Each is also an attribute, where
        `angular` is the dictionary itself and `second_pass` says whether it runs.

    Examples
    --------
    >>> from dipy_kronsc.phantom import make_phantom
    >>> scan = make_phantom((20, 20))
    >>> fit = JointSpatialAngularModel(scan.gtab).fit(scan.data, mask=scan.mask)
    >>> fit.peaks().peak_dirs.shape
    (20, 20, 5, 3)
    """

    def __init__(
        self,
        gtab: GradientTable,
        *,
        spatial: Any = "haar",
        angular: str | AngularDictionary = "auto",
        lam: float | None = None,
        atoms_per_voxel: float | None = None,
        sigma: float | ArrayLike | None = None,
        solver: str = "fista",
        refit: bool = True,
        shifts: int = 1,
        second_pass: bool | None = None,
        remove_rician_floor: bool | None = None,
        repair_outliers: bool | None = None,
        alpha: float | None = None,
        sh_order_max: int = 8,
        tol: float | None = None,
        max_iter: int | None = None,
        num_threads: int | None = None,
        verbose: bool = False,
    ) -> None:
        given = locals()
        _check_gradients(gtab)
        super().__init__(gtab)
        self._adopt(Settings(**{name: given[name] for name in OPTION_NAMES}))

    def _adopt(self, settings: Settings) -> None:
        """Take `settings`, and show each option as an attribute."""
        self.__dict__.update(
            vars(settings),
            settings=settings,
            second_pass=settings.two_passes,
            angular=build_angular(settings, self.gtab),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in OPTION_NAMES and "settings" in vars(self):
            self._adopt(replace(self.settings, **{name: value}))
        elif name == "gtab" and "settings" in vars(self):
            _check_gradients(value)
            angular = build_angular(self.settings, value)
            self.__dict__.update(gtab=value, angular=angular)
        else:
            super().__setattr__(name, value)

    def fit(
        self,
        data: ArrayLike | Scan,
        mask: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        slice_axis: int | None = None,
        affine: ArrayLike | None = None,
    ) -> JointSpatialAngularFit:
        """Fit the whole volume at once.

        Parameters
        ----------
        data : Scan, or array_like of shape (X, Y, Z, N) or (X, Y, N)
            The scan, in image units. It is not changed. Of complex data, a smooth
            phase is removed from each slice and volume, and the real part is fitted.
            A `Scan` brings all the other arguments. Any that are given replace its
            own, except that `weights` multiply them.
        mask : array_like, shape ``data.shape[:-1]``, optional
            The voxels to fit. Values elsewhere matter in two cases: the tissue around a
            small region may lower its estimated noise, and the air may show the floor
            of a denoised or resampled scan. Voxels with NaN, infinity or no
            signal are left out, with one warning.
        weights : array_like, optional
            Numbers from 0 to 1, or booleans, that broadcast to ``data.shape``. They
            weight the squared errors. A sample of weight 0 has no influence, even if
            it is NaN, and `predict` fills it in.
        slice_axis : {0, 1, 2}, optional
            The voxel axis along which the slices were acquired. By default it is the
            third, unless the phase or a lost slice shows another.
        affine : array_like, shape (4, 4), optional
            From voxels to world coordinates in mm; see `JointSpatialAngularFit.affine`.
            With it, two passes give the same result however the axes are stored.

        Returns
        -------
        JointSpatialAngularFit
        """
        scan = data if isinstance(data, Scan) else None
        has_mask = mask is not None
        if scan is not None:
            has_mask |= scan.mask is not None and not scan.is_mask_computed
            _check_same_table(self.gtab, scan)
            mask = scan.mask if mask is None else mask
            affine = scan.affine if affine is None else affine
            slice_axis = scan.slice_axis if slice_axis is None else slice_axis
        values: Any = data if scan is None else scan.data
        volume, inside = check_scan(values, mask, self.gtab)
        axis = check_slice_axis(slice_axis)
        sides = None if affine is None else voxel_size_of(affine)
        if np.iscomplexobj(volume) or (scan is not None and is_complex(scan)):
            self.settings.require_no_floor("Complex data")
        given = [w for w in (weights, self._weights_of(scan)) if w is not None]
        trust = [check_weights(part, np.shape(values), inside) for part in given]
        if trust:
            self.settings.require_sampling("weights")
        lost = scan.outliers if scan is not None and axis == scan.slice_axis else None
        n_slices, n_volumes = volume.shape[axis or 0], volume.shape[-1]
        if lost is not None and lost.shape != (n_slices, n_volumes):
            lost = None  # the scan was cut after its preprocessing
        order = self._voxel_order(affine if inside.ndim == 3 else None)
        prepare = partial(
            prepare_images,
            volume,
            inside,
            reduce(np.multiply, trust) if trust else None,
            slice_axis=axis,
            is_searched=lost is not None,
            order=order,
            floor=None if scan is None else _floor_hints(scan),
        )
        model, coded = self._fit(prepare, order, lost)
        is_sought = sides is not None and inside.ndim == 3 and not has_mask
        brain = None if is_sought else np.ones(len(coded.S0), bool)
        head = FittedHead(coded, brain, sides)
        fit = JointSpatialAngularFit(model, coded, head)
        fit.affine = affine
        return fit

    def _voxel_order(self, affine: ArrayLike | None) -> VoxelOrder:
        """One pass is the paper's, and a user's own Psi is tied to the stored grid."""
        is_free = self.settings.two_passes and isinstance(self.settings.spatial, str)
        if affine is None or not is_free:
            return AS_STORED
        return world_order(affine)

    def _weights_of(self, scan: Scan | None) -> NDArray | None:
        if scan is None or scan.weights is None:
            return None
        if scan.outliers is None or self.settings.algorithm.takes_sampling:
            return scan.weights
        logger.info("This solver takes no weights, and fits what preprocess filled in.")
        return None

    def fit_kspace(
        self,
        kspace: ArrayLike,
        sampled: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        coil_maps: ArrayLike | None = None,
        phase: ArrayLike | None = None,
    ) -> JointSpatialAngularFit:
        """Fit Cartesian k-space, of which each volume may have its own part.

        The first pass minimises ``1/2 ||A(Gamma C Psi^T) - kspace||^2 + lam ||C||_1``,
        where A applies the phase, the coil maps and the FFT, and keeps the samples.
        The refit and the second pass follow as in `fit`.

        Parameters
        ----------
        kspace : array_like, shape (X, Y, Z, N) or (X, Y, Z, N, coils)
            The centred, orthonormal FFT of each slice over the first two axes.
        sampled : array_like of bool
            Where `kspace` was measured; it broadcasts to (X, Y, Z, N). Values
            elsewhere never matter.
        mask : array_like, shape (X, Y, Z), optional
            The voxels to fit. Signal outside it is allowed for.
        coil_maps : array_like, shape (X, Y, Z, coils), optional
            Needed with coils. Their root sum of squares must be about even, or 0.
        phase : array_like, optional
            Each image's phase in radians; it broadcasts to (X, Y, Z, N). By default
            it is estimated from the sampled centre of k-space.

        Returns
        -------
        JointSpatialAngularFit
        """
        self.settings.require_sampling("fit_kspace")
        self.settings.require_no_floor("k-space")
        count = len(self.gtab.bvals)
        scan = check_kspace(kspace, sampled, mask, coil_maps, phase, count)
        model, coded = self._fit(partial(prepare_kspace, scan), AS_STORED)
        return JointSpatialAngularFit(model, coded)

    def _fit(
        self,
        prepare: Callable[[AngularDictionary, Settings], PreparedScan],
        order: VoxelOrder,
        lost_slices: NDArray[np.bool_] | None = None,
    ) -> tuple[Self, CodedVolume]:
        model = copy_model(self)  # so that nothing done to this one reaches the fit
        settings, atoms = model.settings, model.angular
        if order and settings.angular in ("auto", "ridgelets", "fibers"):
            # The fit sees the directions in the coded axes, and its result has the
            # same atoms in the stored ones.
            bvecs = model.gtab.bvecs @ order.matrix.T
            atoms = build_angular(settings, changed_table(model.gtab, bvecs=bvecs))
            stored: Any = build_angular(settings, model.gtab)
            stored.axes = stored.axes @ order.matrix
            model.__dict__.update(angular=stored)
        with thread_limit(model.num_threads):
            coded = code_scan(prepare(atoms, settings))
        coded = replace(coded, angular=model.angular, order=order)
        if lost_slices is not None and lost_slices.any():
            assert coded.outliers is not None
            outliers = coded.outliers | lost_slices
            coded = replace(coded, outliers=outliers, outliers_repaired=True)
        return model, coded


def _floor_hints(scan: Scan) -> FloorHints:
    is_absent = is_complex(scan) or FLOOR_STEP in scan.steps
    return FloorHints(is_absent, scan.noise_gain)


def _check_same_table(gtab: GradientTable, scan: Scan) -> None:
    own, other = (np.c_[t.bvals, unit_directions(t)] for t in (gtab, scan.gtab))
    if own.shape != other.shape or not np.allclose(own, other, atol=_SAME_TABLE):
        raise ValueError(
            "The model's gradient table is not that of the scan; preprocess rotates "
            "the directions. Make the model from this scan: "
            "JointSpatialAngularModel(scan.gtab)."
        )


def _check_gradients(gtab: GradientTable) -> None:
    check_weighted(gtab)
    check_reference(gtab)
    n_axes = count_axes(weighted_directions(gtab))
    if n_axes < _FEWEST_AXES:
        warn(
            f"The table has only {n_axes} distinct gradient axes (repeats and "
            f"opposite directions count once). Below {_FEWEST_AXES}, crossings cannot "
            "be resolved."
        )


def load_fit(path: PathLike) -> JointSpatialAngularFit:
    """Open a fit that `JointSpatialAngularFit.save` wrote.

    Parameters
    ----------
    path : str or path-like
        A file from this or any earlier release.

    Returns
    -------
    JointSpatialAngularFit
        With the same predictions and ODFs as the one that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a fit, or comes from a newer release.
    """
    with read_fit(path) as saved:
        model = _rebuild_model(saved)
        fit = JointSpatialAngularFit(model, saved.head.coded, saved.head)
        fit.affine = saved.affine
        return with_known_odf(fit, saved.odf, saved.response, saved.bias or False)


def _rebuild_model(saved: SavedFit) -> JointSpatialAngularModel:
    coded, sigma = saved.head.coded, saved.head.coded.sigma
    if isinstance(sigma, np.ndarray):
        sigma = coded.on_grid(sigma)
    options: dict[str, Any] = saved.options | {
        "spatial": saved.options["spatial"] or coded.spatial[0],
        "angular": coded.angular,
        "shifts": len(coded.codes),
        "sigma": sigma if saved.sigma_was_given else None,
    }
    with own_warning_filters():
        # That was said when it was fitted.
        warnings.filterwarnings("ignore", "The table has only")
        try:
            return JointSpatialAngularModel(coded.angular.gtab, **options)
        except ValueError:
            if saved.options["shifts"] == len(coded.codes):
                raise
        # The options are those of a model that was changed after the fit, and do not
        # go with its codes. Keep what the codes themselves show.
        shown = {name: options[name] for name in ("angular", "shifts", "sh_order_max")}
        return JointSpatialAngularModel(
            coded.angular.gtab, spatial=coded.spatial[0], **shown
        )
