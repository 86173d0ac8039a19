# %% [markdown]
# # From a scan to fibre densities and streamlines
#
# Most models in DIPY look at one voxel at a time. Neighbouring voxels usually hold
# the same fibres, though, and `JointSpatialAngularModel` makes use of that: it
# describes the whole volume by one sparse code. Each atom of the code is an angular
# pattern spread over a patch of space.
#
# In this example we fit a real brain as we would with any DIPY model. Then we take a
# shorter way, which also corrects the scan, and go on to fibre densities and
# streamlines. First we import what we need.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.io.gradients import read_bvals_bvecs
from dipy.io.image import load_nifti
from dipy.segment.mask import median_otsu
from matplotlib.collections import LineCollection

import dipy_kronsc as kronsc
from dipy_kronsc.data import fetch_uih_pair
from dipy_kronsc.plot import plot_odfs

# %% [markdown]
# ## Choose your data
#
# We use a short clinical scan of the upper part of a brain: 16 directions at b = 930,
# in voxels of 3.5 x 3.5 x 4.2 mm. The first call downloads 6 MB into DIPY's data
# folder. For a scan of your own, put its three paths into the next cell.
#
# Data: Shan C Young and Chris Rorden,
# [neurolabusc/dcm_qa_uih](https://github.com/neurolabusc/dcm_qa_uih), BSD-2 licence.

# %% tags=["choose-data"]
dwi_file, _ = fetch_uih_pair()
bval_file = dwi_file.with_suffix(".bval")
bvec_file = dwi_file.with_suffix(".bvec")
z = 3  # the slice to show

# %% [markdown]
# ## Fit it like any DIPY model
#
# We load the image, make a gradient table, and mask the brain.

# %%
data, affine = load_nifti(dwi_file)
bvals, bvecs = read_bvals_bvecs(bval_file, bvec_file)
gtab = gradient_table(bvals, bvecs=bvecs)
b0 = data[..., gtab.b0s_mask].mean(axis=-1)
_, mask = median_otsu(b0, median_radius=2, numpass=1)

# %% [markdown]
# The model is made from the table, and fitted to the whole volume at once. It maps the
# noise, and takes its thresholds and its sharpness from the scan. The first fit after
# installing takes some seconds longer, while the solver is compiled.

# %%
model = kronsc.JointSpatialAngularModel(gtab)
fit = model.fit(data, mask=mask, affine=affine)
print(fit)

# %% [markdown]
# The code is a sparse matrix, with a row for each angular atom and a column for each
# spatial one. [The second tutorial](2_below_one_atom_per_voxel.ipynb) draws such atoms.

# %%
print(fit.angular)
print(fit.spatial[0])
print(f"{fit.coef.nnz} of the code's {fit.coef.shape} coefficients are not zero")

# %% [markdown]
# `predict` gives the fitted signal. The scanner averaged six images for each of these
# volumes, so little noise is left to remove, and only the difference shows it. Note
# its narrow scale. [The third tutorial](3_noisy_short_multi_shell.ipynb) fits noisy
# scans.

# %%
volume = np.flatnonzero(~gtab.b0s_mask)[0]
measured = (data[..., volume] * mask)[:, :, z]
fitted = fit[:, :, z].predict()[..., volume]

fig, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
grey = {"cmap": "gray", "origin": "lower"}
brightest = np.percentile(measured, 99.9)
axes[0].imshow(measured.T, vmin=0, vmax=brightest, **grey)
signal = axes[1].imshow(fitted.T, vmin=0, vmax=brightest, **grey)
limit = 3 * fit.sigma
noise = axes[2].imshow((measured - fitted).T, vmin=-limit, vmax=limit, **grey)
for ax, name in zip(axes, ["measured", "fitted", "difference"], strict=True):
    ax.set(title=name, xticks=[], yticks=[])
fig.colorbar(signal)
fig.colorbar(noise)
plt.show()

# %% [markdown]
# The fit can be indexed like the volume, so we can draw the orientation distribution
# functions (ODFs) of one slice. Red runs across the picture, green up and down, and
# blue through the slice. The framed voxels are enlarged.

# %%
x, y = np.argwhere(mask[:, :, z]).mean(axis=0).astype(int)
closeup = np.s_[x - 13 : x + 1, y - 14 : y]
plot_odfs(fit[:, :, z], closeup=closeup)
plt.show()

