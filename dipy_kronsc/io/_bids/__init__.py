"""Reading a BIDS dataset, raw or preprocessed."""

from dipy_kronsc.io._bids.scans import BidsScan, find_scans
from dipy_kronsc.io._bids.sidecar import Acquisition, read_json

__all__ = ["Acquisition", "BidsScan", "find_scans", "read_json"]
