"""A paragraph of methods for a paper, from what the reports say was done."""

from collections import Counter
from typing import Any

from dipy_kronsc.core.scan import PHASE_STEP

Report = dict[str, Any]

# fmt: off
_REFERENCES = {
    "Andersson et al., 2003":
        "Andersson JLR, Skare S, Ashburner J (2003). How to correct susceptibility "
        "distortions in spin-echo echo-planar images: application to diffusion tensor "
        "imaging. NeuroImage 20, 870-888.",
    "Avants et al., 2008":
        "Avants BB, Epstein CL, Grossman M, Gee JC (2008). Symmetric diffeomorphic "
        "image registration with cross-correlation: evaluating automated labeling of "
        "elderly and neurodegenerative brain. Medical Image Analysis 12, 26-41.",
    "Basser et al., 1994":
        "Basser PJ, Mattiello J, LeBihan D (1994). MR diffusion tensor spectroscopy "
        "and imaging. Biophysical Journal 66, 259-267.",
    "Dhollander et al., 2016":
        "Dhollander T, Raffelt D, Connelly A (2016). Unsupervised 3-tissue response "
        "function estimation from single-shell or multi-shell diffusion MR data "
        "without a co-registered T1 image. ISMRM Workshop on Breaking the Barriers of "
        "Diffusion MRI, 5.",
    "Fonov et al., 2011":
        "Fonov V, Evans AC, Botteron K, Almli CR, McKinstry RC, Collins DL (2011). "
        "Unbiased average age-appropriate atlases for pediatric studies. NeuroImage "
        "54, 313-327.",
    "Garyfallidis et al., 2014":
        "Garyfallidis E, Brett M, Amirbekian B, Rokem A, van der Walt S, Descoteaux M, "
        "Nimmo-Smith I (2014). Dipy, a library for the analysis of diffusion MRI data. "
        "Frontiers in Neuroinformatics 8, 8.",
    "Jeurissen et al., 2014":
        "Jeurissen B, Tournier JD, Dhollander T, Connelly A, Sijbers J (2014). "
        "Multi-tissue constrained spherical deconvolution for improved analysis of "
        "multi-shell diffusion MRI data. NeuroImage 103, 411-426.",
    "Jezzard and Balaban, 1995":
        "Jezzard P, Balaban RS (1995). Correction for geometric distortion in echo "
        "planar images from B0 field variations. Magnetic Resonance in Medicine 34, "
        "65-73.",
    "Kellner et al., 2016":
        "Kellner E, Dhital B, Kiselev VG, Reisert M (2016). Gibbs-ringing artifact "
        "removal based on local subvoxel-shifts. Magnetic Resonance in Medicine 76, "
        "1574-1581.",
    "Leemans and Jones, 2009":
        "Leemans A, Jones DK (2009). The B-matrix must be rotated when correcting for "
        "subject motion in DTI data. Magnetic Resonance in Medicine 61, 1336-1349.",
    "Raffelt et al., 2017":
        "Raffelt D, Dhollander T, Tournier JD, Tabbara R, Smith RE, Pierre E, Connelly "
        "A (2017). Bias field correction and intensity normalisation for quantitative "
        "analysis of apparent fibre density. Proceedings of the ISMRM, 3541.",
    "Reisert and Kiselev, 2011":
        "Reisert M, Kiselev VG (2011). Fiber continuity.",
    "Schwab et al., 2018":
        "Schwab E, Vidal R, Charon N (2018). Joint spatial-angular sparse coding for "
        "dMRI with separable dictionaries. Medical Image Analysis 48, 25-42.",
    "Vos et al., 2017":
        "Vos SB, Tax CMW, Luijten PR, Ourselin S, Leemans A, Froeling M (2017). The "
        "importance of correcting for signal drift in diffusion MRI. Magnetic "
        "Resonance in Medicine 77, 285-299.",
}
# fmt: on