# %% [markdown]
# These are Funk-Radon (q-ball) ODFs. They are robust, but blunt where bundles cross.
# In the cortex they are nearly round, and so shrink to dots, since `plot_odfs` sizes
# each glyph by its anisotropy. They do not tell how much fibre a voxel holds.
#
# One thing differs from DIPY's other models. `peaks_from_model` feeds a model one
# voxel at a time, so it cannot drive this one. `fit.peaks` takes its arguments, and
# returns the same `PeaksAndMetrics`. For peaks we choose the sharper solid-angle ODF,
# which needs no new fit.

# %%
peaks = fit.with_odf("solid_angle").peaks(
    default_sphere, relative_peak_threshold=0.5, min_separation_angle=25
)
print(peaks.peak_dirs.shape)

# %% [markdown]
# ## The shorter way
#
# `read_scan` does all the loading above, and finds the gradients by itself if they lie
# beside the image. It also works out which axes the b-vectors are in, which the lines
# above took on trust. `preprocess` corrects head motion and eddy currents, and finds
# slices that lost signal. Given a second run with the opposite phase encoding, it would
# also [correct the distortion](6_distortion.ipynb).

# %%
scan = kronsc.preprocess(kronsc.read_scan(dwi_file, bval_file, bvec_file))
fit = kronsc.JointSpatialAngularModel(scan.gtab, odf="multi_tissue").fit(scan)
print(scan)

# %% [markdown]
# ## Fibre densities
#
# This time we asked for the multi-tissue ODF, which is the one to track on. It finds
# the responses of white matter, grey matter and fluid in the scan, and deconvolves the
# whole volume at once, so that each fibre continues along itself. Its lobes are
# narrower, and it integrates to the fraction of white matter.

# %%
plot_odfs(fit[:, :, z], closeup=closeup)
plt.show()

# %% [markdown]
# The fractions of the three tissues come with it. One shell tells fluid from tissue
# well, but grey matter from white only by its lack of anisotropy, so the deep grey
# matter counts largely as white. The maps of the diffusion tensor are in `fit.tensor`.

# %%
fig, axes = plt.subplots(1, 4, figsize=(12, 3.1), layout="constrained")
for tissue, name in enumerate(["fluid", "grey matter", "white matter"]):
    fraction = fit.volume_fractions[:, :, z, tissue]
    shown = axes[tissue].imshow(fraction.T, vmin=0, vmax=1, **grey)
    axes[tissue].set(title=name, xticks=[], yticks=[])
fig.colorbar(shown)
axes[3].imshow(fit[:, :, z].tensor.color_fa.swapaxes(0, 1), origin="lower")
axes[3].set(title="colour FA", xticks=[], yticks=[])
plt.show()

# %% [markdown]
# ## Streamlines
#
# `track` seeds in white matter, follows the density, and keeps the streamlines that end
# where fibres can end. The result is DIPY's `StatefulTractogram`, in world coordinates,
# which `save_tractogram` writes. We colour each streamline by the way that it mostly
# runs.

# %%
streamlines = fit.track(1000).streamlines

spans = np.array([np.ptp(line, axis=0) for line in streamlines])
colours = (spans / spans.max(axis=1, keepdims=True)) ** 2
views = {"above": [0, 1], "behind": [0, 2]}
fig, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for ax, (name, plane) in zip(axes, views.items(), strict=True):
    lines = [line[:, plane] for line in streamlines]
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.5))
    ax.autoscale()
    ax.set(title=f"seen from {name}", xlabel="x in mm", aspect="equal", facecolor="k")
plt.show()

# %% [markdown]
# The corpus callosum crosses the midline in red, the long association bundles are
# green, and the corona radiata rises in blue from the lowest slice of the scan.
#
# ## Keep the result
#
# A saved fit holds the sparse code, from which every map can be made again.

# %%
with TemporaryDirectory() as folder:
    fit.save(Path(folder, "fit.h5"))
    again = kronsc.load_fit(Path(folder, "fit.h5"))

print("same ODFs:", np.array_equal(again.shm_coeff, fit.shm_coeff))

# %% [markdown]
# From a terminal, the shorter way is
#
# ```text
# dipy_fit_kronsc dwi.nii.gz --preprocess --odf multi_tissue --track 1000 --save_fit
# ```
#
# ## Reference
#
# Schwab, Vidal and Charon. Joint Spatial-Angular Sparse Coding for dMRI with
# Separable Dictionaries. Medical Image Analysis 48, 2018.
