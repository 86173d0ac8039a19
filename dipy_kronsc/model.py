"""The DIPY model: its options, its checks of the data, and the opening of a fit."""

import inspect
import warnings
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.odf import OdfModel
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import logger, own_warning_filters, warn
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.axes import check_slice_axis, voxel_size_of
from dipy_kronsc.core.gradients import (
    check_reference,
    check_weighted,
    count_axes,
    unit_directions,
    weighted_directions,
)
from dipy_kronsc.core.samples import check_scan, check_weights
from dipy_kronsc.core.scan import Scan, is_complex
from dipy_kronsc.fit import JointSpatialAngularFit, copy_model, with_known_odf
from dipy_kronsc.io.fit_file import SavedFit, read_fit
from dipy_kronsc.odf.msmt.tissues import FittedHead
from dipy_kronsc.odf.table import check_odf
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.reconst.coder import FitProgress
from dipy_kronsc.reconst.kspace.measurements import check_kspace
from dipy_kronsc.reconst.kspace.unfolding import prepare_kspace
from dipy_kronsc.reconst.one_pass import fit_one_pass
from dipy_kronsc.reconst.preparation import PreparedScan, prepare_images
from dipy_kronsc.reconst.settings import OPTION_NAMES, Settings, build_angular
from dipy_kronsc.reconst.two_pass import fit_two_passes

_FEWEST_AXES = 12  # of the gradients; fewer cannot resolve a crossing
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
    odf : {"funk_radon", "solid_angle", "fiber", "multi_tissue"}, optional
        The ODF of the fit, as in `JointSpatialAngularFit.with_odf`. It does not change
        the code.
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
        The checked options of the code, as they were given. Each is also an attribute,
        where `angular` is the dictionary itself and `second_pass` says whether it
        runs. Setting such an attribute, or `gtab`, checks the options again. It never
        changes a fit that was made before.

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
        odf: str = "funk_radon",
        spatial: Any = "haar",
        angular: str | AngularDictionary = "auto",
        lam: float | None = None,
        atoms_per_voxel: float | None = None,
        sigma: float | NDArray | None = None,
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
        self.odf = odf
        self.settings = Settings(
            spatial=spatial,
            angular=angular,
            lam=lam,
            atoms_per_voxel=atoms_per_voxel,
            sigma=sigma,
            solver=solver,
            refit=refit,
            shifts=shifts,
            second_pass=second_pass,
            remove_rician_floor=remove_rician_floor,
            repair_outliers=repair_outliers,
            alpha=alpha,
            sh_order_max=sh_order_max,
            tol=tol,
            max_iter=max_iter,
            num_threads=num_threads,
            verbose=verbose,
        )
        super().__init__(gtab)  # sets `gtab`, and with that the options' attributes

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "gtab":
            _check_gradients(value)
            self._configure(value, self.settings)
        elif name in OPTION_NAMES:
            self._configure(self.gtab, replace(self.settings, **{name: value}))
        else:
            if name == "odf":
                check_odf(value, None)
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        options = {"odf": self.odf} | vars(self.settings)
        words = [f"<{len(self.gtab.bvals)} volumes>"]
        for name, parameter in _PARAMETERS.items():
            value = options.get(name, parameter.default)
            if isinstance(value, np.ndarray):
                words.append(f"{name}=<map of shape {value.shape}>")
            elif value != parameter.default:
                words.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(words)})"

    def _configure(self, gtab: GradientTable, settings: Settings) -> None:
        """Build Gamma and show each option as an attribute, or else raise."""
        attributes = {name: getattr(settings, name) for name in OPTION_NAMES}
        attributes.update(
            gtab=gtab,
            settings=settings,
            angular=build_angular(settings, gtab),
            second_pass=settings.two_passes,
        )
        for name, value in attributes.items():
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
        if isinstance(data, Scan):
            _check_same_table(self.gtab, data)
            scan = data
        else:
            scan = Scan(np.asarray(data), self.gtab)
        if np.ndim(scan.data) < 3:
            raise ValueError(self._advice_for_voxels(np.shape(scan.data)))
        scan = self._checked_scan(scan, mask, weights, slice_axis, affine)
        voxel_size = None if scan.affine is None else voxel_size_of(scan.affine)

        model = copy_model(self)  # so that nothing done to this one reaches the fit
        with thread_limit(self.num_threads):
            coded = _code(prepare_images(scan, model.angular, model.settings))
        # The code's atoms may have been turned with the axes. No option has changed.
        object.__setattr__(model, "angular", coded.angular)

        # The brain is sought, on demand, where the user has not outlined the tissue.
        is_placed_volume = voxel_size is not None and coded.mask.ndim == 3
        brain = None
        if not (is_placed_volume and scan.is_mask_computed):
            brain = np.ones(len(coded.S0), bool)
        fit = JointSpatialAngularFit(model, coded, FittedHead(coded, brain, voxel_size))
        fit.affine = scan.affine
        return fit.with_odf(self.odf)

    def _advice_for_voxels(self, shape: tuple[int, ...]) -> str:
        """Return what to do in place of fitting single voxels."""
        # The GFA of a Funk-Radon ODF is below the thresholds that people track with.
        sharper = '.with_odf("solid_angle")' if self.odf == "funk_radon" else ""
        return (
            f"data has shape {shape}, but this model fits a whole volume (X, Y, Z, N) "
            "or slice (X, Y, N) at once. peaks_from_model and other voxel-by-voxel "
            "callers cannot drive it. For one voxel, index the fit: fit[x, y, z]. For "
            "peaks, use this line, with your own thresholds:\n"
            f"model.fit(data, mask=mask){sharper}.peaks(sphere, "
            "relative_peak_threshold=0.5, min_separation_angle=25)"
        )

    def _checked_scan(
        self,
        scan: Scan,
        mask: ArrayLike | None,
        weights: ArrayLike | None,
        slice_axis: int | None,
        affine: ArrayLike | None,
    ) -> Scan:
        """Merge the other arguments of `fit` into `scan`, and check them all.

        The result has a boolean mask, and any weights in the shape of its data.
        """
        is_mask_computed = mask is None and scan.is_mask_computed
        data, mask = check_scan(
            scan.data, scan.mask if mask is None else mask, self.gtab
        )
        axis = check_slice_axis(scan.slice_axis if slice_axis is None else slice_axis)
        if is_complex(scan):
            self.settings.require_no_floor("Complex data")

        # Lost slices of another axis, or of a scan that was cut since, do not apply.
        outliers = scan.outliers
        if (
            outliers is None
            or axis is None
            or axis != scan.slice_axis
            or outliers.shape != (data.shape[axis], data.shape[-1])
        ):
            outliers = None
        return replace(
            scan,
            data=data,
            mask=mask,
            is_mask_computed=is_mask_computed,
            weights=self._checked_weights(scan, weights, mask),
            affine=scan.affine if affine is None else np.asarray(affine),
            slice_axis=axis,
            outliers=outliers,
        )

    def _checked_weights(
        self, scan: Scan, weights: ArrayLike | None, mask: NDArray[np.bool_]
    ) -> NDArray | None:
        """Return the product of `weights` and the scan's own, if there are any."""
        factors = [] if weights is None else [weights]
        if scan.weights is not None:
            if scan.outliers is None or self.settings.algorithm.takes_sampling:
                factors.append(scan.weights)
            else:
                logger.info(
                    "This solver takes no weights, and fits what preprocess filled in."
                )
        if not factors:
            return None
        checked = [check_weights(f, np.shape(scan.data), mask) for f in factors]
        self.settings.require_sampling("weights")
        return reduce(np.multiply, checked)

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
        n_volumes = len(self.gtab.bvals)
        scan = check_kspace(kspace, sampled, mask, coil_maps, phase, n_volumes)
        model = copy_model(self)
        with thread_limit(self.num_threads):
            coded = _code(prepare_kspace(scan, model.angular, model.settings))
        return JointSpatialAngularFit(model, coded).with_odf(self.odf)


