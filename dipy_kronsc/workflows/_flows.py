"""The three workflows: their flags, and the files that each one writes."""

from pathlib import Path

from dipy.workflows.workflow import Workflow

from dipy_kronsc._utils.atomic import PathLike
from dipy_kronsc._utils.checks import check_choice
from dipy_kronsc.workflows._cohort.plan import Patterns, plan_jobs
from dipy_kronsc.workflows._cohort.run import run_cohort
from dipy_kronsc.workflows._help import with_flag_help
from dipy_kronsc.workflows._study.derivatives import Selection, run_study
from dipy_kronsc.workflows._subject.denoised import DenoisedScan
from dipy_kronsc.workflows._subject.odfs import Odfs
from dipy_kronsc.workflows._subject.options import (
    OPPOSITES,
    DenoiseOptions,
    OdfOptions,
    Usual,
)
from dipy_kronsc.workflows._subject.products import Product


class _KronscFlow(Workflow):
    def _run(self, product: Product, given: Patterns) -> None:
        # DIPY's own iterator pairs subjects unchecked, lets outputs collide, and
        # treats existing outputs as success, so the planning is done here.
        jobs = plan_jobs(product, given, self._output_strategy, self._mix_names)
        self.last_generated_outputs = dict(jobs[-1].outputs)
        run_cohort(jobs, product.options, overwrite=self._force_overwrite)


class ReconstKronscFlow(_KronscFlow):
    """The workflow behind `dipy_fit_kronsc`."""

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name under which other workflows list this one's flags."""
        return "kronsc"

    @with_flag_help
    def run(
        self,
        input_files: PathLike,
        bvalues_files: PathLike,
        bvectors_files: PathLike | None = None,
        mask_files: PathLike | None = None,
        *,
        b0_threshold: float = 50.0,
        bvecs_tol: float = 0.01,
        fsl_bvecs: bool = False,
        shells: list[float] | None = None,
        spatial: str = "haar",
        angular: str = "auto",
        lam: float | None = None,
        atoms_per_voxel: float | None = None,
        sigma: float | None = None,
        sigma_files: PathLike | None = None,
        weight_files: PathLike | None = None,
        phase_files: PathLike | None = None,
        imaginary_files: PathLike | None = None,
        solver: str = "fista",
        alpha: float | None = None,
        no_refit: bool = False,
        shifts: int = 1,
        second_pass: str = "auto",
        remove_rician_floor: bool = False,
        repair_outliers: bool = False,
        correct_motion: bool = False,
        phase_axis: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        num_threads: int | None = None,
        odf: str = "funk_radon",
        frf: list[float] | None = None,
        response_files: list[PathLike] | None = None,
        sh_order_max: int = 8,
        sphere_name: str | None = None,
        relative_peak_threshold: float = 0.5,
        min_separation_angle: float = 25.0,
        extract_pam_values: bool = False,
        save_mrtrix: bool = False,
        save_sigma: bool = False,
        save_fit: bool = False,
        save_quality: bool = False,
        skip_finished: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        worker_wait: float | None = None,
        out_dir: PathLike = "",
        out_pam: str = Usual("peaks.pam5"),
        out_fa: str = Usual("kronsc_fa.nii.gz"),
        out_shm: str = Usual("shm.nii.gz"),
        out_peaks_dir: str = Usual("peaks_dirs.nii.gz"),
        out_peaks_values: str = Usual("peaks_values.nii.gz"),
        out_peaks_indices: str = Usual("peaks_indices.nii.gz"),
        out_sphere: str = Usual("sphere.txt"),
        out_gfa: str = Usual("gfa.nii.gz"),
        out_b: str = Usual("B.nii.gz"),
        out_qa: str = Usual("qa.nii.gz"),
        out_mrtrix: str = Usual("shm_mrtrix.nii.gz"),
        out_wm: str = Usual("kronsc_wm.nii.gz"),
        out_gm: str = Usual("kronsc_gm.nii.gz"),
        out_csf: str = Usual("kronsc_csf.nii.gz"),
        out_seeds: str = Usual("kronsc_seeds.nii.gz"),
        out_gm_mrtrix: str = Usual("gm_mrtrix.nii.gz"),
        out_csf_mrtrix: str = Usual("csf_mrtrix.nii.gz"),
        out_wm_response: str = Usual("response_wm.txt"),
        out_gm_response: str = Usual("response_gm.txt"),
        out_csf_response: str = Usual("response_csf.txt"),
        out_sigma: str = Usual("kronsc_sigma.nii.gz"),
        out_fit: str = Usual("fit.h5"),
        out_quality: str = Usual("quality.png"),
        out_motion: str = Usual("motion.tsv"),
        out_mask: str = Usual("computed_mask.nii.gz"),
        out_report: str = Usual("report.json"),
    ) -> None:
        """Fit ODFs and peaks with one spatial-angular sparse code per scan.

        To track, add --odf multi_tissue, which gives a fibre density and
        tissue maps. For a raw scan, add --correct_motion.
        """
        given = Patterns(input_files, bvalues_files, bvectors_files, mask_files)
        self._run(Odfs(OdfOptions.of(locals())), given)


