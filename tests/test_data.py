"""The fetcher, against a server on loopback that holds a simulated pair."""

import hashlib
import re
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from dipy.data import fetcher
from helpers import contents, put, table

from dipy_kronsc import data, read_scan
from dipy_kronsc.phantom import make_phantom


@pytest.fixture
def source(tmp_path, monkeypatch):
    """Serve the folder ``source``, and return the names that have been asked for."""
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path.lstrip("/"))

    folder = tmp_path / "source"
    for count, stem in enumerate([data._AP, data._PA], 12):
        scan = make_phantom((6, 6, 3), table((1000, count)))
        put(folder / f"{stem}.nii", scan.data)
        put(folder / f"{stem}.bval", scan.gtab.bvals[None])
        put(folder / f"{stem}.bvec", scan.gtab.bvecs.T)
        put(folder / f"{stem}.json", {"ProtocolName": stem})
    served = contents(folder)
    for name in data._MD5S:
        monkeypatch.setitem(data._MD5S, name, hashlib.md5(served[name]).hexdigest())
    monkeypatch.setattr(fetcher, "dipy_home", tmp_path / "home")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        monkeypatch.setattr(data, "_URL", f"http://127.0.0.1:{server.server_port}")
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield asked
        server.shutdown()
        thread.join()


def test_both_runs_arrive_with_their_gradients_and_sidecars(source, tmp_path):
    paths = data.fetch_uih_pair()
    assert contents(tmp_path / "home/dcm_qa_uih") == contents(tmp_path / "source")
    ap, pa = (read_scan(path, fsl_bvecs=False) for path in paths)
    assert (len(ap.gtab.bvals), len(pa.gtab.bvals)) == (13, 14)
    assert "_AP_" in ap.sidecar["ProtocolName"] and "_PA_" in pa.sidecar["ProtocolName"]


def test_only_what_is_missing_or_damaged_is_fetched_again(source, tmp_path):
    ap, pa = data.fetch_uih_pair()
    source.clear()
    assert data.fetch_uih_pair() == (ap, pa) and not source
    ap.write_bytes(ap.read_bytes()[:100])
    pa.with_suffix(".bvec").unlink()
    data.fetch_uih_pair()
    assert source == [ap.name, f"{pa.stem}.bvec"]
    assert contents(ap.parent) == contents(tmp_path / "source")


def test_a_file_that_changed_at_its_source_is_refused_every_time(source, tmp_path):
    name = f"{data._PA}.bval"
    put(tmp_path / "source" / name, "0 1000")
    for _ in range(2):
        with pytest.raises(fetcher.FetcherError, match=f"{name}.* expected md5"):
            data.fetch_uih_pair()


def test_the_source_is_pinned_to_a_commit_and_each_file_to_a_checksum():
    assert re.fullmatch(r"https://.*/[0-9a-f]{40}/Ref", data._URL)
    assert all(re.fullmatch("[0-9a-f]{32}", md5) for md5 in data._MD5S.values())
