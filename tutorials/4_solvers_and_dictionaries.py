# %% [markdown]
# # The solvers, and your own dictionary
#
# Beneath the model lies `sparse_code`, which knows nothing of MRI. It takes a matrix
# of samples $S$ and two dictionaries, and finds a sparse $C$ with
# $S \approx \Gamma C \Psi^T$ without ever forming their Kronecker product. Here we
# compare its solvers, and then plug in dictionaries of our own.

# %%
import matplotlib.pyplot as plt
import numpy as np
from dipy.data import get_fnames

from dipy_kronsc import JointSpatialAngularModel, sparse_code
from dipy_kronsc.angular import AngularDictionary, Ridgelets
from dipy_kronsc.io import read_scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.plot import plot_convergence, plot_odfs
from dipy_kronsc.spatial import Haar, SpatialDictionary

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
    scan = make_phantom((14, 14, 1), snr=20)

# %% [markdown]
# ## Four ways to the same lasso
#
# We take a patch from the middle of the scan. $S$ has a row for each
# diffusion-weighted volume and a column for each masked voxel.

# %%
nx, ny, nz = np.array(scan.mask.shape) // 2
patch = np.s_[max(nx - 7, 0) : nx + 7, max(ny - 7, 0) : ny + 7, nz]
data = scan.data[patch]
mask = scan.mask[patch]

S = data[mask][:, ~scan.gtab.b0s_mask].T
gamma = Ridgelets(scan.gtab)
psi = Haar(mask)
print(gamma, psi, sep="\n")
lam = JointSpatialAngularModel(scan.gtab, refit=False).fit(data, mask=mask).lam

results = {}
for solver in ["admm", "dadmm", "fista_plain", "fista"]:
    result = results[solver] = sparse_code(S, gamma, psi, lam=lam, solver=solver)
    print(
        f"{solver:>11}: objective {result.objective:.6g}, gap {result.duality_gap:.2g},"
        f" {result.iterations} iterations"
    )

plot_convergence(results, against="seconds")
plt.show()

# %% [markdown]
# The duality gap bounds the distance to the optimum. The first three solvers are the
# paper's. The default, `"fista"`, solves the angular side exactly in each step, and
# with an orthonormal $\Psi$ such as Haar one step is all it needs: it is the lone dot
# at the lower left.
#
# ## Greedy solvers
#
# Orthogonal matching pursuit adds one atom at a time and shrinks none, so for a
# given number of atoms it leaves a smaller residual than the lasso.

# %%
lasso = results["fista"]
greedy = sparse_code(S, gamma, psi, solver="omp", n_atoms=lasso.coef.nnz)

for name, result in [("lasso", lasso), ("omp", greedy)]:
    fitted = psi.synthesis((gamma.matrix @ result.coef).T).T
    residual = np.linalg.norm(fitted - S) / np.linalg.norm(S)
    print(f"{name:>5}: {result.coef.nnz} atoms, relative residual {residual:.3f}")

# %% [markdown]
# ## Your own spatial dictionary
#
# Any matrix with a row per voxel will do as `spatial`. For a fast transform, write
# `synthesis` and its adjoint `analysis`, and say what you can guarantee. Cosines on
# the whole grid, cut to the mask, form a tight frame.

# %%
from scipy.fft import dctn, idctn


class Cosines(SpatialDictionary):
    tight = True

    def __init__(self, mask):
        self.mask = mask
        self.axes = range(mask.ndim)
        self.shape = (mask.sum(), mask.size)

    def synthesis(self, coef):
        grid = coef.reshape(*self.mask.shape, -1)
        return idctn(grid, axes=self.axes, norm="ortho")[self.mask]

    def analysis(self, signal):
        grid = np.zeros((*self.mask.shape, signal.shape[1]), signal.dtype)
        grid[self.mask] = signal
        return dctn(grid, axes=self.axes, norm="ortho").reshape(self.mask.size, -1)


# %% [markdown]
# The model refuses a dictionary that fails this test of the adjoint:
# $\langle \Psi c, s \rangle$ must equal $\langle c, \Psi^T s \rangle$.

# %%
cosines = Cosines(mask)
rng = np.random.default_rng(0)
s, c = (rng.standard_normal((length, 1)) for length in cosines.shape)
print(np.isclose(np.vdot(cosines.synthesis(c), s), np.vdot(c, cosines.analysis(s))))

# %% [markdown]
# ## Your own angular dictionary
#
# An angular dictionary evaluates its atoms on the diffusion-weighted rows of any
# gradient table. Their normalisation and their ODFs follow from that.

# %%
from dipy.data import default_sphere


class Sticks(AngularDictionary):
    def signal_atoms(self, gtab):
        cosine = gtab.bvecs[~gtab.b0s_mask] @ default_sphere.vertices.T
        return np.c_[np.ones(len(cosine)), np.exp(-3 * cosine**2)]


fig, axes = plt.subplots(1, 2, figsize=(9, 4.7), layout="constrained")
for ax, (name, options) in zip(
    axes,
    [("cosines", {"spatial": cosines}), ("sticks", {"angular": Sticks(scan.gtab)})],
    strict=True,
):
    fit = JointSpatialAngularModel(scan.gtab, lam=lam, **options).fit(data, mask=mask)
    plot_odfs(fit, ax=ax).set_title(
        f"{name}: {fit.atoms_per_voxel:.2f} atoms per voxel"
    )
plt.show()

# %% [markdown]
# Each fit swaps one dictionary and keeps the default for the other. Both find the same
# bundles, and the titles tell what that costs.
