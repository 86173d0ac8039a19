import os
from contextlib import contextmanager

import pytest
from helpers import contents

from dipy_kronsc._utils.atomic import clear_abandoned_drafts, staged


def test_two_runs_keep_each_others_drafts(tmp_path):
    target = {"report": tmp_path / "report.json"}
    with staged(target) as first:
        first["report"].write_text("first")
        with staged(target) as second:
            second["report"].write_text("second")
    assert contents(tmp_path) == {"report.json": b"first"}


@pytest.mark.skipif(os.name != "posix", reason="needs locks")
def test_only_the_drafts_of_a_dead_writer_are_cleared(tmp_path):
    targets = {"image": tmp_path / "a.nii", "report": tmp_path / "report.json"}
    with staged(targets, optional=targets) as drafts:
        (folder,) = {draft.parent for draft in drafts.values()}
        clear_abandoned_drafts(targets)
        assert folder.exists()
    folder.mkdir()  # as a kill would have left it
    clear_abandoned_drafts({"report": tmp_path / "another.json"})
    assert folder.exists()
    clear_abandoned_drafts(targets)
    assert not folder.exists()


def test_a_missing_draft_replaces_nothing(tmp_path):
    targets = {name: tmp_path / name for name in "ab"}
    with pytest.raises(FileNotFoundError), staged(targets) as drafts:
        drafts["a"].write_text("new")
    assert not os.listdir(tmp_path)


def test_a_refusal_before_the_moves_replaces_nothing(tmp_path):
    @contextmanager
    def refuse():
        raise InterruptedError
        yield

    (tmp_path / "a").write_text("old")
    with (
        pytest.raises(InterruptedError),
        staged({"a": tmp_path / "a"}, around_moves=refuse()) as drafts,
    ):
        drafts["a"].write_text("new")
    assert contents(tmp_path) == {"a": b"old"}
