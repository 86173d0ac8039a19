"""A paragraph of methods for a paper, from what the reports say was done."""

from collections import Counter
from typing import Any

import dipy

from dipy_kronsc import __version__
from dipy_kronsc.core.scan import PHASE_STEP

Report = dict[str, Any]

_REFERENCES = {
    "Andersson et al., 2003": "Andersson, Skare and Ashburner, NeuroImage 20, 870-888",
    "Basser et al., 1994": "Basser, Mattiello and LeBihan, Biophys. J. 66, 259-267",
    "Dhollander et al., 2016": "Dhollander, Raffelt and Connelly, ISMRM Workshop on "
    "Breaking the Barriers of Diffusion MRI, 5",
    "Garyfallidis et al., 2014": "Garyfallidis and others, Front. Neuroinform. 8, 8",
    "Jeurissen et al., 2014": "Jeurissen and others, NeuroImage 103, 411-426",
    "Jezzard and Balaban, 1995": "Magn. Reson. Med. 34, 65-73",
    "Leemans and Jones, 2009": "Magn. Reson. Med. 61, 1336-1349",
    "Raffelt et al., 2017": "Raffelt and others, Proc. ISMRM 25, 3541",
    "Reisert and Kiselev, 2011": "IEEE Trans. Med. Imaging 30, 1274-1283",
    "Schwab et al., 2018": "Schwab, Vidal and Charon, Med. Image Anal. 48, 25-42",
}


def _sentences(report: Report) -> dict[str, object]:
    """Return every possible sentence, each with whether it holds for this scan."""
    steps = report["steps"]
    distortion = report["distortion"]
    has_density = report["fiber_density"]
    return {
        "The phase was removed, and the real part was kept": PHASE_STEP in steps,
        "Volumes were aligned for head motion, and their b-vectors were rotated "
        "(Leemans and Jones, 2009)": "motion" in steps,
        "Eddy currents were corrected to the first order": "eddy currents" in steps,
        "Slices that had lost signal were left out of the fit": (
            report["outliers_repaired"]
        ),
        "Susceptibility distortion was corrected by runs with different phase "
        "encodings (after Andersson et al., 2003)": distortion.get("source") == "runs",
        "Susceptibility distortion was corrected by a measured field map (Jezzard and "
        "Balaban, 1995)": distortion.get("source") == "field map",
        "Susceptibility distortion was not corrected": (
            distortion.get("corrected") is False
        ),
        "The runs of a visit were joined": "joining" in steps,
        "The signal was denoised by joint spatial-angular sparse coding (Schwab et "
        "al., 2018), and tensors were fitted to it by weighted least squares (Basser "
        "et al., 1994)": True,
        "The Rician noise floor was removed": report["rician_floor"] == "removed",
        "Tissue responses were estimated from each scan (after Dhollander et al., "
        "2016)": has_density and not report["settings"]["response_files"],
        "Fibre densities and tissue fractions came from multi-tissue spherical "
        "deconvolution (Jeurissen et al., 2014) with fibre continuity (Reisert and "
        "Kiselev, 2011)": has_density,
        "The bias field was estimated from the sum of the tissues, and divided out of "
        "the densities (after Raffelt et al., 2017)": report["bias_removed"],
        "Streamlines were seeded in white matter, drawn at random from the fibre "
        "density, and discarded if they ended in white matter or a ventricle": (
            report["streamlines"]
        ),
        "The b0 was registered rigidly to the T1-weighted image": (
            report["anatomy"].get("registered")
        ),
    }


def methods(reports: list[Report]) -> tuple[str, list[str]]:
    """Return the paragraph for the scans of `reports`, and its references."""
    counts: Counter[str] = Counter()
    for report in reports:
        for sentence, holds in _sentences(report).items():
            counts[sentence] += bool(holds)
    text = (
        f"The diffusion scans were processed with dipy_kronsc {__version__} and DIPY "
        f"{dipy.__version__} (Garyfallidis et al., 2014)."
    )
    for sentence, count in counts.items():
        if count == len(reports):
            text += f" {sentence}."
        elif count:
            text += f" {sentence}, in {count} of {len(reports)} scans."
    cited = [f"{key}: {where}." for key, where in _REFERENCES.items() if key in text]
    return text, cited
