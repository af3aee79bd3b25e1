"""The participants' table, however it was saved."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfibids.errors import DataError
from lfibids.io.inputs.participants import read_participants

ROWS = [["01", "Malade é", "31.5"], ["02", "control", "n/a"], ["10", "control", "40"]]


def table_of(folder, text):
    (path := folder / "people.csv").write_text(text, encoding="utf-8")
    return read_participants(path)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from("\t,;"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["sub-", ""]),
    st.sampled_from(["{}", '"{}"', " {} "]),
    st.sampled_from(["participant_id", "Subject ID"]),
)
def test_every_dialect_gives_the_same_values(tmp_path, encoding, gap, end, prefix, cell, key):
    rows = [[key, "Group", "age"], ["", "", ""], *([prefix + x[0], *x[1:]] for x in ROWS), []]
    text = end.join(gap.join(map(cell.format, row)) for row in rows)
    (path := tmp_path / "people.csv").write_bytes(text.encode(encoding))
    table = read_participants(path)
    assert table.values("group") == {"01": "Malade é", "02": "control", "10": "control"}
    assert table.values("age") == {"01": "31.5", "10": "40"}


def test_one_word_in_several_spellings_is_one_level(tmp_path):
    table = table_of(tmp_path, "id,arm\n1,s\u00e9\n2,Se\u0301\n3\0,\uff53\u00e9\xa0\n")
    assert table.typed("arm", [table.values("arm")[x] for x in "123"]).tolist() == ["sé"] * 3


def test_a_spreadsheets_labels_and_decimal_commas_are_understood(tmp_path):
    table = table_of(tmp_path, "id;age\n1;31,5\n10;40\n")
    assert [table.label(subject) for subject in ("01", "10", "100")] == ["1", "10", None]
    assert table.typed("age", list(table.values("age").values())).tolist() == [31.5, 40]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,age\nx,1\n", "no participant_id column"),
        ("id,age\n1,30,5\n", "line 2: there are more cells"),
        ("id,age\n1,30\n1,31\n", "several values of age"),
        ("id,age\n1,30\n2,31\n3,32\n4,33\n5,forty\n", "numbers, and also 'forty'"),
        ("id;age\n1;1,250\n2;1,300\n", "decimals or thousands"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, cause):
    def ages():
        table = table_of(tmp_path, text)
        return table.typed("age", list(table.values("age").values()))

    with pytest.raises(DataError, match=f"people.csv.*{cause}"):
        ages()
