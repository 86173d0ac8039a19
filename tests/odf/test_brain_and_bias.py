"""The brain mask, the bias field, the seeds, and the responses of unusual heads."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from dipy.reconst.mcsd import MultiShellResponse
from helpers import relative_error, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from tissue_head import (
    AFFINE,
    BRAIN,
    DEPTH,
    EYES,
    GTAB,
    NEWBORN,
    SCALP,
    STEM,
    coil,
    head,
    within,
)

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import load_fit
from dipy_kronsc.io import save_mrtrix_responses
from dipy_kronsc.phantom import make_phantom

EVEN, UNEVEN = head(), head(bias=coil())
CORE = ndimage.binary_erosion(BRAIN)
UNIT = np.sqrt(4 * np.pi)


def density(scan, mask=None, **options):
    return Model(scan.gtab).fit(scan, mask).with_odf("multi_tissue", **options)


@pytest.fixture(scope="module")
def even():
    return density(EVEN.scan, keep_bias=False)


@pytest.fixture(scope="module")
def uneven():
    return density(UNEVEN.scan)


def test_the_brain_is_one_piece_with_its_stem_and_without_scalp_or_eyes(uneven):
    brain = uneven.brain_mask
    assert uneven.mask[SCALP].mean() > 0.2 and uneven.mask[EYES].mean() > 0.5
    assert brain[CORE].all() and brain[UNEVEN.fluid].all() and brain[STEM].mean() > 0.7
    assert not brain[SCALP | EYES].any() and ndimage.label(brain)[1] == 1
    assert not uneven.shm_coeff[~brain].any() and uneven.predict()[EYES].any()
    assert_array_equal(uneven[3:9, 5].brain_mask, brain[3:9, 5])


def test_ventricles_that_the_field_of_view_cuts_open_are_brain():
    scan = head(ventricle=0.6).scan
    fit = Model(GTAB).fit(scan.data[:, :, 11:] + 0, affine=AFFINE)
    assert fit.brain_mask[CORE[:, :, 11:]].all()
    assert not fit.brain_mask[SCALP[:, :, 11:]].any()


def test_a_given_mask_is_the_brain():
    mask = BRAIN | EYES
    given = replace(EVEN.scan, mask=mask, is_mask_computed=False)
    for fit in (Model(GTAB).fit(given), Model(GTAB).fit(EVEN.scan, mask)):
        assert_array_equal(fit.brain_mask, mask)


@pytest.mark.parametrize("kind", ["small", "samples", "cord"])
def test_without_a_brain_the_fits_mask_stands_in(kind, caplog):
    scan = replace(EVEN.scan, affine=AFFINE @ np.diag([0.1, 0.1, 0.1, 1]))
    if kind == "samples":
        data = np.concatenate([EVEN.scan.data[::2, ::2, ::2]] * 2)
        affine = AFFINE @ np.diag([2, 2, 2, 1])
        scan = replace(EVEN.scan, data=data, mask=data[..., 0] > 0, affine=affine)
    elif kind == "cord":
        cord = head(bias=STEM + 0.04 * ~STEM).scan
        scan = replace(cord, mask=DEPTH < 1.5)
    fit = Model(GTAB).fit(scan)
    with caplog.at_level(logging.WARNING):
        assert_array_equal(fit.brain_mask, fit.mask)
    assert "No brain" in caplog.text


def test_the_field_is_the_coils_and_the_fractions_sum_to_one(uneven):
    ratio = uneven.bias_field[CORE] / coil()[CORE]
    assert np.ptp(np.log(coil()[BRAIN])) > 1 and ratio.std() < 0.02 * ratio.mean()
    assert np.mean(abs(uneven.volume_fractions[CORE].sum(axis=1) - 1) < 0.2) > 0.97


def test_seeds_and_densities_follow_the_tissue(even, uneven):
    seeds = uneven.seed_mask
    assert seeds[UNEVEN.white & CORE].mean() > 0.97 and seeds[UNEVEN.grey].mean() < 0.15
    assert not seeds[SCALP | EYES | UNEVEN.fluid].any()
    amounts = (fit.shm_coeff[EVEN.white & CORE, 0] for fit in (uneven, even))
    assert relative_error(*amounts) < 0.09


def test_the_bias_stays_only_on_request(uneven):
    fit = uneven.with_odf("multi_tissue", keep_bias=True)
    assert_array_equal(fit.bias_field, fit.mask)
    total = fit.volume_fractions.sum(axis=-1)[CORE]
    assert np.corrcoef(total, coil()[CORE])[0, 1] > 0.9
    assert fit.seed_mask[UNEVEN.white & CORE].mean() > 0.95
    with pytest.raises(ValueError, match="Only the 'multi_tissue' ODF"):
        uneven.with_odf("fiber", keep_bias=False)
    with pytest.raises(AttributeError, match="has no bias_field"):
        _ = uneven.with_odf("funk_radon").bias_field


def test_an_even_scan_has_a_flat_field_and_keeps_its_lesion(even):
    lesion = (within((18, -8, 10), 20) < 1) & BRAIN
    fit = density(head(bias=1 + 0.4 * lesion).scan, keep_bias=False)
    for field in (even.bias_field[BRAIN & even.mask], fit.bias_field[BRAIN & fit.mask]):
        assert_allclose(field / np.median(field), 1, atol=0.03)
    assert np.median(fit.volume_fractions[lesion].sum(axis=1)) > 1.3


def test_a_groups_responses_bring_each_subject_to_their_scale(even):
    dim = replace(EVEN.scan, data=0.3 * EVEN.scan.data)
    fit = density(dim, response=even.response, keep_bias=False)
    assert relative_error(fit.shm_coeff, even.shm_coeff) < 0.02
    assert_allclose(fit.bias_field, 0.3 * even.bias_field, rtol=0.01)
    kept = fit.with_odf("multi_tissue", response=even.response, keep_bias=True)
    assert kept.volume_fractions.sum(axis=-1)[CORE].mean() == pytest.approx(
        0.3, abs=0.02
    )
    assert kept.seed_mask[EVEN.white & CORE].mean() > 0.97


def test_a_saved_fit_keeps_its_brain_and_its_field(uneven, tmp_path):
    uneven.with_odf("funk_radon").save(tmp_path / "plain.h5")
    uneven.save(tmp_path / "tissues.h5")
    later = load_fit(tmp_path / "plain.h5").with_odf("multi_tissue")
    for fit in (load_fit(tmp_path / "tissues.h5"), later):
        assert_array_equal(fit.brain_mask, uneven.brain_mask)
        assert_allclose(fit.bias_field, uneven.bias_field, rtol=1e-3)
        assert relative_error(fit.shm_coeff, uneven.shm_coeff) < 0.01


def of_tissue(fit, column):
    """Return a response's b0 and its mean diffusivity."""
    b0, shell = fit.response.response[:2, column] / UNIT
    return b0, np.log(b0 / shell)


