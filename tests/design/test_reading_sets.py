"""Sets of names, from mappings and GMT files."""

import gzip

import numpy as np
import pandas as pd
import pytest

import hdscore
from hdscore.design.sets import locate, read_sets

GMT = "p53\thttp://é\tTP53\tMDM2 \tTP53\t\r\n\r\nbare\t\nempty\t\t\nlast\tna\t7157"
READ = {"p53": ["TP53", "MDM2"], "bare": [], "empty": [], "last": ["7157"]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_gmt_file_as_it_comes(tmp_path, encoding, pack):
    (path := tmp_path / "sets.gmt").write_bytes(pack(GMT.encode(encoding)))
    assert read_sets(path) == read_sets(str(path)) == READ


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\tna\tx\nb,na,y", "Line 2 of 'sets.gmt' has no tab"),
        ("\tna\tx", "has no name"),
        ("a\tna\tx\na\tna\ty", "Two sets are called 'a'"),
        ("\n", "no set to test"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, text, message):
    (path := tmp_path / "sets.gmt").write_text(text)
    with pytest.raises(hdscore.HDScoreError, match=message):
        read_sets(path)


def test_members_come_in_any_container():
    given = {
        "text": "a",
        ("a", 1): np.array(["a", "b", "a"]),
        3: pd.Series([7157, None, 4193]),
        "generator": (name for name in "ab"),
    }
    expected = {"text": ["a"], ("a", 1): ["a", "b"], 3: ["7157", "4193"], "generator": ["a", "b"]}
    assert read_sets(given) == expected
    assert read_sets(pd.Series({"s": ["a"], "t": {"b"}})) == {"s": ["a"], "t": ["b"]}


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ([["a"]], "cannot be a list"),
        ("nowhere.gmt", "cannot be read from 'nowhere.gmt'"),
        ({"s": {"a": 1}}, "'s' is a dict"),
        ({"s": None}, "'s' is a NoneType"),
        ({"s": [True, False]}, "'s' holds True"),
        ({"s": [["a"]]}, "'s' holds"),
    ],
)
def test_anything_else_is_refused(sets, message):
    with pytest.raises(hdscore.OptionError, match=message):
        read_sets(sets)


def test_names_are_located_once_and_the_others_are_listed():
    known = {"a": [4], "b": [1, 4]}
    found = locate({"s": ["a", "b", "c"], "t": ["c"]}, lambda name: known.get(name, ()))
    assert [k.tolist() for k in found.positions] == [[1, 4], []]
    assert (found.labels, found.missing, found.named) == (["s", "t"], ["c"], 3)
    with pytest.raises(hdscore.DataError, match="such as 'c'.*same kind of identifier"):
        locate({"t": ["c"]}, lambda name: ())
