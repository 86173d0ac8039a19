"""Reports of scans that were never fitted, and their pages."""

import copy

from dipy_kronsc.workflows.bids.entry import entry_of
from dipy_kronsc.workflows.bids.page import StudyRun, write_pages

SOUND = {
    "version": "0.5.0",
    "dipy_version": "1.12.1",
    "repeat": "dipy_kronsc_bids . out participant",
    "settings": {
        "shells": None,
        "response_files": None,
        "keep_distortion": False,
        "field_from_t1": False,
    },
    "model": {"spatial": "haar"},
    "steps": ["lost slices", "motion", "eddy currents"],
    "earlier_steps": [],
    "fiber_density": True,
    "bias_removed": True,
    "mask_computed": True,
    "n_voxels": 70000,
    "brain_ml": 1400.0,
    "rician_floor": "removed",
    "sigma": 7.5,
    "snr": 50.0,
    "relative_residual": 0.05,
    "motion": {"corrected": True, "spread_mm": 0.8, "mean_framewise_displacement": 0.3},
    "distortion": {"corrected": False},
    "anatomy": {},
    "streamlines": None,
    "shape": [80, 80, 40, 31],
    "slice_axis": 2,
    "outliers": [],
    "outliers_repaired": False,
    "protocol": {"directions": "30 at b=1000", "voxels": "2.0 x 2.0 x 2.0 mm"},
    "quality": {
        "neighbour_correlation": 0.85,
        "cnr": {"1000": 2.0},
        "total_cnr": 11.0,
        "worst_volume_residual": 1.0,
        "spike_found": False,
        "spike_left": False,
        "ghost": 0.0,
        "brain_found": True,
        "brain_cut": 0.1,
    },
    "warnings": [],
    "notes": [],
}


def report(**changes):
    """Return a sound scan's report; a change to a section keeps its other keys."""
    changed = copy.deepcopy(SOUND)
    for key, value in changes.items():
        changed[key] = changed[key] | value if isinstance(value, dict) else value
    return changed


def entries_of(reports):
    return [entry_of(name, each) for name, each in reports.items()]


def write(out, entries):
    """Write the pages of `entries`, and return the overview's path."""
    return write_pages(StudyRun(out, out, "report", "the command", []), entries)
