"""The transform that is written for ANTs."""

import re

import numpy as np
from numpy.testing import assert_allclose

from dipy_kronsc.io.streamlines import write_itk_transform


def test_the_itk_transform_takes_the_anatomys_points_to_the_scans(tmp_path):
    # A quarter turn about x, and a shift: the scan's (1, 2, 3) goes to (11, 17, 32).
    to_anatomy = np.array([[1, 0, 0, 10], [0, 0, -1, 20], [0, 1, 0, 30], [0, 0, 0, 1]])
    write_itk_transform(tmp_path / "xfm.txt", to_anatomy)
    line = re.search(r"^Parameters: (.*)", (tmp_path / "xfm.txt").read_text(), re.M)
    numbers = np.array(line[1].split(), float)
    # ITK's x and y point the other way.
    in_scan = numbers[:9].reshape(3, 3) @ [-11, -17, 32] + numbers[9:]
    assert_allclose(in_scan, [-1, -2, 3])
