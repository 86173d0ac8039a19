import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.shm import real_sh_descoteaux
from dipy.sims.voxel import single_tensor
from helpers import directions, fibre_signal, relative_error, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import eval_legendre

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.angular import (
    AngularDictionary,
    FiberAtoms,
    Ridgelets,
    SphericalHarmonics,
)

SHELL = table((2000, 40))


class Quadrics(AngularDictionary):
    def signal_atoms(self, gtab):
        return (gtab.bvecs[~gtab.b0s_mask] @ directions(9).T) ** 2


KINDS = [Ridgelets, FiberAtoms, SphericalHarmonics, Quadrics]


@pytest.mark.parametrize("kind", KINDS)
def test_odf_atoms_are_the_integral_over_great_circles(kind):
    dictionary, poles = kind(SHELL), directions(7)
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    integrals = []
    for pole in poles:
        plane = np.linalg.svd(pole[None])[2][1:]
        circle = np.c_[np.cos(angles), np.sin(angles)] @ plane
        on_circle = gradient_table(np.full(len(angles), 2000), bvecs=circle)
        integrals.append(2 * np.pi * dictionary.signal_atoms(on_circle).mean(axis=0))
    odfs = dictionary.odf_atoms(Sphere(xyz=poles))
    assert_allclose(odfs, integrals, atol=1e-4 * abs(odfs).max())


@pytest.mark.parametrize("kind", KINDS)
def test_gamma_has_unit_columns_and_ignores_the_sign_of_a_direction(kind):
    dictionary = kind(SHELL)
    opposite = kind(gradient_table(SHELL.bvals, bvecs=-SHELL.bvecs))
    assert len(dictionary.matrix) == 40
    assert_allclose(np.linalg.norm(np.asarray(dictionary), axis=0), 1)
    assert_allclose(opposite.matrix, dictionary.matrix, atol=1e-9)
    assert_array_equal(pickle.loads(pickle.dumps(dictionary)).matrix, dictionary.matrix)


def test_ridgelets_follow_the_published_formula():
    ridgelets = Ridgelets(SHELL, rho=0.32, axes_per_level=(2, 3, 4))
    atoms, n = ridgelets.signal_atoms(SHELL), np.arange(0, 80, 2)[:, None]

    def kappa(j):
        return np.exp(-0.32 * n / 2**j * (n / 2**j + 1)) if j >= 0 else 0

    assert atoms.shape == (40, 10) and np.ptp(atoms[:, 0]) == 0
    for column, level in enumerate([0, 0, 1, 1, 1, 2, 2, 2, 2], start=1):
        weights = (2 * n + 1) / (4 * np.pi) * eval_legendre(n, 0)
        terms = eval_legendre(n, SHELL.bvecs[1:] @ ridgelets.axes[column])
        expected = (weights * (kappa(level) - kappa(level - 1)) * terms).sum(axis=0)
        assert_allclose(atoms[:, column], expected, atol=1e-9)


def test_fibre_atoms_span_a_tensor_on_several_shells():
    gtab = table((700, 250), (1500, 250), (3000, 250))
    signal, gamma = fibre_signal(gtab, [1, 2, 3])[1:], FiberAtoms(gtab).matrix
    fitted = gamma @ np.linalg.lstsq(gamma, signal, rcond=1e-4)[0]
    assert relative_error(fitted, signal) < 0.01


@pytest.mark.parametrize("kind", [Ridgelets, SphericalHarmonics, Quadrics])
def test_one_shell_dictionaries_never_pool_shells(kind):
    shells = r"b=1000 \(20 volumes\), b=2000 \(30 volumes\).*--shells"
    with pytest.raises(ValueError, match=shells):
        kind(table((1000, 20), (2000, 30)))


@pytest.mark.parametrize(
    ("shells", "n_isotropic", "n_shapes"),
    [([(2000, 40)], 1, 2), ([(1000, 20), (2000, 20)], 8, 4)],
)
def test_n_axes_is_the_count_of_each_fibre_shape(shells, n_isotropic, n_shapes):
    atoms = FiberAtoms(table(*shells), n_axes=11)
    assert atoms.matrix.shape == (40, n_isotropic + 11 * n_shapes)
    fibres = atoms.axes[atoms.anisotropies > 0]
    assert len(np.unique(fibres.round(6), axis=0)) > 10 * n_shapes


def test_a_fibre_atom_is_a_tensors_signal_less_its_mean():
    gtab = table((1000, 400), (3000, 400))
    atoms = FiberAtoms(gtab, n_axes=3)
    columns = atoms.signal_atoms(gtab).T
    for column in np.flatnonzero(atoms.anisotropies):
        radial, axis = atoms.decays[column], atoms.axes[column]
        evals = np.array([radial + atoms.anisotropies[column], radial, radial])
        frame = np.linalg.qr(np.c_[axis, np.eye(3)])[0]
        shells = single_tensor(gtab, 1, evals=evals, evecs=frame)[1:].reshape(2, -1)
        expected = shells - shells.mean(axis=1, keepdims=True)
        assert_allclose(columns[column], expected.ravel(), atol=2e-3)


@pytest.mark.parametrize("order", [2, 6])
def test_harmonics_are_dipys_up_to_their_order(order):
    atoms = SphericalHarmonics(SHELL, sh_order_max=order).signal_atoms(SHELL)
    sphere = Sphere(xyz=SHELL.bvecs[1:])
    expected = real_sh_descoteaux(order, sphere.theta, sphere.phi)[0]
    assert_allclose(atoms, expected, atol=1e-12)


def test_a_dictionary_is_normalised_anew_on_the_models_table():
    used = Ridgelets(SHELL)
    before, fewer = used.matrix, table((2000, 12))
    moved = JointSpatialAngularModel(fewer, angular=used).angular
    assert_allclose(moved.matrix, Ridgelets(fewer).matrix)
    assert_array_equal(used.matrix, before)


def test_an_atom_that_the_table_cannot_see_stays_zero():
    flat = SHELL.bvecs * [1, 1, 1e-17]
    flat[1:] /= np.linalg.norm(flat[1:], axis=1, keepdims=True)
    harmonics = SphericalHarmonics(
        gradient_table(SHELL.bvals, bvecs=flat), sh_order_max=2
    )
    # Orders -1 and 1 vanish on the equator.
    assert_allclose(np.linalg.norm(harmonics.matrix, axis=0), [1, 1, 0, 1, 0, 1])
