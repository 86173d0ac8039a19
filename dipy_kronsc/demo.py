"""``python -m dipy_kronsc.demo``: joint against voxel-wise coding, on the phantom."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc._utils.atomic import staged
from dipy_kronsc.phantom import Phantom, make_phantom
from dipy_kronsc.plot import plot_odfs

__all__: list[str] = []

_FITS: dict[str, dict] = {
    "voxel-wise, sparse": {"spatial": "identity", "atoms_per_voxel": 0.5},
    "joint, sparse": {"atoms_per_voxel": 0.5},
    "voxel-wise, default": {"spatial": "identity"},
    "joint, default": {},
    "joint, 8 shifts": {"shifts": 8},
}
_PICTURED = ("voxel-wise, default", "joint, sparse", "joint, default")


def _error(signal: NDArray, phantom: Phantom) -> float:
    """Return the relative error of a signal's weighted volumes, within the mask."""
    samples = phantom.mask[..., None] & ~phantom.gtab.b0s_mask
    truth = phantom.truth[samples]
    return float(np.linalg.norm(signal[samples] - truth) / np.linalg.norm(truth))


def _main(argv: Sequence[str] | None = None) -> int:
    """Print the error of each fit, and draw the ODFs of some."""
    parser = argparse.ArgumentParser(
        prog="python -m dipy_kronsc.demo", description=__doc__
    )
    parser.add_argument(
        "picture", nargs="?", type=Path, help="default: kronsc_demo.png"
    )
    picture = parser.parse_args(argv).picture
    if picture is None:
        picture = Path("kronsc_demo.png")
    elif picture.suffix != ".png" or picture.exists():
        parser.error(f"{picture} must be a .png file that does not exist yet.")

    scan = make_phantom((32, 32), snr=20)
    print(f"{'32 x 32 phantom, SNR 20':<24}{'atoms/voxel':>12}{'error to truth':>16}")
    print(f"{'noisy scan':<24}{'':>12}{_error(scan.data, scan):>16.3f}")
    figure = Figure(figsize=(13, 4.7), dpi=100, layout="constrained")
    axes = dict(zip(_PICTURED, figure.subplots(1, 3), strict=True))
    for name, options in _FITS.items():
        model = JointSpatialAngularModel(scan.gtab, **options)
        fit = model.fit(scan.data, mask=scan.mask)
        error = _error(fit.predict(), scan)
        print(f"{name:<24}{fit.atoms_per_voxel:>12.2f}{error:>16.3f}")
        if name in axes:
            plot_odfs(fit.with_odf("solid_angle"), ax=axes[name])
            axes[name].set_title(f"{name}: {fit.atoms_per_voxel:.2f} atoms per voxel")
    try:
        with staged({"picture": picture}) as drafts:
            figure.savefig(drafts["picture"])
    except OSError as problem:
        print(problem, file=sys.stderr)
        return 1
    print(f"Saved the ODFs to {picture}")
    return 0


if __name__ == "__main__":
    sys.exit(_main())
