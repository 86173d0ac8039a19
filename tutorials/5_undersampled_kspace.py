# %% [markdown]
# # Undersampled k-space
#
# A scan gets shorter if each volume measures only some lines of k-space. No single
# volume can then be reconstructed well. But if each samples different lines,
# together they still hold the anatomy, and one joint code can be fitted to all of
# them at once.
#
# The sampling here is simulated, on our phantom. Only Cartesian sampling is modelled;
# the ghosts and the distortion of echo-planar imaging are not.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import fft2, fftshift, ifft2, ifftshift

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.plot import plot_odfs

scan = make_phantom((40, 40, 1), snr=None)
shape = scan.truth.shape
rng = np.random.default_rng(0)


def centred(transform, values):
    """Apply the centred, orthonormal transform that `fit_kspace` expects."""
    result = transform(ifftshift(values, (0, 1)), axes=(0, 1), norm="ortho")
    return fftshift(result, (0, 1))


def error(images):
    truth = scan.truth[scan.mask][:, 1:]
    return np.linalg.norm(images[scan.mask][:, 1:] - truth) / np.linalg.norm(truth)


# %% [markdown]
# ## Complex images
#
# Motion gives each volume its own smooth phase. `fit` removes it from complex data, and
# fits the real part. Unlike a magnitude, that has no noise floor. The fit removes the
# floor from magnitudes too, so the phase gains much only where the signal is weak.

# %%
x, y = np.indices(shape)[:2] / 20 - 1
offset, tilt, bend = rng.standard_normal((3, shape[-1]))
phase = 3 * offset + tilt * x + 0.5 * bend * y**2
noise = rng.normal(0, 40, (*shape, 2)) @ [1, 1j]
images = scan.truth * np.exp(1j * phase) + noise

model = JointSpatialAngularModel(scan.gtab)
full = model.fit(images, mask=scan.mask)
print(f"magnitudes: {error(model.fit(abs(images), mask=scan.mask).predict()):.3f}")
print(f"complex:    {error(full.predict()):.3f}")

# %% [markdown]
# ## A quarter of the lines
#
# Every volume gets the six central lines, from which its phase can be estimated, and
# four others at random. `sampled` only has to broadcast to the shape of the scan.

# %%
central = abs(np.arange(40) - 19.5) < 3
lines = np.tile(central[:, None], shape[-1])
for volume in range(shape[-1]):
    lines[rng.choice(np.flatnonzero(~central), 4, replace=False), volume] = True
sampled = lines[None, :, None, :]
kspace = centred(fft2, images) * sampled

fig, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
ax.imshow(lines, cmap="gray", origin="lower")
ax.set(xlabel="volume", ylabel="line of k-space", title="what is measured")
plt.show()

# %% [markdown]
# `fit_kspace` returns the ordinary fit. We set it beside the fit of the zero-filled
# images, and give it the true phase too, which a real scan would not know. The upper
# row shows one fitted volume, and the lower one the ODFs around a crossing.

# %%
fits = {
    "zero-filled": model.fit(abs(centred(ifft2, kspace)), mask=scan.mask),
    "k-space": model.fit_kspace(kspace, sampled, mask=scan.mask),
    "true phase": model.fit_kspace(kspace, sampled, mask=scan.mask, phase=phase),
    "all lines": full,
}
fig, axes = plt.subplots(2, 4, figsize=(13, 6.8), layout="constrained")
for (top, bottom), (name, fit) in zip(axes.T, fits.items(), strict=True):
    predicted = fit.predict()
    top.imshow(predicted[:, :, 0, 1].T, cmap="gray", vmin=0, vmax=600, origin="lower")
    top.set(title=f"{name}: error {error(predicted):.3f}", xticks=[], yticks=[])
    plot_odfs(fit.with_odf("solid_angle")[6:24, 4:22, 0], ax=bottom)
plt.show()

# %% [markdown]
# Zero-filling blurs the bundles along the undersampled axis, which the joint fit
# largely undoes. With several coils, pass `coil_maps` too.
# [Complex images and k-space](../docs/kspace.md) has the limits.
