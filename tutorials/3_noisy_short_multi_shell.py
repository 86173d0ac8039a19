# %% [markdown]
# # Noisy, short, multi-shell, damaged and moving scans
#
# The less each voxel's own samples say, the more there is to gain from its
# neighbours. In this example we set the joint fit beside DIPY's models on scans
# whose truth we know, and then on a real one.

# %%
import matplotlib.pyplot as plt
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere, disperse_charges
from dipy.data import default_sphere, get_fnames
from dipy.denoise.localpca import mppca
from dipy.direction import peaks_from_model
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import CsaOdfModel
from scipy import ndimage
from threadpoolctl import threadpool_limits

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess
from dipy_kronsc.io import read_scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.plot import plot_odfs

threadpool_limits(1, "blas")  # DIPY's many small solves are faster on one thread


def make_table(counts):
    """Spread directions over each shell of `counts`, which maps b to a number."""
    rng = np.random.default_rng(0)
    bvals = [0]
    bvecs = [[0, 0, 0]]
    for bval, count in counts.items():
        start = HemiSphere(theta=np.pi * rng.random(count), phi=7 * rng.random(count))
        bvals += [bval] * count
        bvecs += disperse_charges(start, 500)[0].vertices.tolist()
    return gradient_table(bvals, bvecs=bvecs)


# %% [markdown]
# ## A noisy scan and a short one
#
# We compare the constant-solid-angle (CSA) model, constrained spherical
# deconvolution (CSD) given the true response, CSD after MP-PCA denoising, and the
# joint fit with 8 shifts and its solid-angle ODF. The title of each panel is the mean
# angle from a true fibre to the nearest peak, in the slice that it shows.

# %%
z = 3
search = default_sphere, 0.5, 25  # with the least height and separation of a peak


def angular_error(directions, peaks):
    cosines = abs(directions @ peaks.peak_dirs.swapaxes(-1, -2)).max(axis=-1)
    fibres = directions.any(axis=-1)
    return np.degrees(np.arccos(cosines[fibres].clip(0, 1))).mean()


def all_peaks(phantom, sh_order_max):
    gtab = phantom.gtab
    data = phantom.data
    mask = phantom.mask
    response = np.array([1.7e-3, 0.3e-3, 0.3e-3]), 1000
    csd = ConstrainedSphericalDeconvModel(gtab, response, sh_order_max=sh_order_max)
    for name, model, samples in [
        ("CSA", CsaOdfModel(gtab, 4), data),
        ("CSD", csd, data),
        ("MP-PCA, CSD", csd, mppca(data)),
    ]:
        yield (
            name,
            peaks_from_model(model, samples[:, :, z], *search, mask=mask[:, :, z]),
        )
    joint = JointSpatialAngularModel(gtab, odf="solid_angle", shifts=8)
    yield "joint", joint.fit(data, mask=mask)[:, :, z].peaks(*search)


fig, rows = plt.subplots(2, 4, figsize=(12, 6.6), layout="constrained")
for axes, (count, snr, order) in zip(rows, [(64, 10, 8), (16, 20, 4)], strict=True):
    phantom = make_phantom((20, 20, 7), make_table({2000: count}), snr=snr)
    for ax, (name, peaks) in zip(axes, all_peaks(phantom, order), strict=True):
        plot_odfs(peaks.shm_coeff, ax=ax)
        error = angular_error(phantom.directions[:, :, z], peaks)
        ax.set_title(f"{name}: {error:.1f}°\n{count} directions, SNR {snr}")
plt.show()

# %% [markdown]
# The two models that see one voxel at a time make lobes out of noise, also in the
# tissue around the bundles. With 64 directions, MP-PCA and the joint fit both about
# halve the error. With 16, MP-PCA has few volumes to compare, and gains less.
#
# ## Several shells
#
# With more than one b-value the model takes fibre-shaped atoms that span all of
# q-space, so it can predict b-values that were never measured. We follow one voxel
# along and across its fibre.

