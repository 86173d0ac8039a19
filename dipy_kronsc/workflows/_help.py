"""The help of every flag, from which DIPY builds the command lines.

DIPY pairs docstring entries with arguments by position and finds the type by
substring, so the entries are put in order here, from plain type words.
"""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Run = TypeVar("Run", bound=Callable[..., Any])

_FLAGS = {
    "bids_dir": ("string", "The root of a raw BIDS dataset, or of QSIPrep's output."),
    "output_dir": ("string", "The folder of the derivative dataset."),
    "analysis_level": ("string", "participant, the only level."),
    "participant_label": ("variable string", "Only these, with or without 'sub-'."),
    "session_label": ("variable string", "Only these, with or without 'ses-'."),
    "join_runs": (
        "bool",
        "Fit the runs of a session together, where they are parts of one acquisition.",
    ),
    "input_files": ("string", "The diffusion image. Quote a wildcard to process many."),
    "bvalues_files": (
        "string",
        "The b-values; or one MRtrix, Camino or 'b x y z' table in place of this and "
        "the b-vectors.",
    ),
    "bvectors_files": (
        "string",
        "The b-vectors, in voxel axes unless --fsl_bvecs is given.",
    ),
    "mask_files": ("string", "The mask. If left out, one is computed and saved."),
    "b0_threshold": ("float", "Volumes with this b-value or less are b0 volumes."),
    "bvecs_tol": ("float", "How far the length of a b-vector may be from 1."),
    "fsl_bvecs": (
        "bool",
        "The b-vectors follow FSL's rule, as those from dcm2niix do.",
    ),
    "shells": ("variable float", "Use only the shells at these b-values."),
    "spatial": (
        "string",
        "haar, identity, curvelet, or an orthogonal wavelet such as db2.",
    ),
    "angular": ("string", "auto, ridgelets, fibers or sh."),
    "lam": (
        "float",
        "The l1 weight, in image units. By default 3 times the noise level, and a "
        "second pass follows.",
    ),
    "atoms_per_voxel": ("float", "The sparsity to reach, in place of --lam."),
    "sigma": ("float", "The noise level. By default it is estimated."),
    "sigma_files": ("string", "A map of the noise level, in place of --sigma."),
    "weight_files": (
        "string",
        "How far to trust each sample: eddy's outlier map, SHARD's slice weights, or a "
        "4D image from 0 to 1.",
    ),
    "phase_files": (
        "string",
        "The phase of the image, in radians or as dcm2niix writes it. Complex data has "
        "no Rician floor.",
    ),
    "imaginary_files": ("string", "The imaginary part, if the image is the real one."),
    "solver": ("string", "fista, fista_plain, admm, dadmm, omp, omp_pgd or tv."),
    "alpha": ("float", "The weight of the total variation, for --solver tv."),
    "no_refit": ("bool", "Keep the shrinkage of the plain lasso."),
    "shifts": (
        "int",
        "Average this many translated fits; 8 gives the best quality for its time. "
        "Denoising and BIDS take 8 for any wavelet, unless --atoms_per_voxel is given.",
    ),
    "second_pass": (
        "string",
        "on, off, or auto: on for a wavelet or curvelets, with a refit and an "
        "automatic lam. off is the plain lasso and its refit.",
    ),
    "remove_rician_floor": (
        "bool",
        "Fit the true signal, not the mean noisy magnitude.",
    ),
    "keep_rician_floor": ("bool", "Fit the mean noisy magnitude, as it was measured."),
    "repair_outliers": (
        "bool",
        "Leave the slices that lost signal out of the fit, which fills them in.",
    ),
    "correct_motion": (
        "bool",
        "First correct head motion and eddy currents, as a raw scan needs. Slices "
        "that lost signal are then repaired too.",
    ),
    "keep_motion": ("bool", "Fit raw scans as they are, without correcting motion."),
    "phase_axis": (
        "int",
        "The voxel axis of the phase encoding, 0, 1 or 2, for correcting eddy "
        "currents. By default it is found from a BIDS sidecar, or from the data.",
    ),
    "tol": ("float", "The solver's relative tolerance."),
    "max_iter": ("int", "The solver's most iterations."),
    "num_threads": (
        "int",
        "Threads per subject. By default all that this job may use.",
    ),
    "odf": (
        "string",
        "funk_radon, solid_angle, fiber, or multi_tissue: a fibre density, which is "
        "the best to track on.",
    ),
    "response_files": (
        "variable string",
        "MRtrix's response files for the fibre density: white matter, fluid and "
        "perhaps grey matter. By default they are estimated.",
    ),
    "frf": (
        "variable float",
        "The fibre response for --odf fiber, in 1e-4 mm^2/s, such as 15 4 4. By "
        "default it is estimated.",
    ),
    "sh_order_max": ("int", "The even order at which ODFs are expanded."),
    "sphere_name": ("string", "The DIPY sphere on which peaks are sought."),
    "relative_peak_threshold": (
        "float",
        "Keep peaks that reach this share of the highest.",
    ),
    "min_separation_angle": ("float", "The least angle between peaks, in degrees."),
    "extract_pam_values": (
        "bool",
        "Also save the contents of the PAM5 file as images.",
    ),
    "target_bvals": ("string", "Predict on these b-values, or on this whole table."),
    "target_bvecs": ("string", "The b-vectors that go with --target_bvals."),
    "save_mrtrix": ("bool", "Also save the ODFs in the basis and frame of MRtrix."),
    "save_residual": ("bool", "Also save the input less the fit."),
    "save_sigma": ("bool", "Also save the map of the noise level."),
    "save_fit": ("bool", "Also save the sparse code, for load_fit."),
    "save_quality": ("bool", "Also save a one-page picture of the fit."),
    "skip_finished": ("bool", "Pass over subjects that these settings have finished."),
    "workers": ("int", "Spread the subjects over this many local Dask workers."),
    "scheduler": (
        "string",
        "Spread the subjects over the Dask cluster at this address.",
    ),
    "worker_wait": (
        "float",
        "Give up after this many seconds without a worker. By default 30, and no "
        "limit for the first worker.",
    ),
    "out_dir": ("string", "The output folder; by default the current one."),
    "out_pam": ("string", "The peaks and ODFs, for dipy_track."),
    "out_fa": ("string", "The FA of the fitted signal, to stop tracking on."),
    "out_shm": ("string", "The ODFs in DIPY's legacy descoteaux07 basis."),
    "out_peaks_dir": ("string", "The peak directions."),
    "out_peaks_values": ("string", "The peak heights."),
    "out_peaks_indices": ("string", "The peaks' vertices on the sphere."),
    "out_sphere": ("string", "The sphere's vertices."),
    "out_gfa": ("string", "The generalised fractional anisotropy."),
    "out_b": ("string", "The basis matrix on the sphere."),
    "out_qa": ("string", "The quantitative anisotropy."),
    "out_mrtrix": ("string", "The ODFs for MRtrix."),
    "out_wm": ("string", "The fraction of white matter, for --odf multi_tissue."),
    "out_gm": ("string", "The fraction of grey matter."),
    "out_csf": ("string", "The fraction of fluid."),
    "out_seeds": ("string", "The mask of white matter, to seed tracking in."),
    "out_gm_mrtrix": ("string", "Grey matter on the scale of MRtrix, for mtnormalise."),
    "out_csf_mrtrix": ("string", "Fluid on that scale."),
    "out_wm_response": ("string", "The estimated response of white matter."),
    "out_gm_response": ("string", "That of grey matter."),
    "out_csf_response": ("string", "That of fluid."),
    "out_denoised": ("string", "The fitted diffusion image."),
    "out_bval": ("string", "Its b-values, if its table differs from the input's."),
    "out_bvec": ("string", "Its b-vectors, which --correct_motion turns."),
    "out_residual": ("string", "The input less the fit."),
    "out_sigma": ("string", "The map of the noise level."),
    "out_fit": ("string", "The sparse code."),
    "out_quality": ("string", "The picture of the fit."),
    "out_motion": ("string", "The motion of each volume, for --correct_motion."),
    "out_mask": ("string", "The mask, if it was computed."),
    "out_report": ("string", "The settings and figures of the fit, as JSON."),
}


def with_flag_help(run: Run) -> Run:
    """Append a Parameters section to the docstring of a workflow's `run`."""
    lines = [inspect.cleandoc(run.__doc__ or ""), "", "Parameters", "----------"]
    for name, parameter in list(inspect.signature(run).parameters.items())[1:]:
        kind, text = _FLAGS[name]
        optional = "" if parameter.default is parameter.empty else ", optional"
        lines += [
            f"{name} : {kind}{optional}",
            textwrap.indent(textwrap.fill(text), "    "),
        ]
    run.__doc__ = "\n".join(lines) + "\n"
    return run
