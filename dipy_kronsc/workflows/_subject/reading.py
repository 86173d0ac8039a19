"""From a job's files to one scan: its runs joined, and its convention settled."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from dipy.core.gradients import gradient_table
from nibabel.affines import voxel_sizes

from dipy_kronsc._utils.warn import logger, own_warning_filters, warn
from dipy_kronsc.io import Scan, read_scan
from dipy_kronsc.io._bids.joining import split_runs
from dipy_kronsc.io._orientation import is_x_mirrored
from dipy_kronsc.io._phase import UnusablePhaseError
from dipy_kronsc.io._scan import select_shells
from dipy_kronsc.workflows._subject.products import Paths, Product


def read_inputs(product: Product, inputs: Paths) -> tuple[Scan, Paths, bool]:
    """Return the scan, the files that went into it, and whether FSL's rule applied."""
    options = product.gradient_options()
    files = {role: path for role, path in inputs.items() if role != "sigma"}
    runs: list[dict[str, Any]] = split_runs(files)
    try:
        if options["fsl_bvecs"] is None:
            options["fsl_bvecs"] = _anatomy_follows_fsl(runs[0], options)
        if len(runs) == 1:
            scan = read_scan(**runs[0], shells=product.options.shells, **options)
        else:
            scans = [read_scan(**run, **options) for run in runs]
            scan = _joined(scans, product.options.shells)
            scan = replace(scan, mask=scans[0].mask) if "mask" in inputs else scan
    except UnusablePhaseError as error:
        if product.needs_given_phase:
            raise
        warn(f"{error} The magnitudes were fitted alone.")
        rest = {role: path for role, path in inputs.items() if "phase" not in role}
        return read_inputs(product, rest)
    return scan, inputs, options["fsl_bvecs"]


def _anatomy_follows_fsl(files: dict[str, Any], options: dict[str, Any]) -> bool:
    options = options | {"fsl_bvecs": False}
    with own_warning_filters():
        warnings.simplefilter("ignore")  # the scan is read again
        scan = read_scan(**files, **options)
    follows = is_x_mirrored(scan.data, scan.gtab, scan.mask, voxel_sizes(scan.affine))
    if follows is None:
        raise ValueError(
            f"{files['bvecs']} may follow FSL's rule, or be in voxel axes as QSIPrep's "
            "are, and the scan's fibres do not tell. Put QSIPrep's .b table and its "
            "dataset_description.json in their places, or use dipy_fit_kronsc."
        )
    convention = "FSL's rule" if follows else "the voxel axes"
    logger.info("The fibres show that %s follows %s.", files["bvecs"], convention)
    return follows


def _joined(scans: list[Scan], shells: list[float] | None) -> Scan:
    """Return the runs as one scan, each scaled to the b0s of the first."""
    mask = np.asarray(np.any([scan.mask for scan in scans], axis=0))
    # A mean over the whole head hardly changes when the head moves.
    b0s = (abs(scan.data[..., scan.gtab.b0s_mask][mask]) for scan in scans)
    levels = np.array([np.mean(b0, where=np.isfinite(b0), dtype=float) for b0 in b0s])
    gains = (levels[0] / levels).astype(np.float32)
    listed = ", ".join(f"{gain:.3g}" for gain in gains)
    logger.info("Joining %d runs, scaled by %s.", len(scans), listed)
    bvals = np.concatenate([scan.gtab.bvals for scan in scans])
    bvecs = np.concatenate([scan.gtab.bvecs for scan in scans])
    threshold = scans[0].gtab.b0_threshold
    whole = gradient_table(bvals, bvecs=bvecs, b0_threshold=threshold)
    kept = select_shells(whole, shells)
    volumes = [
        (s.data[..., v], gain)
        for s, gain in zip(scans, gains, strict=True)
        for v in range(len(s.gtab.bvals))
    ]
    data = np.empty((*mask.shape, kept.sum()), scans[0].data.dtype, order="F")
    for place, volume in enumerate(np.flatnonzero(kept)):
        np.multiply(*volumes[volume], out=data[..., place])
    gtab = gradient_table(bvals[kept], bvecs=bvecs[kept], b0_threshold=threshold)
    return replace(scans[0], data=data, gtab=gtab, mask=mask)
