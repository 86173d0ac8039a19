"""Reading a BIDS dataset, raw or preprocessed."""

from dipy_kronsc.io._bids.scans import BidsScan, find_scans
from dipy_kronsc.io._bids.sidecar import read_json

__all__ = ["BidsScan", "find_scans", "read_json"]
