"""Gradient files as people save them must read like clean ones."""

import numpy as np
import pytest
from dipy.data import get_fnames
from dipy.io import read_bvals_bvecs
from helpers import table
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from dipy_kronsc.io import read_gradients
from dipy_kronsc.io.tables.text import read_table

CLEAN = table((1000, 6), (2000.5, 7))
BVALS, BVECS = CLEAN.bvals, CLEAN.bvecs


def text(rows, separator=" ", decimal=".", line_end="\n", style=".7f"):
    lines = (
        separator.join(f"{number:{style}}".replace(".", decimal) for number in row)
        for row in np.atleast_2d(rows)
    )
    return line_end.join(lines) + line_end


@pytest.fixture
def read(tmp_path):
    def write_and_read(*texts, encoding="utf-8", **options):
        paths = [tmp_path / name for name in ("b.VALS", "vecs")[: len(texts)]]
        for path, content in zip(paths, texts, strict=True):
            path.write_bytes(content.encode(encoding))
        return read_gradients(*paths, **options)

    return write_and_read


def assert_clean(gtab):
    assert_allclose(gtab.bvals, BVALS, rtol=1e-6)
    assert_allclose(gtab.bvecs, BVECS, atol=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_any_mixture_of_habits(seed, read):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    marks = pick(
        *[(separator, ".") for separator in (" ", "\t", "   ", ",", ", ", ";")],
        *[(separator, ",") for separator in (";", "; ", "\t", " ")],
    )
    end, style = pick("\n", "\r\n", "\r"), pick(".7f", ".7e", "+.8f", ".7E")
    head = pick("", "", "# séance 2", "% 64 dirs", "x y z", "Gradients für Scan", " ")
    foot = pick("", end * 3, f"# fin{end}")
    vectors = np.where(CLEAN.b0s_mask[:, None], pick(0, np.nan), BVECS)
    arrays = pick([BVALS[None], vectors], [np.c_[BVALS, vectors]])
    texts = [
        head + end + text(pick(rows, rows.T), *marks, end, style) + foot
        for rows in arrays
    ]
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850")
    assert_clean(read(*texts, encoding=encoding))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize(
    ("content", "expected"),
    [("0", [0]), ("0 0", [0, 0]), ("+1.0e+03\r\n", [1000]), ("1 \u22120.5", [1, -0.5])],
)
def test_the_shortest_files_are_decoded(content, expected, encoding, tmp_path):
    (tmp_path / "short").write_bytes(content.encode(encoding))
    assert read_table(tmp_path / "short").values.tolist() == [expected]


def test_a_count_above_the_rows_is_skipped(read):
    assert_clean(read(text(BVALS), f"{len(BVECS)}\n{text(BVECS)}"))


@pytest.mark.parametrize("name", ["small_64D", "small_101D", "small_25"])
def test_dipys_own_files(name):
    _, *paths = get_fnames(name=name)
    bvals, bvecs = read_bvals_bvecs(*paths)
    gtab = read_gradients(*paths)
    assert_allclose(gtab.bvals, bvals)
    assert_allclose(gtab.bvecs[bvals > 50], bvecs[bvals > 50], atol=1e-3)


@pytest.mark.parametrize("handedness", [1, -1])
def test_an_mrtrix_table_is_turned_into_voxel_axes(handedness, read):
    axes = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [handedness, 1, 1]
    affine = np.eye(4)
    affine[:3, :3] = axes * [1, 2, 3]
    content = "# command_history: mrinfo\n" + text(np.c_[BVECS @ axes.T, BVALS])
    assert_clean(read(content, affine=affine))
    with pytest.raises(ValueError, match=r"world axes.*affine"):
        read(content)


def test_camino_schemes(read):
    separation, duration = 0.0431, 0.0106
    strength = (
        np.sqrt(1e6 * BVALS / (separation - duration / 3)) / 2.675222e8 / duration
    )
    timing = np.tile([separation, duration, 0.089], (len(BVALS), 1))
    rows = text(np.c_[BVECS, strength, timing], style=".10f")
    assert_clean(read("VERSION: STEJSKALTANNER\n" + rows))
    assert_clean(read("VERSION: BVECTOR\n" + text(np.c_[BVECS, 1e6 * BVALS])))


@pytest.mark.parametrize(("x_size", "x_sign"), [(2, -1), (-2, 1)])
def test_fsls_rule_depends_on_the_handedness(x_size, x_sign, read):
    texts = text(BVALS), text((BVECS * [x_sign, 1, 1]).T)
    assert_clean(read(*texts, affine=np.diag([x_size, 2, 2, 1]), fsl_bvecs=True))


def test_nearly_unit_vectors_are_normalised(read):
    assert_clean(read(text(BVALS), text(0.995 * BVECS)))


@pytest.mark.parametrize("reference", [0.001, 1.25, 5])
def test_a_tiny_b_is_a_b0(reference, read):
    gtab = read(text(changed(BVALS, 0, reference)), text(changed(BVECS, 0, [1, 0, 0])))
    assert_array_equal(gtab.b0s_mask, CLEAN.b0s_mask)


def changed(array, row, value):
    array = array.copy()
    array[row] = value
    return array


AMBIGUOUS = {
    "swapped": (text(BVECS.T), text(BVALS), "b.VALS.*swapped"),
    "3 x 3": (text([9, 900, 900]), text(BVECS[1:4]), "vecs is 3 x 3.*b x y z"),
    "counts": (text(BVALS[1:]), text(BVECS), "13 b-values.*14 b-vectors"),
    "ms/um^2": (text(BVALS / 1000), text(BVECS), "b.VALS.*multiply ms/um"),
    "s/m^2": (text(BVALS * 1e6), text(BVECS), "b.VALS, column 2.*divide"),
    "negative": (text(changed(BVALS, 2, -5)), text(BVECS), "column 3.*-5"),
    "nan b": (text(changed(BVALS, 2, np.nan)), text(BVECS), "column 3.*nan"),
    "thousands": ("0 " + "1,000 " * 13, text(BVECS), "line 1.*thousands"),
    "thousands points": ("b\n0\n" + "1.000\n" * 13, text(BVECS), "line 3.*thousands"),
    "two marks": (text(BVALS), text(BVECS[1:]) + "0,6 0,8 0", "line 14.*decimal mark"),
    "two separators": ("0,0,0,0\n1000 0.6 0.8 0", "line 1, column 1"),
    "inner label": ("0,a,0,0,0\n1000,b,1,0,0", "line 1, column 2: 'a'"),
    "number in a label": ("b: 0, 1000, 1000", text(BVECS), "line 1, column 1"),
    "trace": (text(BVALS), text(changed(BVECS, 4, 0)), "vecs, line 5.*trace.*true b0"),
    "nan vector": (text(BVALS), text(changed(BVECS, 4, np.nan).T), "vecs, column 5"),
    "short": (text(BVALS), text(changed(BVECS, 3, [0, 0.7, 0])), "line 4.*length 0.7"),
    "ragged": (text(BVALS), text(BVECS) + "1 0\n", "vecs, line 15.*2 numbers"),
    "word": (text(BVALS), text(BVECS) + "1 O 0\n", "line 15, column 2: 'O'"),
    "word in b": ("0 l000" + " 1000" * 12, text(BVECS), "column 2: 'l000'"),
    "first row": (text(BVALS), "0 0 #N/A\n" + text(BVECS[1:]), "line 1, column 3"),
    "empty": ("# nothing\n", text(BVECS), "b.VALS holds no rows"),
    "binary": ("\x5c\x01\x00\x00\x00\x00" * 50 + "1", text(BVECS), "not a text file"),
    "b alone": (text(BVALS), "give the b-vector file too"),
    "no b column": (text(np.c_[BVECS, BVALS / 2000]), "which column"),
}


@pytest.mark.parametrize("case", AMBIGUOUS)
def test_what_is_ambiguous_gets_the_file_the_place_and_the_way_out(case, read):
    *texts, message = AMBIGUOUS[case]
    with pytest.raises(ValueError, match=message):
        read(*texts)


COLUMNS = dict(zip("xyzb", np.c_[BVECS, BVALS].T, strict=True))
COLUMNS |= {"n": np.arange(len(BVALS)) + 1, "t": np.full(len(BVALS), 89)}


def columns(order):
    return np.transpose([COLUMNS[name] for name in order])


@pytest.mark.parametrize(
    ("header", "order", "separator"),
    [
        ("z y x", "zyx", " "),
        ("# columns: Gy Gz Gx", "yzx", " "),
        ("bvec_z;bvec_x;bvec_y", "zxy", ";"),
        ("volume,Z,Y,X", "nzyx", ","),
        ("b z y x", "bzyx", " "),
        ('"b-value (s/mm2)","dir y","dir x","dir z"', "byxz", ","),
        ("x\tb value\tz\ty", "xbzy", "\t"),
        ("Protocol 7\nTE,bval,z,x,y", "tbzxy", ","),
        ("# we flipped y, and kept x and z", "xyz", " "),
        ("", "nbxyz", " "),
    ],
)
def test_a_header_gives_the_order_of_the_columns(header, order, separator, read):
    content = f"{header}\n{text(columns(order), separator)}"
    assert_clean(read(content) if "b" in order else read(text(BVALS), content))


def test_names_beside_the_rows_give_their_order(read):
    assert_clean(read(text(BVALS), "".join(f"{n}: {text(COLUMNS[n])}" for n in "zxy")))
    assert_clean(read("".join(f"{n},{text(COLUMNS[n], ',')}" for n in "bzyx")))


def test_a_header_that_cannot_be_followed_is_refused(read):
    with pytest.raises(ValueError, match="does not fit the order in its header"):
        read("z y x\n" + text(columns("bzyx")))


@pytest.mark.parametrize("place", [0, 4], ids=["first", "last"])
@pytest.mark.parametrize(
    ("label", "separator", "decimal"),
    [
        ("dir{}", ",", "."),
        ("DWI {}", ",", "."),
        ("DWI {}", ";", ","),
        ("échelle", ";", ","),
        ("dir{}", "\t", ","),
        ("long remark", " ", "."),
    ],
)
def test_a_column_of_labels_is_set_aside(place, label, separator, decimal, read):
    def labelled(order, header):
        rows = [
            line.split() for line in text(columns(order), " ", decimal).splitlines()
        ]
        for number, row in enumerate([header, *rows]):
            row.insert(place, label.format(number) if number else "name")
        return "\n".join(separator.join(row) for row in [header, *rows])

    assert_clean(read(labelled("bzyx", list("bzyx"))))
    assert_clean(read(labelled("b", ["b"]), labelled("xyz", list("xyz"))))


def test_a_row_taken_for_a_title_is_named(read):
    with pytest.raises(ValueError, match=r"13 b-vectors.*vecs.*title.*1 \('O O O'\)"):
        read(text(BVALS), "O O O\n" + text(BVECS[1:]))


def test_caminos_numbered_versions(read):
    affine = np.diag([-2.0, 2, 2, 1])  # which would turn an MRtrix table
    rows = text(np.c_[BVECS, BVALS])
    for version in ("VERSION: 2", "# a comment\nVERSION:2 ", "version: bvector"):
        assert_clean(read(f"{version}\n{rows}", affine=affine))
    strength = np.sqrt(1e6 * BVALS / 0.03) / 2.675222e8 / 0.03
    timed = np.c_[BVECS, strength, np.tile([0.04, 0.03, 0.09], (len(BVALS), 1))]
    assert_clean(read("VERSION: 1\n" + text(timed, style=".10f"), affine=affine))
    q = BVECS * np.sqrt(1e6 * BVALS / 0.04)[:, None]
    assert_clean(read(text(np.r_[0.04, len(q), q.ravel()][:, None]), affine=affine))
    for version in ("3", "GRADIENT_WAVEFORM", "1"):
        with pytest.raises(ValueError, match=r"Camino scheme.*scheme2fsl"):
            read(f"VERSION: {version}\n{rows}", affine=affine)


@pytest.mark.parametrize("order", ["zyxb", "bzyx", "xbyz"])
def test_an_unusual_order_is_refused_where_its_axes_matter(order, read):
    content = f"{' '.join(order)}\n{text(columns(order))}"
    assert_clean(read(content, affine=np.diag([2, 2, 2, 1])))
    assert_clean(read(content, affine=np.diag([-2, 2, 2, 1]), fsl_bvecs=True))
    with pytest.raises(ValueError, match="voxel or world axes"):
        read(content, affine=np.diag([-2, 2, 2, 1]))
