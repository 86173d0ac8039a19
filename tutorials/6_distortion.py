# %% [markdown]
# # Two opposite runs, one head
#
# An echo-planar image is distorted wherever the magnetic field is uneven, as near the
# sinuses. The signal moves along the phase encoding, so a second run with the opposite
# encoding is distorted the other way. From the two, `preprocess` finds the field, and
# makes one scan of both.

# %%
import matplotlib.pyplot as plt
import numpy as np
from dipy.reconst.dti import TensorModel
from scipy import ndimage

import dipy_kronsc as kronsc
from dipy_kronsc.phantom import make_phantom

# %% [markdown]
# ## Simulate the runs
#
# We give a phantom some texture, as a cortex has, and a field with one bump of 60 Hz.
# With a readout time of 0.05 s, that moves the signal by up to three voxels.

# %%
rng = np.random.default_rng(0)
phantom = make_phantom((30, 34, 14), snr=None, tissues=True)
rim = [(4, 4), (6, 6), (2, 2)]
head = np.pad(phantom.truth, [*rim, (0, 0)])
mask = np.pad(phantom.mask, rim)
texture = ndimage.gaussian_filter(rng.standard_normal(mask.shape), 1)
head = ndimage.gaussian_filter(head * np.exp(texture)[..., None], (0.5, 0.5, 0.5, 0))

x, y, z = np.indices(mask.shape, float)
true_field = 60 * np.exp(-((x - 19) ** 2 + (y - 33) ** 2 + (z - 9) ** 2) / 110)


def acquire(sign, readout_time=0.05):
    shift = sign * readout_time * true_field
    origin = y
    for _ in range(20):  # the place in the head that each voxel shows
        origin = y - ndimage.map_coordinates(shift, [x, origin, z], mode="nearest")
    spread = head / (1 + np.gradient(shift, axis=1))[..., None]
    volumes = [
        ndimage.map_coordinates(v, [x, origin, z]) for v in spread.transpose(3, 0, 1, 2)
    ]
    data = abs(np.stack(volumes, -1) + rng.normal(0, 25, head.shape))
    return kronsc.Scan(
        data,
        phantom.gtab,
        mask=data[..., 0] > 300,
        affine=np.diag([2.0, 2, 2, 1]),
        phase_axis=1,
        phase_sign=sign,
        readout_time=readout_time,
    )


# %% [markdown]
# ## Choose your data
#
# The next cell is the only one to edit. With your own files, `read_scan` takes the
# gradients and the phase encoding from the files that dcm2niix wrote beside each image.

# %% tags=["choose-data"]
SOURCE = "phantom"  # or "files"

if SOURCE == "files":
    ap = kronsc.read_scan("ap.nii.gz")
    pa = kronsc.read_scan("pa.nii.gz")
else:
    ap = acquire(-1)
    pa = acquire(1)

# %% [markdown]
# ## Correct and join
#
# One call corrects motion, eddy currents and the distortion, in one resampling. The
# result has the volumes of both runs, and tells what was done to it.

# %%
scan = kronsc.preprocess(ap, pa)
print(scan)

middle = scan.mask.shape[2] // 2
count = len(ap.gtab.bvals)
b0s = {
    "first run": ap.data[..., 0],
    "second run": pa.data[..., 0],
    "first, corrected": scan.data[..., 0],
    "second, corrected": scan.data[..., count],
}
fig, axes = plt.subplots(1, 5, figsize=(13, 3.3), layout="constrained")
brightest = np.percentile(scan.data[scan.mask, 0], 99)
for ax, (name, image) in zip(axes, b0s.items(), strict=False):
    ax.imshow(image[:, :, middle].T, cmap="gray", vmax=brightest, origin="lower")
    ax.contour(scan.mask[:, :, middle].T, [0.5], colors="tab:orange", linewidths=0.8)
    ax.set(title=name, xticks=[], yticks=[])
shown = axes[4].imshow((scan.field * scan.mask)[:, :, middle].T, origin="lower")
axes[4].set(title="the field in Hz", xticks=[], yticks=[])
fig.colorbar(shown)
plt.show()

# %% [markdown]
# ## Fit the joined scan
#
# Where one run had piled its signal up, the other had spread it out, and knows more.
# The scan's weights say so, and `fit` reads them from the scan.

# %%
fit = kronsc.JointSpatialAngularModel(scan.gtab).fit(scan)

fig, axes = plt.subplots(1, 4, figsize=(11, 3.3), layout="constrained")
panels = {
    "FA of the first run": (ap, ap.data),
    "FA of the second": (pa, pa.data),
    "FA of both, corrected and fitted": (scan, fit.predict()),
}
for ax, (name, (run, data)) in zip(axes, panels.items(), strict=False):
    fa = TensorModel(run.gtab).fit(data[:, :, middle], mask=run.mask[:, :, middle]).fa
    ax.imshow(fa.T, cmap="gray", vmin=0, vmax=1, origin="lower")
    ax.set(title=name, xticks=[], yticks=[])
shown = axes[3].imshow(scan.weights[:, :, middle, 0].T, vmin=0, vmax=1, origin="lower")
axes[3].set(title="the first run's weight", xticks=[], yticks=[])
fig.colorbar(shown)
plt.show()

# %% [markdown]
# One reversed b0 is enough in the place of the second run, and so is a measured field
# map: `preprocess(ap, field_map="sub-01_phasediff.nii.gz")`. The BIDS app finds
# whichever of them a study has:
#
# ```text
# dipy_kronsc_bids study study/derivatives/kronsc participant --join_runs
# ```
#
# [The guide](../docs/guide.md#susceptibility-distortion) has the details and limits.
