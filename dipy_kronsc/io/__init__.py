"""Read scans as people save them, and export ODFs and responses."""

from dipy_kronsc.io._mrtrix import save_mrtrix_sh
from dipy_kronsc.io._reading import read_scan
from dipy_kronsc.io._responses import save_mrtrix_responses
from dipy_kronsc.io._scan import Scan
from dipy_kronsc.io._tables.gradients import read_gradients

__all__ = [
    "Scan",
    "read_gradients",
    "read_scan",
    "save_mrtrix_responses",
    "save_mrtrix_sh",
]
