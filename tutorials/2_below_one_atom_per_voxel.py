# %% [markdown]
# # Below one atom per voxel
#
# A voxel-wise sparse code needs at least one atom in every voxel, or that voxel has
# no signal at all. A joint code has no such limit, since one atom can cover many
# voxels. Here we compare three spatial dictionaries at the same cost, and see how to
# choose the weight $\lambda$ in
#
# $$\min_C \tfrac12 \|\Gamma C \Psi^T - S\|_F^2 + \lambda \|C\|_1 .$$
#
# $S$ holds the samples, $\Gamma$ the spherical ridgelets, and $\Psi$ the spatial
# dictionary.

# %%
import matplotlib.pyplot as plt
import numpy as np
from dipy.data import get_fnames

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.io import read_scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.plot import plot_atom_counts, plot_joint_atom, plot_odfs, plot_tradeoff

# %% [markdown]
# ## Choose your data
#
# The next cell is the only one to edit. `"stanford"` downloads DIPY's Stanford HARDI
# scan (about 90 MB), and `"files"` reads your own.

# %% tags=["choose-data"]
SOURCE = "phantom"  # or "stanford", or "files"

if SOURCE == "stanford":
    scan = read_scan(*get_fnames(name="stanford_hardi"))
elif SOURCE == "files":
    scan = read_scan("dwi.nii.gz", "dwi.bval", "dwi.bvec")  # a mask may follow
else:
    scan = make_phantom((32, 32, 1), snr=20)

# %% [markdown]
# ## Three dictionaries at half an atom per voxel
#
# One slice is enough to see the difference. We ask for a sparsity, and the model
# finds the $\lambda$ that gives it. `refit=False` is the plain lasso of the paper.
#
# So few atoms have a price, and each of the three fits warns of it: the lasso shrinks
# the anisotropy, so FA would come out low. The budget serves this comparison, and the
# last section shows the better way to a small file.

# %%
z = scan.mask.shape[2] // 2
data = scan.data[:, :, z]
mask = scan.mask[:, :, z]


def fit_slice(**options):
    return JointSpatialAngularModel(scan.gtab, **options).fit(data, mask=mask)


names = ["identity", "haar", "curvelet"]
fits = {n: fit_slice(spatial=n, atoms_per_voxel=0.5, refit=False) for n in names}

# %% [markdown]
# Behind the ODFs we show each fit's mean signal in grey, so an empty voxel is black.
# Each picture has its own scale, and the framed voxels are enlarged on the right.

# %%
weighted = ~scan.gtab.b0s_mask
x, y = np.argwhere(mask).mean(axis=0).astype(int)
closeup = np.s_[max(x - 9, 0) : x + 1, max(y - 5, 0) : y + 5]

