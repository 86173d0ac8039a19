# %% [markdown]
# # From a scan to fibre densities and streamlines
#
# Most models in DIPY look at one voxel at a time. Neighbouring voxels usually hold
# the same fibres, though, and `JointSpatialAngularModel` makes use of that: it
# describes the whole volume by one sparse code. Each atom of the code is an angular
# pattern spread over a patch of space.
#
# In this example we prepare and fit a scan, look at its orientation distribution
# functions (ODFs), compute fibre densities, and track through those. First we import
# what we need.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
from dipy.data import get_fnames

import dipy_kronsc as kronsc
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.plot import plot_odfs

# %% [markdown]
# ## Choose your data
#
# The next cell is the only one to edit. `"stanford"` downloads DIPY's Stanford HARDI
# scan (about 90 MB), and `"files"` reads your own. `read_scan` finds the gradients and
# the JSON sidecar beside the image, works out which axes the b-vectors are in, and
# computes a mask unless you name one.

# %% tags=["choose-data"]
SOURCE = "phantom"  # or "stanford", or "files"

if SOURCE == "stanford":
    raw = kronsc.read_scan(*get_fnames(name="stanford_hardi"))
elif SOURCE == "files":
    raw = kronsc.read_scan("dwi.nii.gz")
else:
    phantom = make_phantom((32, 32, 9), snr=20, tissues=True)
    with TemporaryDirectory() as folder:
        image = nib.Nifti1Image(phantom.data, np.diag([2.0, 2, 2, 1]))
        nib.save(image, Path(folder, "dwi.nii.gz"))
        np.savetxt(Path(folder, "dwi.bval"), phantom.gtab.bvals)
        np.savetxt(Path(folder, "dwi.bvec"), phantom.gtab.bvecs)
        raw = kronsc.read_scan(Path(folder, "dwi.nii.gz"))

# %% [markdown]
# ## Prepare it
#
# `preprocess` corrects head motion and eddy currents, and finds slices that lost
# signal. Given a second run with the opposite phase encoding, it would also [correct
# the distortion](6_distortion.ipynb). The result tells what was done to it.

# %%
scan = kronsc.preprocess(raw)
print(scan)

# %% [markdown]
# ## Fit the model
#
# As with any DIPY model, we make it from a gradient table and call `fit`. It
# maps the noise, and takes its thresholds and its sharpness from the scan. The first
# fit after installing takes some seconds longer, while the solver is compiled.

# %%
fit = kronsc.JointSpatialAngularModel(scan.gtab).fit(scan)

print(f"noise level {fit.sigma:.1f}, final lambda {fit.final_lam:.1f}")
print(f"{fit.atoms_per_voxel:.2f} atoms per voxel, converged: {fit.converged}")

# %% [markdown]
# The fit can be indexed like the volume, so we can draw one slice. Red is along x,
# green along y and blue along z.

# %%
nx, ny, nz = fit.shape
closeup = np.s_[nx // 4 : nx // 2, ny // 6 : ny // 6 + nx // 4]
plot_odfs(fit[:, :, nz // 2], closeup=closeup)
plt.show()

# %% [markdown]
# ## Fibre densities
#
# These are Funk-Radon (q-ball) ODFs. They are robust, but blunt where bundles cross,
# and each integrates to 1, whatever the tissue. For tracking we ask the same fit
# for its multi-tissue ODF. That finds the responses of white matter, grey matter and
# fluid in the scan, and deconvolves the whole volume at once, so that each fibre
# continues along itself.

# %%
fit = fit.with_odf("multi_tissue")
fluid, grey, white = np.moveaxis(fit.volume_fractions, -1, 0)

plot_odfs(fit[:, :, nz // 2], background=white[:, :, nz // 2], closeup=closeup)
plt.show()

# %% [markdown]
# The fractions of the three tissues come with it. One shell tells fluid from tissue
# well, but grey matter from white only by its lack of anisotropy.

# %%
fig, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
maps = {"Fluid": fluid, "Grey matter": grey, "White matter": white}
for ax, (name, fraction) in zip(axes, maps.items(), strict=True):
    shown = ax.imshow(fraction[:, :, nz // 2].T, origin="lower", vmin=0, vmax=1)
    ax.set_title(name)
    ax.set_axis_off()
fig.colorbar(shown, ax=axes)
plt.show()

# %% [markdown]
# ## Streamlines
#
# `track` runs DIPY's probabilistic tracker on the density. It seeds in white matter,
# and keeps the streamlines that end in grey matter without meeting fluid. The result
# is DIPY's `StatefulTractogram`, in world coordinates, which `save_tractogram` writes.
# For peaks, use `fit.peaks()`: `peaks_from_model` feeds a model one voxel at a time, so
# it cannot drive this one. The maps of the diffusion tensor are in `fit.tensor`.

# %%
streamlines = fit.track(800).streamlines

# %%
fig, ax = plt.subplots(figsize=(5, 5), layout="constrained")
for line in streamlines:
    span = np.ptp(line, axis=0) + 1e-9
    ax.plot(line[:, 0], line[:, 1], color=span / span.max(), linewidth=0.4)
ax.set(title=f"{len(streamlines)} streamlines, seen from above", aspect="equal")
ax.set(xlabel="x in mm", ylabel="y in mm")
plt.show()

# %% [markdown]
# ## Keep the result
#
# A saved fit holds the sparse code, from which every map can be made again.

# %%
with TemporaryDirectory() as folder:
    fit.save(Path(folder, "fit.h5"))
    again = kronsc.load_fit(Path(folder, "fit.h5"))

print("same ODFs:", np.array_equal(again.shm_coeff, fit.shm_coeff))

# %% [markdown]
# From a terminal, the same fit is
#
# ```text
# dipy_fit_kronsc dwi.nii.gz --preprocess --odf multi_tissue --track 800 --save_fit
# ```
#
# ## Reference
#
# Schwab, Vidal and Charon. Joint Spatial-Angular Sparse Coding for dMRI with
# Separable Dictionaries. Medical Image Analysis 48, 2018.
