import numpy as np
import pytest

from dipy_kronsc.io.tables.records import read_records, write_records

ROWS = [{"index": "1", "name": "Genu, left"}, {"index": "2", "name": "Körper"}]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n1\tGenu, left\n2\tKörper",
        "My atlas\r\n\r\nIndex;Name\r\n1;Genu, left\r\n;\r\n2 ; Körper;\r\n",
        "The index and name of each\nindex\tname\n1\tGenu, left\n2\tKörper",
        '"name","index"\n"Genu, left",1\nKörper,2\n\n',
        'index  name\n1      "Genu, left"\n2      Körper\n',
    ],
)
def test_a_table_is_read_however_it_was_saved(text, encoding, tmp_path):
    (tmp_path / "t.tsv").write_bytes(text.encode(encoding))
    assert read_records(tmp_path / "t.tsv", ["index", "name"]) == ROWS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\tGenu\n", "no header"),
        ("index,name\n1,Genu, left\n", "more cells"),
        ('index,name\n1,"Genu\n2,Body\n', "has a quote"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(text, cause, tmp_path):
    (tmp_path / "t.tsv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_records(tmp_path / "t.tsv", ["index", "name"])


def test_text_stays_text_and_nothing_is_not_zero(tmp_path):
    rows = [
        {"a": " =1+1", "b": -0.123456},
        {"a": "two\nlines", "b": np.float32("nan")},
        {"b": 0},
    ]
    write_records(tmp_path / "t.tsv", ["a", "b"], rows)
    expected = "a\tb\n'=1+1\t-0.12346\ntwo lines\tn/a\nn/a\t0\n"
    assert (tmp_path / "t.tsv").read_text() == expected
