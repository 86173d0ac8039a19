"""The default fit, stage by stage.

One lasso fails on short real scans. At unit norm a sharp atom costs no more than a
smooth one, so with few directions the lasso explains noise by spikes, which ring
between the samples. The default fit therefore uses a first lasso only as a guide, takes
its noise and its sharpness from the scan, and codes the result by a second lasso.

1. **Noise** (`denoise.noise`). A smooth map, and the level under each spatial atom.
2. **Pilot** (`one_pass`). The paper's lasso of the raw signal, and its refit.
3. **Filter and floor** (`filtering`). A local Wiener filter of the data, with the
   pilot's covariance. Its result shows whether there is a Rician floor to remove.
4. **Interpolation** (`interpolation`). A Gaussian process takes each shell to even
   directions, unless the atoms predict hidden directions of this scan better.
5. **Debiasing** (`denoise.debias`). Both have shrunk the signal, so each shell gets
   back the anisotropy and the mean that were measured.
6. **Recoding** (`recoding`). The second lasso, at a small lam, and its refit. This is
   the code that the fit keeps.
7. **Restoration** (`restoration`). What that code has left in the data, beyond the
   noise, is signal, and is kept beside it.

The constants of all stages are in `core.tuning`.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.sphere import spread_directions
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.debias import (
    debias_in_place,
    debias_shells_in_place,
    log_tensor_design,
)
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.reconst.coder import (
    Coder,
    FitProgress,
    Refit,
    Solution,
    make_coder,
    pack_solution,
)
from dipy_kronsc.reconst.filtering import Filtered, filter_signal, remove_floor_in_place
from dipy_kronsc.reconst.interpolation import interpolate_shell, shells_to_interpolate
from dipy_kronsc.reconst.one_pass import default_lam
from dipy_kronsc.reconst.preparation import PreparedScan
from dipy_kronsc.reconst.recoding import (
    Target,
    recode,
    target_on_even_directions,
    target_on_measured_directions,
)
from dipy_kronsc.reconst.restoration import restore
from dipy_kronsc.reconst.sparsity import warn_of_flattening
from dipy_kronsc.spatial.choice import build_spatial


def fit_two_passes(scan: PreparedScan, progress: FitProgress) -> CodedVolume:
    """Denoise `scan` with the help of a first code, and code the result.

    Each array is as large as the scan, and is let go as soon as it has served.
    """
    # 1. Noise
    coder = make_coder(scan, progress)
    pilot_coder = coder
    if not scan.spatial[0].orthonormal:  # a frame is slow, and Haar atoms guide as well
        haar = build_spatial("haar", scan.mask, scan.mask, len(scan.spatial))
        pilot_coder = make_coder(replace(scan, spatial=haar), progress)
    sigma = coder.noise.sigma

    # 2. Pilot
    first = _solve_pilot(pilot_coder, scan.signal)
    pilot = pilot_coder.fitted(first)
    first.codes.clear()

    # 3. Filter and floor
    denoised = filter_signal(scan.signal, pilot, sigma, scan.mask)
    del pilot
    filtered = remove_floor_in_place(denoised, scan, sigma)
    measured = filtered.measured
    floor = filtered.samples.floor
    progress.count_stage()

    # 4. Interpolation, and 5. debiasing
    target = interpolate_and_debias(coder, filtered, scan.S0)
    interpolation = target.interpolation
    del denoised, filtered
    progress.count_stage()

    # 6. Recoding
    second = recode(coder, target, pilot_coder)
    del target
    second = replace(second, unconverged=first.unconverged + second.unconverged)
    coded, fitted = pack_solution(scan, coder.noise, second)

    # 7. Restoration. A budget allows nothing to be kept beside the code.
    if scan.settings.atoms_per_voxel is None:
        coded = restore(coded, scan, coder, measured, fitted)
    else:
        warn_of_flattening(coder, measured, fitted)
    progress.count_stage()

    least_signal = None
    if floor.is_removed:
        least_signal = TUNING.least_signal * float(np.median(floor.sigma / sigma))
    return replace(
        coded,
        noise_map=sigma * scan.noise_scale,
        lam=float(first.lam),
        history=first.history,
        rician_floor=floor.state,
        least_signal=least_signal,
        interpolation=interpolation,
    )


def _solve_pilot(coder: Coder, signal: Signal) -> Solution:
    """Return the refitted lasso of the raw `signal`."""
    if signal.is_nearly_complete:
        # One step of Kron-FISTA from the filled-in images is then as good as many, and
        # that step is the plain lasso of those images.
        signal = Signal(signal.images)
    return coder.code(signal, coder.settings.lam or default_lam(coder), Refit(signal))


def interpolate_and_debias(coder: Coder, filtered: Filtered, S0: NDArray) -> Target:
    """Use up the `filtered` signal to make the one that is recoded; `S0` is (V,)."""
    shells = shells_to_interpolate(coder, filtered, S0)
    if not shells:
        images = filtered.denoised
        debias_shells_in_place(images, filtered.samples, coder.grid)
        return target_on_measured_directions(images, filtered.measured, coder)

    directions = spread_directions(TUNING.even_directions)
    design = log_tensor_design(directions)
    images = np.empty((len(S0), len(shells) * len(directions)), np.float32)
    for shell, part in zip(shells, np.hsplit(images, len(shells)), strict=True):
        where_measured = interpolate_shell(
            shell, filtered.denoised, coder.noise.sigma, directions, out=part
        )
        samples = filtered.samples.of_columns(shell.columns)
        debias_in_place(part, design, where_measured, samples, coder.grid)
        del where_measured
    return target_on_even_directions(images, shells, directions, coder)