def sentences(report: Report) -> dict[str, bool]:
    """Return every possible sentence, each with whether it holds for this scan."""
    steps = set(report["steps"]) - set(report["earlier_steps"])
    settings = report["settings"]
    source = report["distortion"].get("source")
    template = report.get("template", {})
    is_aligned = "motion" in steps and "spread_mm" in report["motion"]
    is_raw = bool(report["distortion"])
    is_joint = report["model"]["spatial"] != "identity"
    has_density = report["fiber_density"]
    shells = ", ".join(f"{bval:g}" for bval in settings["shells"] or ())
    claims = {
        f"The scans were processed with dipy_kronsc {report['version']} and DIPY "
        f"{report['dipy_version']} (Garyfallidis et al., 2014)": True,
        f"Only the b0s and the shells at b={shells} were used": shells,
        "Volumes that held only noise were dropped": "noise volumes" in steps,
        "Values that had overflowed were restored": "wrapped values" in steps,
        "Values that had been clipped were estimated": "clipped values" in steps,
        "Darker alternate slices were rescaled": "alternate slices" in steps,
        "The phase was removed, and the real part was kept": PHASE_STEP in steps,
        "Gibbs ringing was removed (Kellner et al., 2016)": "unringing" in steps,
        "The signal's drift was corrected (after Vos et al., 2017)": "drift" in steps,
        "Volumes were aligned for head motion, and their b-vectors were rotated "
        "(Leemans and Jones, 2009)": is_aligned,
        "Eddy currents were corrected to the first order": (
            is_aligned and "eddy currents" in steps
        ),
        "Head motion was not corrected": is_raw and not is_aligned,
        "Slices that had lost signal or were otherwise damaged were left out, and "
        "filled in by the fit": report["outliers"] and report["outliers_repaired"],
        "Susceptibility distortion was corrected by runs with different phase "
        "encodings (after Andersson et al., 2003)": source == "runs",
        "Susceptibility distortion was corrected by a measured field map (Jezzard and "
        "Balaban, 1995)": source == "field map",
        "Susceptibility distortion was corrected by a nonlinear registration to the "
        "T1-weighted image, along the phase encoding": source == "T1",
        "Susceptibility distortion was not corrected": (
            report["distortion"].get("corrected") is False
        ),
        "The runs of a visit were joined": "joining" in steps,
        "The coils' gain was matched between runs": "coil gains" in steps,
        "The brain mask was computed from the scan": (
            report["mask_computed"] and report["quality"]["brain_found"]
        ),
        "A given brain mask was used": not report["mask_computed"],
        "The signal was denoised by joint spatial-angular sparse coding (Schwab et "
        "al., 2018)": is_joint,
        "The signal was denoised by sparse coding of each voxel in an angular "
        "dictionary (Schwab et al., 2018)": not is_joint,
        "The Rician noise floor was removed": report["rician_floor"] == "removed",
        "Tensors were fitted to the denoised signal by weighted least squares (Basser "
        "et al., 1994)": True,
        "Tissue responses were estimated from each scan (after Dhollander et al., "
        "2016)": has_density and not settings["response_files"],
        "Given tissue responses were used": has_density and settings["response_files"],
        "Fibre densities and the tissues' shares of the signal came from multi-tissue "
        "spherical deconvolution (Jeurissen et al., 2014) with fibre continuity "
        "(Reisert and Kiselev, 2011)": has_density,
        "The bias field was estimated from the sum of the tissues, and divided out of "
        "the densities (after Raffelt et al., 2017)": report["bias_removed"],
        "Streamlines were seeded in white matter, drawn at random from the fibre "
        "density, and discarded if they ended in white matter or a ventricle": (
            report["streamlines"]
        ),
        "The b0 was registered rigidly to the T1-weighted image": (
            report["anatomy"].get("registered")
        ),
        "FA was registered to the white matter of ICBM152 2009a (Fonov et al., 2011) "
        "by an affine map and DIPY's SyN (Avants et al., 2008)": (
            template.get("registered")
        ),
        "Bundles were tracked from seeds on an atlas's streamlines, and kept by their "
        "likeness to those": template.get("found"),
    }
    return {sentence: bool(holds) for sentence, holds in claims.items()}


def methods(scans: list[dict[str, bool]]) -> tuple[str, list[str]]:
    """Return the paragraph for `scans` with those `sentences`, and its references."""
    counts: Counter[str] = Counter()
    for claims in scans:
        counts.update(claims)
    parts = [
        f"{sentence}."
        if count == len(scans)
        else f"{sentence}, in {count:d} of {len(scans)} scans."
        for sentence, count in counts.items()
        if count
    ]
    text = " ".join(parts)
    return text, [full for cited, full in _REFERENCES.items() if cited in text]
