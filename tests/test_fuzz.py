"""Readers of files meet nonsense with our own errors, and nothing else."""

import contextlib
import copy
import functools
import random
import shutil
import subprocess
import sys
import zlib

import hypothesis
import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell.storage import codec, log
from asktell_adapters.cli.results_file import read_results
from asktell_adapters.cli.settings_file import SettingsFile
from asktell_adapters.external.outputs.readers import Reader, Written
from helpers import MIXED, flaky, run

ODD = [
    None,
    True,
    -1,
    0,
    1,
    3,
    2**53,
    2**64 - 1,
    0.0,
    -1.0,
    1e-320,
    1e308,
    np.inf,
    np.nan,
    "",
    "auto",
    b"",
    [],
    [0],
    {},
]
METHODS = [
    "auto",
    "SPSA2-1UH",
    asktell.Method("2RDSA-Perm-DP", hessian="full", recommend="tail", warmup=0.1),
    asktell.Method("2SPSA-2UR", a=0.1, c=0.3, recommend="random"),
]


def places(data, path=()):
    yield path
    if isinstance(data, dict | list):
        for key in list(data if isinstance(data, dict) else range(len(data)))[
            : 40 if isinstance(data, dict) else 2
        ]:
            yield from places(data[key], (*path, key))


def mutants(data, rng):
    """Each entry in turn dropped or replaced; an array also gets odd numbers and shapes."""
    for *parents, key in list(places(data))[1:]:
        for odd in rng.sample(
            [*ODD, KeyError],
            hypothesis.settings.default.max_examples // 25
            if hypothesis.settings.default.max_examples < 500
            else len(ODD),
        ):
            mutant = copy.deepcopy(data)
            holder = functools.reduce(lambda part, step: part[step], parents, mutant)
            old = holder[key]
            if odd is KeyError:
                del holder[key]
            elif isinstance(old, np.ndarray) and type(odd) in (int, float):
                holder[key] = np.full(old.shape if type(odd) is float else odd % 5, float(odd))
            else:
                holder[key] = odd
            yield (*parents, key, odd), mutant


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_checkpoints_with_a_right_checksum_over_wrong_contents(method):
    opt = asktell.Optimizer(MIXED, budget=70, seed=1, method=method, confirm=4)
    run(opt, flaky, until=47)
    refused = 0
    for change, mutant in mutants(codec.unseal("checkpoint", opt.to_bytes()), random.Random(0)):
        try:
            loaded = asktell.Optimizer.from_bytes(codec.seal("checkpoint", mutant))
            str(loaded.result())
            run(loaded, lambda trial: float(trial.id % 7), until=25)
            str(loaded.result())
            loaded.to_bytes()
        except asktell.CheckpointError:
            refused += 1
        except Exception as error:
            error.add_note(f"after the change {change}")
            raise
    assert refused > 100


@given(st.binary(max_size=60))
def test_any_bytes_under_a_right_checksum(data):
    body = codec.seal("checkpoint", None)[:-13] + data + b"\xa5crc32\xc4\x04"
    with pytest.raises(asktell.CheckpointError):
        asktell.Optimizer.from_bytes(body + zlib.crc32(body).to_bytes(4, "big"))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_history_records_with_right_checksums_over_wrong_contents(tmp_path):
    with asktell.Campaign.create(
        tmp_path / "live", asktell.Optimizer(MIXED, budget=30, seed=1)
    ) as campaign:
        campaign.release(campaign.claim(2)[0])
        campaign.tell(0, 1.0)
        campaign.fail(1, "broke")
        campaign.extend(3)
        folder = shutil.copytree(campaign.path, tmp_path / "copy")
    with (folder / "history.log").open("rb") as file:
        records = [
            codec.unpack(log.payload_of(frame))
            for frame in log.Reader(file, log.Position()).records(0)
        ]
    (folder / "snapshot.msgpack").unlink()
    refused = 0
    for place, record in enumerate(records):
        for _, mutant in mutants(record, random.Random(place)):
            changed = [*records[:place], mutant, *records[place + 1 :]]
            (folder / "history.log").write_bytes(
                b"".join(log.framed(codec.pack(r)) for r in changed)
            )
            try:
                assert len(list(asktell.Campaign.open(folder).history())) <= 2
            except asktell.CheckpointError:
                refused += 1
    assert refused > 50


def edits(text, pieces):
    """`text` with a few stretches replaced."""

    def edited(changes):
        result = text
        for place, length, piece in changes:
            result = result[:place] + piece + result[place + length :]
        return result.encode("utf-8", "surrogatepass")

    piece = st.sampled_from(pieces) | st.text(max_size=3)
    return st.lists(st.tuples(st.integers(0, len(text)), st.integers(0, 4), piece), max_size=3).map(
        edited
    )


