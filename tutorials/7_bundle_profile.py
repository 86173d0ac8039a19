# %% [markdown]
# # From a raw scan to a bundle's profile
#
# A group study needs numbers that mean the same in every head, such as the FA at each
# place along one bundle. Here we bring a scan to MNI's template, find its corpus
# callosum, and plot that profile. The template comes with nilearn, so first install the
# extra `atlas`: `pip install '.[atlas]'`.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
from scipy.interpolate import CubicSpline

import dipy_kronsc as kronsc
from dipy_kronsc.atlas import bundle_profile, find_bundles, register_to_template
from dipy_kronsc.data import fetch_uih_pair

# %% [markdown]
# ## Fit the scan
#
# We use two raw runs with opposite encodings, which show the upper 84 mm of a brain.
# The first call downloads 6 MB into DIPY's data folder. For runs of your own, put the
# paths of their images into the next cell.
#
# Data: Shan C Young and Chris Rorden,
# [neurolabusc/dcm_qa_uih](https://github.com/neurolabusc/dcm_qa_uih), BSD-2 licence.

# %% tags=["choose-data"]
files = fetch_uih_pair()

# %%
scan = kronsc.preprocess(*map(kronsc.read_scan, files))
fit = kronsc.JointSpatialAngularModel(scan.gtab).fit(scan).with_odf("multi_tissue")
tensor = fit.tensor

# %% [markdown]
# ## Bring it to the template
#
# The warp takes images and points from the scan to MNI space, and points back. What is
# no brain, or lies the wrong way round, would raise an error here.

# %%
warp = register_to_template(fit)
fa, affine = warp.to_template(tensor.fa * fit.brain_mask)

# %% [markdown]
# ## Draw a model of the callosum
#
# An atlas is a folder with a tractogram for each bundle, in MNI space. A published one
# has many, but a few curves will do. Ours are arches from the left motor cortex to the
# right one, each given by a few points as (x, z) in mm.

# %%
half = np.array([[0, 26], [9, 29], [16, 38], [17, 52], [14, 68]])
arch = np.r_[half[:0:-1] * [-1, 1], half]
x, z = CubicSpline(np.linspace(0, 1, len(arch)), arch)(np.linspace(0, 1, 40)).T
models = [np.c_[x, np.full_like(x, y), z] for y in (-26, -19, -12, -5)]

# %% [markdown]
# ## Find it in the scan
#
# The model only says where to start, and which streamlines to keep. They are tracked in
# this scan's own fibre density, so a bundle that is not there comes back empty.

# %%
with TemporaryDirectory() as folder:
    tractogram = nib.streamlines.Tractogram(models, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, Path(folder, "callosum.tck"))
    callosum = find_bundles(fit, folder, warp)["callosum"]
print(len(callosum), "streamlines")

# %%
y = -16  # the coronal plane to show, in mm
coronal = fa[:, round((y - affine[1, 3]) / 2)].T
left, _, bottom = affine[:3, 3] - 1
edges = left, left + 2 * coronal.shape[1], bottom, bottom + 2 * coronal.shape[0]
tracked = [warp.points_to_template(line) for line in callosum.streamlines[:150]]

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for ax, lines, title in zip(axes, (models, tracked), ("Model", "Found"), strict=True):
    ax.imshow(coronal, "gray", origin="lower", extent=edges, vmax=0.8)
    for line in lines:
        ax.plot(line[:, 0], line[:, 2], color="orange", linewidth=0.5)
    ax.set(title=title, xlabel="x in mm, from left to right", ylabel="z in mm")
    ax.set(xlim=(-75, 75), ylim=(-15, 85))
plt.show()

# %% [markdown]
# ## Plot its profile
#
# Each point of a streamline counts for the nearest of 50 nodes on the model's centre
# line, so a node is the same place in every head. FA is highest beside the midline,
# where the fibres run side by side. It falls where other tracts cross them, and again
# towards the cortex. On the midline the callosum is thin, so voxels of 4 mm take in
# fluid: FA dips, and MD rises.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
maps = {"FA": tensor.fa, "MD in µm²/ms": 1000 * tensor.md}
for ax, (name, image) in zip(axes, maps.items(), strict=True):
    ax.plot(bundle_profile(callosum, image))
    ax.set(xlabel="Node, from left to right", ylabel=name)
plt.show()

# %% [markdown]
# For a whole study, [two commands](../docs/atlas.md) do this for every scan and every
# bundle, and gather the results in one table.