class DenoiseKronscFlow(_KronscFlow):
    """The workflow behind `dipy_denoise_kronsc`."""

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name under which other workflows list this one's flags."""
        return "denoise_kronsc"

    @with_flag_help
    def run(
        self,
        input_files: PathLike,
        bvalues_files: PathLike,
        bvectors_files: PathLike | None = None,
        mask_files: PathLike | None = None,
        *,
        b0_threshold: float = 50.0,
        bvecs_tol: float = 0.01,
        fsl_bvecs: bool = False,
        shells: list[float] | None = None,
        spatial: str = "haar",
        angular: str = "auto",
        lam: float | None = None,
        atoms_per_voxel: float | None = None,
        sigma: float | None = None,
        sigma_files: PathLike | None = None,
        weight_files: PathLike | None = None,
        phase_files: PathLike | None = None,
        imaginary_files: PathLike | None = None,
        solver: str = "fista",
        alpha: float | None = None,
        no_refit: bool = False,
        shifts: int | None = None,
        second_pass: str = "auto",
        remove_rician_floor: bool = False,
        repair_outliers: bool = False,
        correct_motion: bool = False,
        phase_axis: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        num_threads: int | None = None,
        target_bvals: PathLike | None = None,
        target_bvecs: PathLike | None = None,
        save_residual: bool = False,
        save_sigma: bool = False,
        save_fit: bool = False,
        save_quality: bool = False,
        skip_finished: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        worker_wait: float | None = None,
        out_dir: PathLike = "",
        out_denoised: str = Usual("dwi_kronsc.nii.gz"),
        out_bval: str = Usual("dwi_kronsc.bval"),
        out_bvec: str = Usual("dwi_kronsc.bvec"),
        out_residual: str = Usual("dwi_kronsc_residual.nii.gz"),
        out_sigma: str = Usual("dwi_kronsc_sigma.nii.gz"),
        out_fit: str = Usual("dwi_kronsc_fit.h5"),
        out_quality: str = Usual("dwi_kronsc_quality.png"),
        out_motion: str = Usual("dwi_kronsc_motion.tsv"),
        out_mask: str = Usual("dwi_kronsc_mask.nii.gz"),
        out_report: str = Usual("dwi_kronsc_report.json"),
    ) -> None:
        """Denoise a diffusion scan with one spatial-angular sparse code.

        The result keeps the input's header and volume order. Outside a given
        mask it is zero; outside a computed one it keeps the input's values.
        """
        given = Patterns(input_files, bvalues_files, bvectors_files, mask_files)
        self._run(DenoisedScan(DenoiseOptions.of(locals())), given)


class BidsKronscFlow(Workflow):
    """The workflow behind `dipy_kronsc_bids`."""

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name under which other workflows list this one's flags."""
        return "kronsc_bids"

    @with_flag_help
    def run(
        self,
        bids_dir: PathLike,
        output_dir: PathLike,
        analysis_level: str,
        *,
        participant_label: list[str] | None = None,
        session_label: list[str] | None = None,
        join_runs: bool = False,
        b0_threshold: float = 50.0,
        bvecs_tol: float = 0.01,
        shells: list[float] | None = None,
        spatial: str = "haar",
        angular: str = "auto",
        lam: float | None = None,
        atoms_per_voxel: float | None = None,
        sigma: float | None = None,
        solver: str = "fista",
        alpha: float | None = None,
        no_refit: bool = False,
        shifts: int | None = None,
        second_pass: str = "auto",
        remove_rician_floor: bool = False,
        keep_rician_floor: bool = False,
        repair_outliers: bool = False,
        correct_motion: bool = False,
        keep_motion: bool = False,
        phase_axis: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        num_threads: int | None = None,
        odf: str = "solid_angle",
        frf: list[float] | None = None,
        response_files: list[PathLike] | None = None,
        sh_order_max: int = 8,
        sphere_name: str | None = None,
        relative_peak_threshold: float = 0.5,
        min_separation_angle: float = 25.0,
        save_fit: bool = False,
        skip_finished: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        worker_wait: float | None = None,
    ) -> None:
        """Fit every diffusion scan of a BIDS dataset, raw or from QSIPrep.

        Each scan gets a fibre density to track on, tissue maps, FA and the
        solid-angle ODF. One HTML page shows every scan, the worst first.
        """
        flags = dict(locals())
        check_choice("analysis_level", analysis_level, ["participant"])
        # The rest is said in the flags of dipy_fit_kronsc. None leaves it to the scan.
        for do, do_not in OPPOSITES.items():
            if flags[do] and flags[do_not]:
                raise ValueError(f"Give {do} or {do_not}, not both.")
            flags[do] = False if flags[do_not] else flags[do] or None
        flags |= dict.fromkeys(["save_mrtrix", "save_sigma", "save_quality"], True)
        options = OdfOptions.of(flags)
        jobs = run_study(
            Path(bids_dir).resolve(),
            Path(output_dir).resolve(),
            Selection(_as_list(participant_label), _as_list(session_label), join_runs),
            options,
            self._force_overwrite,
        )
        self.last_generated_outputs = dict(jobs[-1].outputs)


def _as_list(labels: list[str] | str | None) -> list[str]:
    return [labels] if isinstance(labels, str) else list(map(str, labels or []))