_PARAMETERS = inspect.signature(JointSpatialAngularModel).parameters


def _code(scan: PreparedScan) -> CodedVolume:
    """Run the default fit or the paper's, as the settings of `scan` say."""
    with FitProgress(scan.settings, not scan.spatial[0].orthonormal) as progress:
        if scan.settings.two_passes:
            return fit_two_passes(scan, progress)
        return fit_one_pass(scan, progress)


def _check_same_table(gtab: GradientTable, scan: Scan) -> None:
    """Raise unless `scan` was measured with the model's table `gtab`."""
    own = np.c_[gtab.bvals, unit_directions(gtab)]
    other = np.c_[scan.gtab.bvals, unit_directions(scan.gtab)]
    if own.shape != other.shape or not np.allclose(own, other, atol=_SAME_TABLE):
        raise ValueError(
            "The model's gradient table is not that of the scan; preprocess rotates "
            "the directions. Make the model from this scan: "
            "JointSpatialAngularModel(scan.gtab)."
        )


def _check_gradients(gtab: GradientTable) -> None:
    """Raise if no fit can work on `gtab`, and warn if it has few directions."""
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
        model.odf = saved.odf
        fit = JointSpatialAngularFit(model, saved.head.coded, saved.head)
        fit.affine = saved.affine
        return with_known_odf(fit, saved.odf, saved.response, saved.bias)


def _rebuild_model(saved: SavedFit) -> JointSpatialAngularModel:
    """Return the model whose options a saved fit records."""
    coded = saved.head.coded
    sigma = coded.sigma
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