# %%
phantom = make_phantom((24, 24), make_table({1000: 12, 2500: 30}), snr=30)
model = JointSpatialAngularModel(phantom.gtab, shifts=8)
fit = model.fit(phantom.data, mask=phantom.mask)

voxel = (13, 8)
bvals = np.linspace(100, 3000, 30)
fig, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
for name, direction in [("along", phantom.directions[voxel][0]), ("across", [0, 0, 1])]:
    ray = gradient_table(bvals, bvecs=np.tile(direction, (30, 1)))
    ax.plot(bvals, make_phantom((24, 24), ray).truth[voxel], "k:")
    ax.plot(bvals, fit[voxel].predict(ray), label=f"predicted, {name}")
ax.set(xlabel="b (measured at 1000 and 2500)", ylabel="signal (dotted: truth)")
ax.legend()
plt.show()

# %% [markdown]
# Below the lowest shell the curves are bent to meet the voxel's measured b0, so there
# they carry its noise. The faint signal along the fibre comes out a little high.
#
# ## A slice that lost its signal
#
# Motion can darken one slice of one volume. The default fit finds such slices and
# leaves them out, so that the other directions and the neighbouring slices fill them
# in. With `repair_outliers=False` it fits them as they are, and warns.

# %%
phantom = make_phantom((32, 32, 12), make_table({1000: 20}), snr=30)
damaged = phantom.data.copy()
damaged[:, :, 6, 9] *= 0.3

repaired = JointSpatialAngularModel(phantom.gtab).fit(damaged, mask=phantom.mask)
print("slice and volume:", np.argwhere(repaired.outliers))

model = JointSpatialAngularModel(phantom.gtab, repair_outliers=False)
ignoring = model.fit(damaged, mask=phantom.mask)

# %%
panels = {
    "damaged, seen from the side": damaged,
    "fitted as it is": ignoring.predict(),
    "repaired": repaired.predict(),
    "truth": phantom.truth,
}
fig, axes = plt.subplots(1, 4, figsize=(13, 1.9), layout="constrained")
for ax, (name, images) in zip(axes, panels.items(), strict=True):
    ax.imshow(images[:, 10, :, 9].T, cmap="gray", vmin=0, vmax=800, origin="lower")
    ax.set(title=name, xticks=[], yticks=[])
plt.show()

# %% [markdown]
# If another tool has already found the bad samples, pass them as
# `model.fit(data, mask, weights=weights)`; see
# [Damaged scans](../docs/guide.md#damaged-scans).
#
# ## A head that moves
#
# In a raw scan the volumes are never quite in line, and a fit takes their differences
# for anisotropy. Here the head slides by 3 mm during the scan, and turns by 4° two
# thirds of the way through. The scanner's gradients do not turn with it.

# %%
still = make_phantom((30, 34, 18), make_table({1000: 20}), snr=30, tissues=True)
rim = [(5, 5), (5, 5), (2, 2)]
at_rest = np.pad(still.data, [*rim, (0, 0)])
mask = np.pad(still.mask, rim)
affine = np.diag([2.0, 2, 2, 1])

moving = at_rest.copy()
bvecs = still.gtab.bvecs.copy()
cos = np.cos(np.radians(4))
sin = np.sin(np.radians(4))
for volume in range(1, 21):
    image = at_rest[..., volume]
    if volume >= 14:
        image = ndimage.rotate(image, 4, reshape=False)
        bvecs[volume] = bvecs[volume] @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]
    moving[..., volume] = ndimage.shift(image, (1.5 * volume / 20, 0, 0))
gtab = gradient_table(still.gtab.bvals, bvecs=bvecs)

# %% [markdown]
# `preprocess` returns the aligned scan, with its rotated directions and with weights
# that leave out what was never measured. The fit takes that scan whole.

