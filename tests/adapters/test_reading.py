"""Results and input decks, as programs and people write them."""

import math

import pytest

import asktell
from asktell_adapters.external.outputs.readers import Reader, Written
from asktell_adapters.files.numbers import read_number
from asktell_adapters.files.text import FileError

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def read(tmp_path, data, **result):
    (tmp_path / result.get("file", "stdout.txt")).write_bytes(
        data if isinstance(data, bytes) else data.encode()
    )
    return Reader.of(result).read(Written(tmp_path))


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ("1.5D+02", ".", 150),
        ("1.5-102", ".", 1.5e-102),
        (" +.5E1 ", ".", 5),
        ("\u22123.", ".", -3),
        ("1,234.5", ".", 1234.5),
        ("1.234,5", None, 1234.5),
        ("1\u00a0234,5", None, 1234.5),
        ("0,125", None, 0.125),
        ("1,234", ",", 1.234),
        ("1.234", None, 1.234),
    ],
)
def test_numbers(text, decimal, value):
    assert read_number(text, decimal) == value


@pytest.mark.parametrize(
    ("text", "decimal", "cause"),
    [
        ("*****", ".", "Fortran"),
        ("1,234", None, "thousands"),
        ("1.234", ",", "thousands"),
        ("1,5", ".", "decimal comma"),
        *((text, ".", "not a number") for text in ("", "1_000", "12-3", "1 2", "1e", "0x10", "5%")),
    ],
)
def test_a_doubtful_number_is_refused(text, decimal, cause):
    with pytest.raises(FileError, match=cause):
        read_number(text, decimal)


def test_spellings_of_nan():
    assert all(
        math.isnan(read_number(text)) for text in ("NaN", "-nan(ind)", "1.#INF00", "Infinity")
    )


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("r\xe9sum\xe9\n 0.125D+02 \n\n", {}),
        ("cost: 99\ncost: 12.5 \u20ac\ndone\n", {"regex": r"^cost: (\S+)"}),
        ("cost=12,5\n", {"regex": r"cost=(.*)$", "decimal": ","}),
        ("The cost of run 1\n\nt,Cost\n0,99\n1,12.5\n,\n", {"file": "o.csv", "column": "cost"}),
        ('sep=;\n"t\xe9";" COST "\n1;12,5\n', {"file": "o.csv", "column": "cost"}),
        ("t\tcost\n1\t12,5\n", {"column": "cost"}),
        ("# t   cost\n  1   1.25D1\n", {"column": "cost"}),
        ("cost\n12,5\n", {"column": "cost"}),
        (
            '{\n"Totals": [{"cost": 12.5}], "by": "Ren\xe9"}',
            {"file": "o.json", "key": "totals.0.cost"},
        ),
        ('starting\n{"cost": 1.25e1}\n', {"key": "cost"}),
        (
            '<?xml version="1.0" encoding="x"?>\n<a xmlns="u"><b>12.5</b>\xe9</a>',
            {"xpath": "/a/b/text()"},
        ),
        ('<a><b k="x" v="12.5"/><b k="y" v="1"/></a>', {"xpath": "//b[@k='x']/@v"}),
    ],
)
def test_every_reader_in_every_encoding(tmp_path, text, result, encoding):
    for line_end in ("\n", "\r\n", "\r"):
        assert read(tmp_path, text.replace("\n", line_end).encode(encoding), **result) == 12.5


@pytest.mark.parametrize(
    ("text", "result", "cause"),
    [
        ("", {}, "empty"),
        ("step 17\n", {}, "'step 17' is not a number"),
        ("nothing\n", {"regex": "cost (.*)"}, "nothing matches"),
        ("t,cost\n", {"column": "cost"}, "no row"),
        ("t,cost,u\n1,2,3\n2,12", {"column": "cost"}, "line 3 has fewer cells"),
        ("t,cost\n1,12,5\n", {"column": "cost"}, "line 2 has more cells"),
        ("t,costs\n1,2\n", {"column": "cost"}, "Did you mean 'costs'"),
        ("cost,cost\n1,2\n", {"column": "cost"}, "several columns"),
        ('{"cost": 12', {"key": "cost"}, "not whole JSON"),
        ('{"cost": true}', {"key": "cost"}, "not a number"),
        ("[" * 100_000, {"key": "cost"}, "not whole JSON"),
        ("<a><b>12</b>", {"xpath": "b"}, "not whole XML"),
        ('<!DOCTYPE a [<!ENTITY e "1">]><a>&e;</a>', {"xpath": "."}, "entities"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_missing_or_partial_output_is_never_a_number(tmp_path, text, result, cause):
    with pytest.raises(FileError, match=cause):
        read(tmp_path, text, **result)


def test_a_match_is_never_cut_by_a_window(tmp_path):
    for shift in range(14):
        data = b"x\n" * 600_000 + b"cost 123456\n" + b"\n" * (2**20 - shift)
        assert read(tmp_path, data, regex=r"cost (\d+)") == 123456


def test_a_runaway_regex_ends(tmp_path, monkeypatch):
    monkeypatch.setattr("asktell_adapters.external.outputs.searching._SEARCH_SECONDS", 0.2)
    with pytest.raises(FileError, match="too long"):
        read(tmp_path, "a" * 5000 + "!", regex="^(?:a|aa)+$")


@pytest.mark.parametrize(
    "result",
    [
        {"colum": "a"},
        {"regex": "("},
        {"regex": "(a)(b)"},
        {"xpath": "a["},
        {"key": "a", "regex": "b"},
        {"key": 1},
    ],
)
def test_a_bad_selector_is_refused_before_any_run(result):
    with pytest.raises(asktell.SettingsError, match="result"):
        Reader.of(result)
