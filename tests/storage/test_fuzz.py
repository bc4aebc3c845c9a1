"""Readers of files meet nonsense with our own errors, and nothing else."""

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
from helpers import MIXED, flaky, run, run_unevenly

IS_LONG = hypothesis.settings.default.max_examples >= 500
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
NAMED = [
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
        for odd in rng.sample([*ODD, KeyError], len(ODD) if IS_LONG else 4):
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
@pytest.mark.parametrize(
    ("method", "runs"),  # that follow each checkpoint; those of auto cost far more
    [("auto", 3), pytest.param("auto", 25, marks=pytest.mark.slow), *((own, 25) for own in NAMED)],
    ids=str,
)
def test_checkpoints_with_a_right_checksum_over_wrong_contents(method, runs):
    opt = asktell.Optimizer(MIXED, budget=70, seed=1, method=method, confirm=4)
    run(opt, flaky, until=47)
    assert mutants_refused(opt, lambda trial: float(trial.id % 7), runs) > 100


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_such_checkpoints_with_a_match_constraints_and_an_added_run():
    def outputs(trial):
        return {"curve": trial.x[:2] + trial.id % 3 / 10, "load": trial.x[0]}

    limits = ["load >= 2", "rate + servers <= 12"]
    opt = asktell.Optimizer(
        MIXED, budget=30, seed=1, objective=asktell.Match({"curve": [1, 6]}), constraints=limits
    )
    opt.add([3, 4, 2, 0.1], {"curve": [3, 4], "load": 3})
    run(opt, outputs, until=12)
    # Changed names or data no longer go with these outputs, which is the teller's error.
    assert mutants_refused(opt, outputs, 1, asktell.TrialError) > 100


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", ["auto", "SPSA2-2H"])
def test_the_same_for_an_asynchronous_run_with_trials_out(method):
    opt = asktell.Optimizer(MIXED, budget=60, seed=1, method=method, parallel=4, asynchronous=True)
    run_unevenly(opt, until=17)
    assert mutants_refused(opt, lambda trial: float(trial.id % 7), 2) > 100


def mutants_refused(opt, value_of, runs, *also):
    refused = 0
    for change, mutant in mutants(codec.unseal("checkpoint", opt.to_bytes()), random.Random(0)):
        try:
            loaded = asktell.Optimizer.from_bytes(codec.seal("checkpoint", mutant))
            str(loaded.result())
            run(loaded, value_of, until=runs)
            str(loaded.result())
            loaded.to_bytes()
        except (asktell.CheckpointError, *also):
            refused += 1
        except Exception as error:
            if change[:2] == ("settings", "objective") and isinstance(error, asktell.TrialError):
                continue  # a sound checkpoint, which asks for other outputs
            error.add_note(f"after the change {change}")
            raise
    return refused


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
            for frame in log.LogReader(file, log.Position()).records(0)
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
