"""A paragraph of methods for a paper, from what the reports say was done."""

from collections.abc import Callable
from typing import Any

import dipy

from dipy_kronsc import __version__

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


def _step(name: str) -> Callable[[Report], bool]:
    return lambda report: name in report.get("steps", ())


def _distortion(source: str | None) -> Callable[[Report], bool]:
    return lambda report: (
        (report.get("distortion") or {"source": ""}).get("source") == source
    )


_SENTENCES: dict[str, Callable[[Report], Any]] = {
    "The phase was removed, and the real part was kept": _step("phase"),
    "Volumes were aligned for head motion, and their b-vectors were rotated (Leemans "
    "and Jones, 2009)": _step("motion"),
    "Eddy currents were corrected to the first order": _step("eddy currents"),
    "Slices that had lost signal were left out of the fit": (
        lambda report: report.get("outliers_repaired")
    ),
    "Susceptibility distortion was corrected by runs with different phase encodings "
    "(after Andersson et al., 2003)": _distortion("runs"),
    "Susceptibility distortion was corrected by a measured field map (Jezzard and "
    "Balaban, 1995)": _distortion("field map"),
    "Susceptibility distortion was not corrected": _distortion(None),
    "The runs of a visit were joined": _step("joining"),
    "The signal was denoised by joint spatial-angular sparse coding (Schwab et al., "
    "2018), and tensors were fitted to it by weighted least squares (Basser et al., "
    "1994)": bool,
    "The Rician noise floor was removed": (
        lambda report: report.get("rician_floor") == "removed"
    ),
    "Tissue responses were estimated from each scan (after Dhollander et al., 2016)": (
        lambda r: r.get("fiber_density") and not r["settings"].get("response_files")
    ),
    "Fibre densities and tissue fractions came from multi-tissue spherical "
    "deconvolution (Jeurissen et al., 2014) with fibre continuity (Reisert and "
    "Kiselev, 2011)": lambda report: report.get("fiber_density"),
    "The bias field was estimated from the sum of the tissues, and divided out of the "
    "densities (after Raffelt et al., 2017)": lambda report: report.get("bias_removed"),
    "Streamlines were seeded in white matter, followed by DIPY's probabilistic "
    "tracker, and discarded if they ended in white matter or met fluid": (
        lambda report: report.get("streamlines")
    ),
    "The b0 was registered rigidly to the T1-weighted image": (
        lambda report: report.get("anatomy", {}).get("registered")
    ),
}


def methods(reports: list[Report]) -> tuple[str, list[str]]:
    """Return the paragraph for those scans, and its references."""
    text = (
        f"The diffusion scans were processed with dipy_kronsc {__version__} and DIPY "
        f"{dipy.__version__} (Garyfallidis et al., 2014)."
    )
    for sentence, was_done in _SENTENCES.items():
        if count := sum(bool(was_done(report)) for report in reports):
            some = f", in {count} of {len(reports)} scans" * (count < len(reports))
            text += f" {sentence}{some}."
    return text, [
        f"{key}: {where}." for key, where in _REFERENCES.items() if key in text
    ]
