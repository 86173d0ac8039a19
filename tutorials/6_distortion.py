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
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

import dipy_kronsc as kronsc
from dipy_kronsc.data import fetch_uih_pair

# %% [markdown]
# ## Choose your data
#
# We use two raw runs of one brain, with 16 directions each. One is encoded from front
# to back (AP), and the other from back to front (PA). The first call downloads 6 MB
# into DIPY's data folder. For runs of your own, put the paths of their images into the
# next cell: `read_scan` takes the gradients and the phase encoding from the files that
# dcm2niix wrote beside each.
#
# Data: Shan C Young and Chris Rorden,
# [neurolabusc/dcm_qa_uih](https://github.com/neurolabusc/dcm_qa_uih), BSD-2 licence.

# %% tags=["choose-data"]
ap_file, pa_file = fetch_uih_pair()
z = 2  # the slice to show; this one lies a little above the sinuses

# %% [markdown]
# ## Correct and join
#
# One call corrects motion, eddy currents and the distortion, in one resampling. The
# result has the volumes of both runs, and tells what was done to it.

# %%
ap = kronsc.read_scan(ap_file)
pa = kronsc.read_scan(pa_file)
scan = kronsc.preprocess(ap, pa)
print(scan)

# %% [markdown]
# We look at each run's b0, before and after. The outline is the same in all panels, and
# is that of the corrected head.

# %%
inside = scan.mask[:, :, z]
of_ap = np.arange(len(scan.gtab.bvals)) < len(ap.gtab.bvals)
runs = {"raw": [(ap.gtab, ap.data), (pa.gtab, pa.data)], "corrected": []}
for own in (of_ap, ~of_ap):
    gtab = gradient_table(scan.gtab.bvals[own], bvecs=scan.gtab.bvecs[own])
    runs["corrected"].append((gtab, scan.data[..., own]))


def compare(measure, brightest):
    """Draw a `measure` of each run's slice, and the difference between the runs."""
    fig, rows = plt.subplots(2, 3, figsize=(10, 6.4), layout="constrained")
    for axes, (state, pair) in zip(rows, runs.items(), strict=True):
        one, other = (measure(gtab, data[:, :, z]) for gtab, data in pair)
        for ax, name, image in zip(axes, ["AP", "PA"], [one, other], strict=False):
            ax.imshow(image.T, cmap="gray", vmin=0, vmax=brightest, origin="lower")
            ax.contour(inside.T, [0.5], colors="tab:orange", linewidths=0.7)
            ax.set(title=f"{name}, {state}", xticks=[], yticks=[])
        limits = {"vmin": -brightest / 2, "vmax": brightest / 2}
        shown = axes[2].imshow((one - other).T, cmap="RdBu_r", origin="lower", **limits)
        axes[2].set(title="AP less PA", xticks=[], yticks=[])
        fig.colorbar(shown)
        correlation = np.corrcoef(one[inside], other[inside])[0, 1]
        print(f"{state}: the runs correlate by {correlation:.2f}")
    plt.show()


def b0_of(gtab, data):
    return data[..., gtab.b0s_mask].mean(axis=-1)


compare(b0_of, brightest=np.percentile(b0_of(scan.gtab, scan.data[scan.mask]), 99))

# %% [markdown]
# The front of the ventricles is pushed back in the AP run, and drawn forward in the PA
# run. Where the brain's edge is squeezed, its signal piles up in a bright rim. After
# the correction the two runs have one shape.
#
# The same holds for the fibres. Here is the fractional anisotropy (FA) of each run on
# its own, by DIPY's tensor model.


# %%
def fa_of(gtab, data):
    return TensorModel(gtab).fit(data, mask=inside).fa


compare(fa_of, brightest=1)

# %% [markdown]
# Before the correction, the front of the corpus callosum lies in two different places.
#
# ## Fit the joined scan
#
# Where one run had piled its signal up, the other had spread it out, and knows more.
# The scan's weights say so, as the darker patches below show, and `fit` reads them from
# the scan.

# %%
fit = kronsc.JointSpatialAngularModel(scan.gtab).fit(scan)

field = (scan.field * scan.mask)[:, :, z]
strongest = abs(field).max()
fig, axes = plt.subplots(1, 4, figsize=(13, 3), layout="constrained")
style = {"cmap": "RdBu_r", "vmin": -strongest, "vmax": strongest}
fig.colorbar(axes[0].imshow(field.T, origin="lower", **style))
for ax, own in zip(axes[1:], [of_ap, ~of_ap], strict=False):
    weight = scan.weights[:, :, z, own].mean(axis=-1) * inside
    shown = ax.imshow(weight.T, cmap="gray", vmin=0, vmax=1, origin="lower")
fig.colorbar(shown)
axes[3].imshow(fit[:, :, z].tensor.color_fa.swapaxes(0, 1), origin="lower")
names = ["the field in Hz", "AP's weight", "PA's weight", "colour FA of the fit"]
for ax, name in zip(axes, names, strict=True):
    ax.set(title=name, xticks=[], yticks=[])
plt.show()

# %% [markdown]
# These sidecars name the axis of the phase encoding, but not its polarity. The images
# show that the runs are opposite, so the corrected scan is right, but the sign of the
# field is a guess.
#
# One reversed b0 is enough in the place of the second run, and so is a measured field
# map: `preprocess(ap, field_map="sub-01_phasediff.nii.gz")`. The BIDS app finds
# whichever of them a study has:
#
# ```text
# dipy_kronsc_bids study study/derivatives/kronsc participant --join_runs
# ```
#
# [The guide](../docs/guide.md#susceptibility-distortion) has the details and limits.