def bath(signal, b):
    signal[~BRAIN] = 3000 * np.exp(-3 * b)


@pytest.mark.parametrize(
    ("options", "mask"),
    [({"change": bath}, DEPTH < 1.6), ({"ventricle": 0.8}, DEPTH < 1.1)],
    ids=["a bath", "hydrocephalus"],
)
def test_white_matters_response_holds_where_fluid_fills_the_mask(options, mask):
    fit = density(head(**options).scan, mask)
    assert_allclose(of_tissue(fit, 2), (1000, 0.7), rtol=0.1)
    assert fit.response.response[1, 3] < -0.3 * fit.response.response[1, 2]


def test_a_newborns_fluid_is_found():
    newborn = head(table((1000, 14), (2500, 14)), NEWBORN, ventricle=0.35)
    fit = density(newborn.scan)
    assert_allclose(of_tissue(fit, 0), (2200, 3), rtol=0.1)
    assert np.median(fit.volume_fractions[newborn.fluid, 0]) > 0.85


def test_a_large_oedema_is_not_grey_matters_response():
    def swell(signal, b):
        signal[(within((16, 0, 6), 22) < 1) & BRAIN] = 1900 * np.exp(-1.25 * b)

    fit = density(head(change=swell).scan)
    assert_allclose(of_tissue(fit, 1), (1300, 0.8), rtol=0.05)


def test_fluids_response_stays_positive_without_a_noise_floor(rng):
    phantom = make_phantom((16, 16, 4), table((1000, 14), (4000, 14)), tissues=True)
    data = phantom.truth + rng.normal(0, 30, phantom.truth.shape)
    data[..., phantom.gtab.bvals > 3000] -= 10
    fit = Model(phantom.gtab).fit(data, phantom.mask).with_odf("multi_tissue")
    assert 0 < fit.response.response[2, 0] < 1e-3 * fit.response.response[0, 0]


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_low_shell_of_mrtrix_counts_among_the_b0s(is_listed, even, tmp_path):
    gtab = table((40, 3), (1000, 14))
    fit, rows = Model(gtab).fit(head(gtab).scan), even.response.response
    theirs = MultiShellResponse(rows[[0, 0, 1]] * [[1], [0.9], [1]], 8, [0, 40, 1000])
    files = {name: tmp_path / name for name in ("wm", "gm", "csf")}
    save_mrtrix_responses(theirs, **files)
    for path in () if is_listed else files.values():
        path.write_text(path.read_text().partition("\n")[2])
    used = fit.with_odf("multi_tissue", response=list(files.values())).response
    assert_allclose(used.response, rows * [[(1 + 3 * 0.9) / 4], [1]])


@pytest.mark.parametrize(
    ("form", "marks"), [(",.0f", ",."), (",.0f", ".,"), (",.2f", ",."), (",.2f", ".,")]
)
def test_thousands_are_read_as_such_or_refused(form, marks, even, tmp_path):
    rows, paths = even.response.response, [tmp_path / name for name in "abc"]
    for path, part in zip(paths, np.split(rows, [1, 2], axis=1), strict=True):
        text = "\n".join("\t".join(format(x, form) for x in row) for row in part)
        path.write_text(text.translate(str.maketrans(",.", marks)))
    if form == ",.0f":
        with pytest.raises(ValueError, match="thousands separators"):
            even.with_odf("multi_tissue", response=paths)
    else:
        read = even.with_odf("multi_tissue", response=paths).response.response
        assert_allclose(read, rows, atol=0.01)


@pytest.mark.parametrize(
    ("shell", "is_damped"),
    [((2500, 16), True), ((2500, 48), False), ((1000, 16), False)],
)
def test_lobes_are_wider_only_where_a_high_shell_has_few_directions(
    shell, is_damped, monkeypatch
):
    phantom = make_phantom((10, 10, 3), table(shell), snr=40, tissues=True)
    fit = Model(phantom.gtab).fit(phantom.data, phantom.mask)
    now = np.linalg.norm(fit.with_odf("multi_tissue").shm_coeff[..., 28:])
    monkeypatch.setattr("dipy_kronsc.odf.msmt.density._aliasing", lambda *_: 0.0)
    before = np.linalg.norm(fit.with_odf("multi_tissue").shm_coeff[..., 28:])
    assert now < 0.5 * before if is_damped else now == before
