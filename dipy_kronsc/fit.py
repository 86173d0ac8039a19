"""The fit: a sparse code that answers like a DIPY fit."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.direction.peaks import PeaksAndMetrics
from dipy.reconst.dti import TensorFit, TensorModel
from dipy.reconst.odf import OdfFit, OdfModel
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from dipy_kronsc._utils.checks import (
    check_choice,
    check_count,
    check_positive,
    real_array,
)
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import blocks, map_blocks, thread_limit
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.axes import sliced_affine, voxel_to_world
from dipy_kronsc.core.gradients import check_table
from dipy_kronsc.core.rows import BLOCK, paste_masked
from dipy_kronsc.core.samples import with_b0s
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.core.sphere import sh_basis, sh_degrees
from dipy_kronsc.denoise.floor import FloorState
from dipy_kronsc.io.fit_file import SavedFit, file_content, write_fit
from dipy_kronsc.io.mrtrix import read_mrtrix_responses
from dipy_kronsc.odf.msmt.bias import BiasField
from dipy_kronsc.odf.msmt.density import Densities
from dipy_kronsc.odf.msmt.responses import Responses, check_responses
from dipy_kronsc.odf.msmt.tissues import FittedHead, TissueTable
from dipy_kronsc.odf.peaks import (
    change_basis_in_place,
    check_peak_options,
    find_peaks,
    normalize_in_place,
)
from dipy_kronsc.odf.table import OdfTable
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.reconst.compression import compress
from dipy_kronsc.reconst.denoised_scan import denoised_samples
from dipy_kronsc.reconst.settings import plain_options
from dipy_kronsc.spatial import SpatialDictionary
from dipy_kronsc.spatial.base import Restricted
from dipy_kronsc.tensor import tensor_parameters
from dipy_kronsc.tracking.rules import check_streamline_count, checked_rules
from dipy_kronsc.tracking.seeds import checked_seeds
from dipy_kronsc.tracking.table import FiberDensity
from dipy_kronsc.tracking.tracker import Tracker

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

Model = TypeVar("Model", bound=OdfModel)

_VOXELS_AT_ONCE = 8192
_BYTES_PER_STREAMLINE = 1000  # 80 points of float32
_BASES = ("descoteaux07", "tournier07")  # of spherical harmonics, in DIPY
_PATIENCE = 1.0  # seconds before a progress bar shows


class Compression(NamedTuple):
    """The figures of a compressed fit.

    Attributes
    ----------
    n_bytes : int
        The size of its file.
    atoms_per_voxel : float
    distance : float
        The root mean square of its difference from the fit, in units of the noise.
    loss : float
        The most by which a coefficient changed, in units of the noise.
    """

    n_bytes: int
    atoms_per_voxel: float
    distance: float
    loss: float


class JointSpatialAngularFit(OdfFit):
    """The result of `JointSpatialAngularModel.fit` or of `load_fit`.

    It holds the sparse code, and expands it on demand. Indexing it like an array
    of `shape` gives the fit of those voxels; `coef` and the figures about the
    solve still describe the whole volume. All maps are zero outside the mask.

    Its ODFs are those of the model's `odf`, unless chosen with `with_odf`. Only the
    "multi_tissue" ODF is a fibre density; the others integrate to 1 over the sphere.

    Nothing that is done to the model, its table or the fitted arrays afterwards
    changes a fit.
    """

    def __init__(
        self, model: OdfModel, coded: CodedVolume, head: FittedHead | None = None
    ) -> None:
        self._model = model  # never handed out
        self._coded = coded
        if head is None:
            head = FittedHead(coded, np.ones(len(coded.S0), bool))
        self._head = head
        # For each voxel, its row among the fitted ones; -1 outside the mask.
        self._rows = coded.on_grid(np.arange(len(coded.S0), dtype=np.int32), -1)
        self._affine: NDArray | None = None
        self._affine_of_whole: NDArray | None = None
        self._last_prediction: dict[bytes, NDArray] = {}

        # For the package's own use. All parts of a fit share one table of ODFs.
        self.is_whole = True
        self.odf_table: OdfTable | TissueTable = OdfTable(
            coded, model.sh_order_max, "funk_radon"
        )

    def __getitem__(self, index: Any) -> Self:
        part = copy.copy(self)
        part.is_whole = False
        part._rows = np.asarray(self._rows[index])
        if self.affine is not None:
            part.affine = sliced_affine(self.affine, self.shape, index)
        return part

    def __repr__(self) -> str:
        return (
            f"<JointSpatialAngularFit: shape {self.shape}, "
            f"{self.atoms_per_voxel:.3g} atoms per voxel, relative residual "
            f"{self.relative_residual:.3g}, {self.odf_table.kind} ODF>"
        )

    @cached_property
    def model(self) -> Any:
        """A copy of the `JointSpatialAngularModel`, as it was when it was fitted."""
        return copy_model(self._model)

    @property
    def affine(self) -> NDArray | None:
        """The (4, 4) affine in mm, from the scan or as it was given; else None.

        It is saved, goes to `peaks`, and gives the "multi_tissue" ODF its voxel size.
        Only one that `fit` was given frees the result from how the axes are stored.
        A part that was cut by slices and integers has its own. Directions stay in the
        voxel axes of the whole, even if the part reverses or reorders those.
        """
        return self._affine

    @affine.setter
    def affine(self, affine: ArrayLike | None) -> None:
        self._affine = None if affine is None else np.array(affine)
        if self.is_whole:
            self._affine_of_whole = self._affine
            if isinstance(self.odf_table, TissueTable):  # it must be solved again
                self.odf_table = replace(self.odf_table, affine=self._affine)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the voxel grid."""
        return self._rows.shape

    @property
    def mask(self) -> NDArray[np.bool_]:
        """The voxels that were fitted, of `shape`."""
        return self._rows >= 0

    @property
    def brain_mask(self) -> NDArray[np.bool_]:
        """The brain, of `shape`, without scalp or eyes; all of `mask` if you gave that.

        It is found if the fit had an affine and no mask of yours. The "multi_tissue"
        ODF is zero outside it.
        """
        return self._image(self._head.brain) > 0

    @property
    def coef(self) -> sparse.csc_array:
        """C, (N_angular, shifts * N_spatial), with the shifts side by side."""
        return sparse.vstack(self._coded.codes, format="csr").T.copy()

    @property
    def angular(self) -> AngularDictionary:
        """The angular dictionary, whose `matrix` is Gamma, (G, N_angular)."""
        return self.model.angular

    @property
    def spatial(self) -> tuple[SpatialDictionary, ...]:
        """Psi of each shift, (V, N_spatial), with its rows as in ``data[mask]``."""
        coded = self._coded
        if not coded.order:
            return tuple(coded.spatial)
        rows = np.argsort(coded.order.rows(coded.order.stored(coded.mask)))
        return tuple(Restricted(psi, rows) for psi in coded.spatial)

    @property
    def atoms_per_voxel(self) -> float:
        """The stored coefficients, over all shifts, per fitted voxel."""
        return sum(code.nnz for code in self._coded.codes) / len(self._coded.S0)

    @property
    def compression(self) -> Compression | None:
        """The file's size and the distance from the fit, after `compress`; or None."""
        rounded = self._coded.rounded
        if rounded is None:
            return None
        size = len(file_content(self._saved()))
        return Compression(size, self.atoms_per_voxel, rounded.distance, rounded.loss)

    @property
    def lam(self) -> float | None:
        """The first pass's l1 weight at the median noise level; None if greedy."""
        return self._coded.lam

    @property
    def final_lam(self) -> float | None:
        """The l1 weight of the pass whose code is kept; `lam` if there was only one.

        It is None for a greedy solver, or if a saved fit does not say.
        """
        return self._coded.final_lam

    @property
    def interpolation(self) -> str | None:
        """What a second pass let decide the signal between the measured directions.

        It is "gaussian_process" or "atoms". It is None after one pass, or if a saved
        fit does not say.
        """
        return self._coded.interpolation

    @property
    def sigma(self) -> float | NDArray:
        """The noise level: the median of `noise_map`, or the map if one was given."""
        sigma = self._coded.sigma
        return self._image(sigma) if isinstance(sigma, np.ndarray) else sigma

    @property
    def noise_map(self) -> NDArray:
        """The noise level that the fit used in each voxel, of `shape`."""
        return self._image(self._coded.noise)

    @property
    def slice_axis(self) -> int:
        """The voxel axis of the slices: as given, as the data shows it, or else 2."""
        return self._coded.slice_axis

    @property
    def outliers(self) -> NDArray[np.bool_]:
        """Which slices along `slice_axis` have lost signal, (slices, volumes)."""
        if self._coded.outliers is not None:
            return self._coded.outliers.copy()
        n_slices = (*self._coded.mask.shape, 1)[2]  # only an old file has none
        return np.zeros((n_slices, len(self._model.gtab.bvals)), bool)

    @property
    def outliers_repaired(self) -> bool:
        """Whether the fit or `preprocess` left out any `outliers`."""
        return self._coded.outliers_repaired

    @property
    def rician_floor(self) -> FloorState:
        """What became of the floor that noise gives to magnitudes.

        It is "removed"; "absent" if the samples have none; "kept" if the options say
        so; or "unknown" if the scan was denoised before, and does not show its level.
        """
        return self._coded.rician_floor

    @property
    def converged(self) -> bool:
        """Whether every solve, and the search for `atoms_per_voxel`, met its rule."""
        return self._coded.converged

    @property
    def relative_residual(self) -> float:
        """``||fit - data|| / ||data||`` over the fitted diffusion-weighted samples."""
        return self._coded.relative_residual

    @property
    def history(self) -> np.recarray:
        """The first pass's iterations on the first shift, as in `SparseCodeResult`."""
        return self._coded.history.copy()

    @property
    def shm_coeff(self) -> NDArray:
        """The ODF in DIPY's legacy descoteaux07 basis, ``shape + (n_coeff,)``."""
        n_coeff = len(sh_degrees(self.odf_table.sh_order_max))
        return self._map(lambda rows: self.odf_table[rows], n_coeff)

    @property
    def gfa(self) -> NDArray:
        """The generalised fractional anisotropy of the ODF, of `shape`.

        It is ``std / rms`` over the sphere, which is the root of the share of the SH
        coefficients' energy that lies above the degree 0.
        """

        def from_coefficients(rows: NDArray) -> NDArray:
            squares = self.odf_table[rows] ** 2
            energy = squares.sum(axis=1)
            return np.sqrt(squares[:, 1:].sum(axis=1) / np.where(energy > 0, energy, 1))

        return self._map(from_coefficients)

    @property
    def volume_fractions(self) -> NDArray:
        """Fluid, grey matter and white matter, ``shape + (3,)``, for "multi_tissue".

        They are shares of the signal, and give no volumes of tissue. As in DIPY's fit,
        each is in units of its response, and their sum is near 1 but not held to it.
        """
        return self._image(self._densities("volume_fractions").fractions)

    @property
    def bias_field(self) -> NDArray:
        """What "multi_tissue" divided the signal by, of `shape`; 1 if it kept the bias.

        It includes the factor that brings the scan to the scale of the responses.
        """
        return self._image(self._densities("bias_field").bias)

    @property
    def seed_mask(self) -> NDArray[np.bool_]:
        """White matter, by its share and anisotropy, of `shape`, for "multi_tissue"."""
        return self._image(self._densities("seed_mask").seeds) > 0

    @property
    def tensor(self) -> TensorFit:
        """DIPY's tensors of the fitted signal: `fa`, `md`, `rd`, `ad`, `color_fa`, ...

        They use the shells up to b=1500, and higher ones that remove more noise than
        they add bias. Their directions are in voxel axes.
        """
        gtab = self._model.gtab
        inside = self.mask
        parameters = np.zeros((*self.shape, 12))
        if inside.any():
            with thread_limit(self._coded.num_threads):
                signal = predicted_rows(self[inside], gtab)
                parameters[inside] = tensor_parameters(signal, gtab)
        return TensorFit(TensorModel(self.model.gtab), parameters)

    @property
    def response(self) -> Any:
        """The response of the ODF, given or estimated, as `with_odf` takes it back."""
        return self.odf_table.dipy_response()

    def with_odf(
        self, kind: str, *, response: Any = None, keep_bias: bool | None = None
    ) -> Self:
        """Return this fit with another ODF for `odf`, `shm_coeff`, `gfa`, `peaks`.

        Parameters
        ----------
        kind : {"funk_radon", "solid_angle", "fiber", "multi_tissue"}
            The q-ball ODF, which for ridgelets is the paper's sum of spherical
            wavelets; DIPY's constant-solid-angle ODF of the fitted signal; DIPY's
            constrained spherical deconvolution of it; or the density of white matter's
            fibres beside grey matter and fluid, which is the best to track on. That one
            is on MRtrix's scale, and each fibre is continuous along itself.
        response : optional
            By default it is estimated from the whole fit. For "fiber" it is (evals, S0)
            or an `AxSymShResponse`, as DIPY's CSD takes it. For "multi_tissue" it is
            DIPY's `MultiShellResponse`, or a list of the paths of MRtrix's response
            files: white matter, fluid, and perhaps grey matter, in any order.
        keep_bias : bool, optional
            Whether "multi_tissue" follows the image's brightness. By default it does
            not: the coil's bias field is taken out, and the scan is brought to the
            scale of the responses.

        Returns
        -------
        JointSpatialAngularFit
            It shares the sparse code; nothing is fitted again.
        """
        if keep_bias is False and kind != TissueTable.kind:
            raise ValueError("Only the 'multi_tissue' ODF has a bias to remove.")
        other = self._with_known_odf(kind, response, None)
        if isinstance(other.odf_table, TissueTable):
            other.odf_table.estimate(remove_bias=not keep_bias)
        return other

    def odf(self, sphere: Sphere) -> NDArray:
        """Sample the ODF.

        Parameters
        ----------
        sphere : Sphere
            The directions, in voxel axes.

        Returns
        -------
        ndarray, shape ``shape + (n_vertices,)``
            The two deconvolved ODFs have their small negative ripple cut off.
        """
        basis = sh_basis(sphere.vertices, self.odf_table.sh_order_max).T

        def sample(rows: NDArray) -> NDArray:
            return self._rectify(self.odf_table[rows] @ basis)

        return self._map(sample, len(sphere.vertices))

    def peaks(
        self,
        sphere: Sphere = default_sphere,
        relative_peak_threshold: float = 0.5,
        min_separation_angle: float = 25.0,
        *,
        mask: ArrayLike | None = None,
        return_odf: bool = False,
        return_sh: bool = True,
        gfa_thr: float = 0.0,
        normalize_peaks: bool = False,
        sh_basis_type: str | None = None,
        legacy: bool = True,
        npeaks: int = 5,
    ) -> PeaksAndMetrics:
        """Find the ODF's peaks by the rules of DIPY's `peaks_from_model`.

        Parameters
        ----------
        sphere : Sphere, optional
            The candidate directions.
        relative_peak_threshold : float, optional
            Keep peaks that reach this share of the highest, above the minimum.
        min_separation_angle : float, optional
            Of two peaks closer than this many degrees, keep the higher.
        mask : array_like of `shape`, optional
            Leave the voxels outside it empty.
        return_odf, return_sh : bool, optional
            Whether the result has the ODFs on `sphere`, and as spherical harmonics.
        gfa_thr : float, optional
            Seek no peaks where the GFA is below this.
        normalize_peaks : bool, optional
            Divide each voxel's heights by the highest, and make them the lengths of the
            directions.
        sh_basis_type : {None, "descoteaux07", "tournier07"}, optional
            The basis of the harmonics; None is the first. They stay in voxel axes.
        legacy : bool, optional
            Whether that basis has its legacy definition.
        npeaks : int, optional
            The most peaks per voxel.

        Returns
        -------
        PeaksAndMetrics
            For DIPY's trackers and `save_pam`.
        """
        check_peak_options(relative_peak_threshold, min_separation_angle)
        check_count("npeaks", npeaks, high=100)
        check_positive("gfa_thr", gfa_thr, allow_zero=True)
        check_choice("sh_basis_type", sh_basis_type or _BASES[0], _BASES)
        part = self if mask is None else self._within(mask)
        basis = sh_basis(sphere.vertices, self.odf_table.sh_order_max).T
        with thread_limit(self._coded.num_threads):
            pam = find_peaks(
                part.shm_coeff,
                part.mask,
                sphere,
                np.ascontiguousarray(basis),
                self._rectify,
                relative_peak_threshold=relative_peak_threshold,
                min_separation_angle=min_separation_angle,
                gfa_thr=gfa_thr,
                npeaks=npeaks,
            )
        if normalize_peaks:
            normalize_in_place(pam)
        if return_odf:
            pam.odf = part.odf(sphere)
        if not return_sh:
            pam.shm_coeff = None
            pam.B = None
        elif sh_basis_type == "tournier07" or not legacy:
            change_basis_in_place(pam, sh_basis_type, legacy)
        if self.affine is not None and self._keeps_axes():
            pam.affine = self.affine.copy()
        return pam

    def predict(
        self, gtab: GradientTable | None = None, S0: ArrayLike | None = None
    ) -> NDArray:
        """Predict the signal, also in directions that were not measured.

        After two passes, the signal that the code does not hold is restored to a
        measured volume, so that it is nowhere worse than the scan. If they removed a
        Rician floor, no weighted signal is below a quarter of its noise level.

        Parameters
        ----------
        gtab : GradientTable, optional
            By default the model's. A one-shell fit predicts that shell only.
        S0 : float or array_like of `shape`, optional
            Rescale each voxel to this b0. By default the result is in image
            units, with the mean measured b0 on the b0 rows.

        Returns
        -------
        ndarray, shape ``shape + (len(gtab.bvals),)``
        """
        gtab = self._model.gtab if gtab is None else gtab
        check_table(gtab)
        if S0 is not None:
            S0 = real_array("S0", S0)
            if S0.shape not in ((), self.shape):
                raise ValueError(
                    f"S0 must be a number or of shape {self.shape}, not {S0.shape}."
                )
        self._require_map_memory(len(gtab.bvals))
        weighted = self._weighted_signal(gtab)

        def assemble(rows: NDArray) -> NDArray:
            measured_S0 = self._coded.S0[rows, None]
            signal = with_b0s(weighted[rows], measured_S0, gtab)
            return signal if S0 is None else signal / measured_S0.astype(float)

        prediction = self._map(assemble, len(gtab.bvals))
        if S0 is not None:
            prediction *= np.where(self.mask, S0, 0)[..., None]
        return prediction

    def denoise(self, scan: Scan | ArrayLike) -> NDArray[np.float32]:
        """Return the denoised scan, as `dipy_denoise_kronsc` writes it.

        It differs from `predict` in two ways. Each b0 is denoised on its own, where
        `predict` gives their measured mean. And magnitudes never fall below zero.

        Parameters
        ----------
        scan : Scan, or array_like of shape ``shape + (N,)``
            What was fitted. The fit does not keep its b0s.

        Returns
        -------
        ndarray of float32, shape ``shape + (N,)``
        """
        require_whole(self, "A part of a fit cannot denoise a scan")
        denoised = np.zeros(
            (*self.shape, len(self._model.gtab.bvals)), np.float32, order="F"
        )
        with thread_limit(self._coded.num_threads):
            paste_masked(denoised_samples(self._coded, scan), self.mask, out=denoised)
        return denoised

    def track(
        self,
        n: int,
        *,
        seeds: ArrayLike | None = None,
        directions: ArrayLike | None = None,
        include: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        min_length: float | None = None,
        max_length: float | None = None,
        random_seed: int = 0,
    ) -> "StatefulTractogram":
        """Draw probabilistic streamlines through the fibre density.

        They run where there are fibres, also through oedema, and end in grey matter or
        at the brain's rim. Any that ends in white matter or a ventricle is replaced.

        Parameters
        ----------
        n : int
            How many to return. If the seeds give fewer, a warning says so.
        seeds : array_like, optional
            A mask of `shape`, or points in world coordinates, (k, 3), to draw the
            starts from. By default it is `seed_mask`.
        directions : array_like, shape (3,) or (k, 3), optional
            In world coordinates, for all the `seeds` or for each point. A streamline
            starts along the density's highest direction within 30 degrees of it.
        include, exclude : ndarray or list of ndarray, optional
            Masks of `shape`. A streamline meets every one of `include`, and none of
            `exclude`.
        min_length, max_length : float, optional
            In mm. By default 5 voxels, and 200 voxels up to 250 mm. `max_length` may
            be infinite.
        random_seed : int, optional
            The same one gives the same streamlines, on any number of threads.

        Returns
        -------
        StatefulTractogram
            In world coordinates, for DIPY's `save_tractogram`.
        """
        require_whole(self, "A part of a fit cannot be tracked")
        if self.affine is None or len(self.shape) != 3:
            raise ValueError(
                "Tracking needs a volume and its affine. Fit a Scan, or give affine=."
            )
        check_streamline_count(n)
        require_memory(
            float(n) * _BYTES_PER_STREAMLINE,
            f"Holding {n} streamlines",
            "Ask for fewer, or use the commands' --track, which holds none.",
        )
        check_count("random_seed", random_seed, low=0, high=2**63)
        grid = self.shape, self.affine
        rules = checked_rules(*grid, min_length, max_length, include, exclude)
        starts = checked_seeds(*grid, seeds, directions)
        with thread_limit(self._coded.num_threads):
            tracker = Tracker(fiber_density(self), rules)
            lines = tracker.streamlines(n, starts, random_seed, self._model.verbose)
            return tracker.tractogram(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one HDF5 file, which `load_fit` opens.

        Parameters
        ----------
        path : str or path-like
            A file already there is replaced only once the new one is complete.
        """
        require_whole(self, "A part of a fit cannot be saved")
        write_fit(path, self._saved())

    def compress(self, loss: float = 1.75) -> Self:
        """Return this fit as a code that is many times smaller to save.

        It is still ``Gamma C Psi^T``: Psi is the Haar basis, Gamma is learned from the
        fitted signal, and C is rounded. It keeps the denoised signal, so it does not
        replace the raw scan.

        Parameters
        ----------
        loss : float, optional
            The most by which a coefficient may change, in units of the noise. The
            signal changes by less, typically a quarter of that.

        Returns
        -------
        JointSpatialAngularFit
            With the same ODF, responses and brain. `compression` says how it went.
        """
        require_whole(self, "A part of a fit cannot be compressed")
        loss = check_positive("loss", loss)
        odfs = self.odf_table
        with thread_limit(self._coded.num_threads):
            coded = compress(self._coded, loss, odfs.sh_order_max)
        model = copy.copy(self._model)
        model.angular = coded.angular
        model.shifts = 1
        if isinstance(coded.sigma, np.ndarray):
            model.sigma = coded.on_grid(coded.sigma)
        head = replace(self._head, coded=coded, known_brain=self._head.brain)
        small = type(self)(model, coded, head)
        small.affine = self.affine
        return small._with_known_odf(odfs.kind, odfs.response, odfs.bias)

    def _with_known_odf(self, kind: str, response: Any, bias: BiasField | None) -> Self:
        """Return a copy with another ODF, and estimate nothing for it."""
        other = copy.copy(self)
        order = self.odf_table.sh_order_max
        if isinstance(kind, str) and kind == TissueTable.kind:
            other.odf_table = TissueTable(
                self._head,
                order,
                self._affine_of_whole,
                self._model.verbose,
                _given_responses(response, self._coded.angular.gtab),
                bias,
            )
        else:
            other.odf_table = OdfTable(self._coded, order, kind, response)
        return other

    def _within(self, mask: ArrayLike) -> Self:
        """Return this fit as if the voxels outside `mask` had not been fitted."""
        if np.shape(mask) != self.shape:
            raise ValueError(
                f"mask has shape {np.shape(mask)}, but the fit has {self.shape}."
            )
        part = self[...]
        part._rows = np.where(np.asarray(mask, bool), self._rows, -1)
        return part

    def _saved(self) -> SavedFit:
        """Return all that the fit's file holds."""
        settings = self._model.settings
        return SavedFit(
            self._head,
            plain_options(settings),
            settings.sigma is not None,
            self._affine_of_whole,
            self.odf_table.kind,
            self.odf_table.response,
            self.odf_table.bias,
        )

    def _keeps_axes(self) -> bool:
        """Return whether the directions are in the voxel axes of `affine`."""
        whole = self._affine_of_whole
        if self.is_whole or self.affine is None or whole is None:
            return True
        return np.allclose(voxel_to_world(self.affine), voxel_to_world(whole))

    def _weighted_signal(self, gtab: GradientTable) -> NDArray:
        """Return the prediction for all fitted voxels and weighted volumes, (V, G)."""
        if self.is_whole:
            return self._coded.prediction(gtab)
        # A loop over voxels would otherwise expand the whole volume for each one.
        key = np.c_[gtab.bvals, gtab.bvecs, gtab.b0s_mask].tobytes()
        if key not in self._last_prediction:
            self._last_prediction.clear()
            self._last_prediction[key] = self._coded.prediction(gtab)
        return self._last_prediction[key]

    def _rectify(self, odfs: NDArray) -> NDArray:
        """Cut off the negative ripple of sampled ODFs, if they are deconvolved ones."""
        is_deconvolved = self.odf_table.kind in ("fiber", TissueTable.kind)
        return np.maximum(odfs, 0, out=odfs) if is_deconvolved else odfs

    def _densities(self, attribute: str) -> Densities:
        """Return the multi-tissue result, or say that this ODF lacks `attribute`."""
        if not isinstance(self.odf_table, TissueTable):
            raise AttributeError(
                f"The {self.odf_table.kind!r} ODF has no {attribute}. Use "
                f"fit.with_odf('multi_tissue').{attribute}."
            )
        return self.odf_table.densities

    def _require_map_memory(self, *trailing: int) -> None:
        require_memory(
            8.0 * self._rows.size * np.prod(trailing),
            f"An array of shape {(*self.shape, *trailing)}",
            "Index the fit first, as in fit[:, :, 10] or fit[fit.mask].",
        )

    def _image(self, values: NDArray) -> NDArray:
        """Return the fitted voxels' `values`, (V, ...), on the grid of `shape`."""
        return self._map(lambda rows: values[rows], *values.shape[1:])

    def _map(self, function: Callable[[NDArray], NDArray], *trailing: int) -> NDArray:
        """Fill ``shape + trailing`` with `function` of the fitted voxels' rows."""
        self._require_map_memory(*trailing)
        rows = self._rows.ravel()
        inside = np.flatnonzero(rows >= 0)
        result = np.zeros((rows.size, *trailing))
        verbose = self._model.verbose
        with ProgressBar("Mapping", len(inside), verbose, delay=_PATIENCE) as bar:
            for block in blocks(len(inside), _VOXELS_AT_ONCE):
                result[inside[block]] = function(rows[inside[block]])
                bar.update(block.stop - block.start)
        return result.reshape((*self.shape, *trailing))


def _given_responses(response: Any, gtab: GradientTable) -> Responses | None:
    """Return the tissues' responses that the user gave as an object or as files."""
    if response is None:
        return None
    if isinstance(response, list | tuple) and all(
        isinstance(item, str | os.PathLike) for item in response
    ):
        response = read_mrtrix_responses(response)
    return check_responses(response, gtab)


def copy_model(model: Model) -> Model:
    """Return a copy of `model` with its own table, dictionaries and noise map."""
    copies: dict[int, object] = {}
    for dictionary in (model.spatial, model.angular, model.settings.angular):
        try:
            copy.deepcopy(dictionary, copies)
        except Exception:  # a user's own may hold a lock or an open file
            copies[id(dictionary)] = copy.copy(dictionary)
    twin = copy.deepcopy(model, copies)
    twin.angular.gtab = twin.gtab
    return twin


def with_known_odf(
    fit: JointSpatialAngularFit,
    kind: str,
    response: Any,
    bias: BiasField | None,
) -> JointSpatialAngularFit:
    """Return `fit` with the ODF, response and any bias field that its file holds."""
    return fit._with_known_odf(kind, response, bias)


def denoised_rows(fit: JointSpatialAngularFit, scan: Scan) -> NDArray[np.float32]:
    """Return ``fit.denoise(scan)[fit.mask]``, without the memory of the whole grid."""
    fit._last_prediction.clear()  # which is as large
    return denoised_samples(fit._coded, scan)


def predicted_rows(
    fit: JointSpatialAngularFit, gtab: GradientTable
) -> NDArray[np.float32]:
    """Return ``fit.predict(gtab)[fit.mask]``, in float32."""
    weighted = fit._weighted_signal(gtab)
    voxels = fit._rows[fit.mask]
    signal = np.empty((len(voxels), len(gtab.bvals)), np.float32)

    def fill(block: slice) -> None:
        rows = voxels[block]
        signal[block] = with_b0s(weighted[rows], fit._coded.S0[rows, None], gtab)

    map_blocks(fill, len(voxels), BLOCK)
    return signal


def has_density(fit: JointSpatialAngularFit) -> bool:
    """Return whether the ODF of `fit` is the fibre density."""
    return isinstance(fit.odf_table, TissueTable)


def has_brain(fit: JointSpatialAngularFit) -> bool:
    """Return whether the brain of `fit` was given or found."""
    return fit._head.found_brain is not None


def fiber_density(fit: JointSpatialAngularFit) -> FiberDensity:
    """Return what a `Tracker` needs of a whole `fit`, deconvolving it if need be."""
    if not has_density(fit):
        fit = fit.with_odf(TissueTable.kind)
    densities = fit._densities("density")
    brain = fit.brain_mask
    rows = fit._rows[brain]
    return FiberDensity(
        brain,
        np.asarray(fit.affine),
        densities.shm_coeff[rows],
        densities.fractions[rows],
        densities.seeds[rows],
    )


def require_whole(fit: JointSpatialAngularFit, problem: str) -> None:
    """Raise, starting with `problem`, if `fit` is an indexed part."""
    if not fit.is_whole:
        raise ValueError(
            f"{problem}, as its code describes the whole volume. Use the fit that you "
            "indexed."
        )
