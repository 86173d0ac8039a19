import pytest
from matplotlib.figure import Figure

from dipy_kronsc.plot import _quality


@pytest.fixture
def blank_pictures(monkeypatch):
    """Drawing is most of the BIDS app's time on a small scan."""
    monkeypatch.setattr(_quality, "quality_page", lambda *_: Figure((0.2, 0.2)))
