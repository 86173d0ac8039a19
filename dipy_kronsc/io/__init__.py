"""Read scans as people save them, and export ODFs and responses."""

from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.mrtrix import save_mrtrix_responses, save_mrtrix_sh
from dipy_kronsc.io.reading import read_scan
from dipy_kronsc.io.tables.gradients import read_gradients

__all__ = [
    "Scan",
    "read_gradients",
    "read_scan",
    "save_mrtrix_responses",
    "save_mrtrix_sh",
]