fig, axes = plt.subplots(3, 1, figsize=(7.5, 11.7), layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    mean_signal = fit.predict()[..., weighted].mean(axis=-1)
    plot_odfs(fit, background=mean_signal, closeup=closeup, ax=ax)
    ax.set_title(f"{name}: residual {fit.relative_residual:.2f}")
plt.show()

# %% [markdown]
# The identity is the voxel-wise fit. It has to leave at least half of the voxels empty,
# and misses nearly all of the signal. Both joint fits cover every voxel, and keep the
# crossings. Haar wavelets show blocks, while curvelets are smooth and blur the edges.
#
# ## What an atom looks like
#
# An atom is one ODF, scaled in each voxel by a spatial pattern. It is added where the
# pattern is light, and taken away where it is dark. We draw a strong atom of each joint
# fit, around the place where it is largest.

# %%
fig, axes = plt.subplots(1, 2, figsize=(9, 4.8), layout="constrained")
for ax, name in zip(axes, names[1:], strict=True):
    psi = fits[name].spatial[0]
    sizes = abs(fits[name].coef.toarray()) * (psi.scales <= 2)
    sizes[0] = 0  # the constant has no direction to show
    angular, spatial = np.unravel_index(sizes.argmax(), sizes.shape)
    plot_joint_atom(fits[name], angular, spatial, ax=ax).set_title(name)
    pattern = psi.synthesis(np.eye(psi.shape[1], 1, -spatial))
    x, y = np.average(np.argwhere(mask), axis=0, weights=pattern[:, 0] ** 4).round()
    x, y = np.clip([x, y], 6, np.subtract(mask.shape, 7))
    ax.set(xlim=(x - 6.5, x + 6.5), ylim=(y - 6.5, y + 6.5))
plt.show()

# %% [markdown]
# An atom of Haar's finest scale spans 2 x 2 voxels, and each further scale is twice as
# wide. Most of the budget goes to the wider ones, which is how it can cover the slice.

# %%
plot_atom_counts(fits["haar"]).set_title("where Haar spends its atoms")
plt.show()

# %% [markdown]
# ## Error against sparsity
#
# $\lambda$ is in the units of the image, so we sweep it in multiples of the noise
# level. Down and to the left is better.

# %%
sigma = fits["haar"].sigma
multiples = [1.5, 3, 6, 12, 24]
curves = {
    name: [fit_slice(spatial=name, lam=k * sigma, refit=False) for k in multiples]
    for name in names
}
plot_tradeoff(curves)
plt.show()

# %% [markdown]
# Dense codes do about equally well. The sparser they get, the more the joint ones gain,
# and only they are of use to the left of the line at one atom per voxel.
#
# ## Choosing lambda
#
# The residual rises with $\lambda$, so by that measure the smallest $\lambda$ always
# wins: a denser code also fits the noise. A fair judge is the error on directions that
# the fit has not seen, which DIPY's `kfold_xval` provides. It builds a new model from
# its own keywords, so the options go there. The number of folds must divide the number
# of directions.

# %%
from dipy.reconst.cross_validation import kfold_xval

folds = next(n for n in range(4, 1000) if weighted.sum() % n == 0)
multiples = [1, 1.5, 2, 3, 4, 6, 9]
model = JointSpatialAngularModel(scan.gtab)

fig, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
for refit in (False, True):
    errors = []
    for k in multiples:
        np.random.seed(0)  # noqa: NPY002, as DIPY draws the folds from there
        unseen = kfold_xval(model, data, folds, mask=mask, lam=k * sigma, refit=refit)
        errors.append(np.sqrt(np.mean((unseen - data)[mask][:, weighted] ** 2)))
    ax.plot(multiples, errors, "o-", label=f"refit={refit}")
ax.set(xlabel="lambda / sigma", ylabel="error on unseen directions")
ax.legend()
plt.show()

# %% [markdown]
# The lasso shrinks every coefficient that it keeps, so its error climbs quickly with
# $\lambda$. The refit, which is on by default, undoes that shrinkage and leaves a
# broad minimum, so three times the noise level is a safe choice. These are one-pass
# fits, as is every fit that is given `lam`, `atoms_per_voxel` or `refit=False`.
#
# ## A file smaller than the scan
#
# Few atoms do not yet make a small file, and a small budget lowers the anisotropy. For
# a small file, take the default fit and compress it. That learns angular atoms from
# this scan, and rounds the code to steps that follow the noise.

# %%
fit = model.fit(scan.data, mask=scan.mask)
small = fit.compress()
print(f"the masked scan as int16: {2 * scan.data[scan.mask].size / 1e3:.0f} kB")
print(f"the compressed fit: {small.compression.n_bytes / 1e3:.0f} kB")
print(f"it lies {small.compression.distance:.2f} times the noise from the fit")

fig, axes = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
for ax, (name, one) in zip(axes, [("fit", fit), ("compressed", small)], strict=True):
    shown = ax.imshow(one[:, :, z].tensor.fa.T, origin="lower", vmin=0, vmax=1)
    ax.set_title(f"FA, {name}")
    ax.set_axis_off()
fig.colorbar(shown, ax=axes)
plt.show()

# %% [markdown]
# `small.save(path)` writes that file, and `load_fit` opens it as a fit like any other.
# It keeps the denoised signal, so it does not replace the raw scan.