SETTINGS = {
    "budget": "30",
    "seed": "1",
    "workers": "2",
    "confirm": "2",
    "parallel": "2",
    "maximize": "true",
    "method": '{ name = "2SPSA", c = 1 }',
    "scheduler": '"x"',
    "parameters.r.start": "1.0",
    "parameters.r.low": "0.5",
    "parameters.r.type": '"real"',
    "parameters.r.log": "true",
    "parameters.n": '{ start = 1, type = "integer" }',
    "simulator.command": '["echo", "{r}", "{n}"]',
    "simulator.timeout": "5",
    "simulator.templates": "{}",
    "simulator.result": '{ regex = "(.+)" }',
    "simulator.keep": '"all"',
    "simulator.dakota": "false",
}
TOML_VALUES = [
    "0",
    "-1",
    "1e999",
    "nan",
    "9" * 400,
    "true",
    '""',
    '"\\u0000"',
    "[]",
    "[[1]]",
    "{}",
    "{ a = 1 }",
    '{ a = "." }',
    "1979-05-27",
    "{ name = 1 }",
    '{ name = "SPSA", self = 1 }',
]


def as_toml(settings):
    return "".join(f"{key} = {value}\n" for key, value in settings.items())


def read_settings(path, data):
    path.write_bytes(data)
    settings = SettingsFile(path)
    return settings.optimizer(), settings.program()


def test_every_setting_with_every_wrong_kind_of_value(tmp_path):
    assert read_settings(tmp_path / "a.toml", as_toml(SETTINGS).encode())
    refused = 0
    for key in [*SETTINGS, "start_from"]:
        for value in TOML_VALUES:
            try:
                read_settings(tmp_path / "a.toml", as_toml(SETTINGS | {key: value}).encode())
            except asktell.AskTellError:
                refused += 1
    assert refused > 250


@given(
    data=edits(as_toml(SETTINGS), [*TOML_VALUES, "\n", "[", "]", "{", '"', "=", "\ud800"])
    | st.binary()
)
def test_edited_settings_files(tmp_path, data):
    with contextlib.suppress(asktell.AskTellError):
        assert read_settings(tmp_path / "a.toml", data)[0].ask()


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("log\n1.5D+02\n", {}),
        ("cost = 1.5\n", {"regex": "cost = (.*)"}),
        ('title\nid;"value"\n1;2,5\n', {"column": "value"}),
        ('{"a": [{"b": 1.5}]}', {"key": "a.0.b"}),
        ('<?xml version="1.0"?><a><b c="1.5"/></a>', {"xpath": "b/@c"}),
        ("id,value\n1,2.5\n2,nan\n", None),
    ],
)
@given(data=st.data())
def test_edited_results(tmp_path, text, result, data):
    pieces = [
        "\n",
        "\0",
        "\r",
        '"',
        ",",
        ";",
        "#",
        " ",
        "e999",
        "9" * 5000,
        "\ufeff",
        "\ud800",
        "<",
        "[",
        "&",
    ]
    (tmp_path / "stdout.txt").write_bytes(data.draw(edits(text, pieces) | st.binary()))
    with contextlib.suppress(asktell.AskTellError):
        value = (
            Reader.of(result).read(Written(tmp_path))
            if result is not None
            else read_results(tmp_path / "stdout.txt")[0].value
        )
        assert type(value) is float


def test_past_the_limits_refusal_is_quick_and_small(tmp_path):
    def sealed(state):
        body = codec.seal("checkpoint", None)[:-13] + state + b"\xa5crc32\xc4\x04"
        return body + zlib.crc32(body).to_bytes(4, "big")

    state = codec.unseal(
        "checkpoint", asktell.Optimizer([1.0] * 3, budget=99, method="FDSA").to_bytes()
    )
    state["settings"]["space"] |= dict.fromkeys(["start", "scale"], np.zeros(50_000))
    state["settings"]["space"] |= {
        "low": -np.ones(50_000),
        "high": np.ones(50_000),
        "kinds": "r" * 50_000,
    }
    state["settings"]["method"]["name"] = "2SPSA"
    files = {
        "long.msgpack": sealed(b"\xdd\xff\xff\xff\xff"),
        "nested.msgpack": sealed(b"\x91" * 100_000 + b"\x00"),
        "promises.msgpack": sealed(b"\xdd\x00\x10\x00\x00" * 1000 + bytes(2**20)),
        "many.msgpack": sealed(b"\xdc\x00\x10" + (b"\xdd\x00\x10\x00\x00" + b"\x80" * 2**20) * 16),
        "shape.msgpack": sealed(msgpack.packb({"shape": [2**40, 2**40], "float64": b""})),
        "hessian.msgpack": codec.seal("checkpoint", state),
        "nested.toml": b"a = " + b"[" * 100_000,
        "dotted.toml": b"a" + b".a" * 100_000 + b" = 1",
        "digits.toml": b"budget = " + b"9" * 1_000_000,
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    for name in ("large.msgpack", "large.toml"):
        with (tmp_path / name).open("wb") as file:
            file.truncate(2**33)
    script = """
import pathlib, resource, sys, asktell
from asktell_adapters.cli.settings_file import SettingsFile
resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        (SettingsFile if path.suffix == ".toml" else asktell.Optimizer.load)(path)
    except asktell.AskTellError:
        print(path.name)
"""
    refused = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).split()
    assert sorted(refused) == sorted(path.name for path in tmp_path.iterdir())