# %%
aligned = preprocess(Scan(moving, gtab, mask, affine))
fit = JointSpatialAngularModel(aligned.gtab).fit(aligned)
motion = aligned.motion.parameters

fig, axes = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
axes[0].plot(motion[:, 0], label="shift along x, mm")
axes[0].plot(np.degrees(motion[:, 5]), label="turn about z, degrees")
axes[0].set(xlabel="volume", title="the motion that was found")
axes[0].legend()
panels = {
    "FA of the moving head": (gtab, moving),
    "corrected and fitted": (aligned.gtab, fit.predict()),
    "without motion or noise": (still.gtab, np.pad(still.truth, [*rim, (0, 0)])),
}
for ax, (name, (table, images)) in zip(axes[1:], panels.items(), strict=True):
    fa = TensorModel(table).fit(images[:, :, 11], mask=mask[:, :, 11]).fa
    ax.imshow(fa.T, cmap="gray", vmin=0, vmax=1, origin="lower")
    ax.set(title=name, xticks=[], yticks=[])
plt.show()

# %% [markdown]
# The bright rim in the first map is the usual sign of motion. The commands correct it
# with `--preprocess`. [The guide](../docs/guide.md#motion-and-eddy-currents) says what
# is left to other tools.
#
# ## Choose your data
#
# The next cell is the only one to edit. `"stanford"` downloads DIPY's Stanford HARDI
# scan (about 90 MB), and `"files"` reads your own.

# %% tags=["choose-data"]
SOURCE = "small_101D"  # or "stanford", or "files"

if SOURCE == "stanford":
    scan = read_scan(*get_fnames(name="stanford_hardi"))
elif SOURCE == "files":
    scan = read_scan("dwi.nii.gz", "dwi.bval", "dwi.bvec")  # a mask may follow
else:
    scan = read_scan(*get_fnames(name="small_101D"))

# %% [markdown]
# A real scan has no truth to compare with, so we hide every fifth volume and predict
# it. By default this is a patch of a DSI scan that comes with DIPY, sampled on a
# Cartesian grid. The peers are the tensor model and SHORE. The hidden magnitudes have
# the Rician noise floor, so here the joint fit keeps it.

# %%
from dipy.reconst.shore import ShoreModel, shore_matrix

bvals = scan.gtab.bvals
bvecs = scan.gtab.bvecs
hidden = (np.arange(len(bvals)) % 5 == 4) & ~scan.gtab.b0s_mask
seen = gradient_table(bvals[~hidden], bvecs=bvecs[~hidden])
unseen = gradient_table(bvals[hidden], bvecs=bvecs[hidden])
voxels = scan.mask & (
    np.random.default_rng(0).random(scan.mask.shape) < 2000 / scan.mask.sum()
)
samples = scan.data[voxels][:, ~hidden]

model = JointSpatialAngularModel(seen, shifts=8, remove_rician_floor=False)
joint = model.fit(scan.data[..., ~hidden], scan.mask)
tensor = TensorModel(seen, return_S0_hat=True).fit(samples)
shore = ShoreModel(seen, radial_order=6, zeta=700).fit(samples).shore_coeff
S0 = samples[:, seen.b0s_mask].mean(axis=1, keepdims=True)

for name, predicted in [
    ("tensor", tensor.predict(unseen, S0=tensor.S0_hat)),
    ("SHORE", S0 * (shore @ shore_matrix(6, 700, unseen).T)),
    ("joint", joint[voxels].predict(unseen)),
]:
    error = np.sqrt(np.mean((predicted - scan.data[voxels][:, hidden]) ** 2))
    print(f"{name:>6}: {error:.2f}")

# %% [markdown]
# Much of each error is the noise of the hidden volumes, which no model can predict.
#
# Sharing has a price: after the fit, neighbours also share their noise.
# [Benchmarks](../docs/benchmarks.md#where-the-fit-does-harm) says where a plain tensor
# does better.
