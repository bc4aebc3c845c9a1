"""What an error or a warning advises works when it is followed.

Each case is the advice, what draws it, and then every way to follow it. The advice of notes, of
errors about a campaign's files and locks, and about PEST and workbooks, is followed in their tests.
"""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import asktell
from asktell import Choice, Integer, Match, Method, Real

DAYS = pd.date_range("2024-03-01", periods=4)
HOURS = pd.date_range("2024-03-01", periods=96, freq="h")
READINGS = pd.Series([1.0, 2, 3, 4], DAYS)
SPACE = {"a": Real(1.0, 0, 5), "b": Real(2.0, 0, 5)}
AMBIGUOUS = pd.Series(1.0, pd.to_datetime(["2024-01-01", "2024-01-02", "2024-02-01"]))
SQUARE = [[1, 1], [1, -1]]


def later(make, *arguments, **options):
    """A setting whose own making is the mistake."""
    return ("later", partial(make, *arguments, **options))


def space(kind, *arguments, **options):
    return {"space": ("later", lambda: SPACE | {"c": kind(*arguments, **options)})}


def spsa(name="SPSA", **options):
    return {"method": later(Method, name, **{"a": 0.1, "c": 0.1} | options)}


def gives(result, objective=None, **more):
    return {"simulate": lambda x: result, "objective": objective, **more}


def limit(text):
    return gives({"cost": 1, "wait": 2, "f(x)": 3, "p@1": 4}, "cost", constraints=[text])


def series(simulated, observed=READINGS, **options):
    return gives({"q": simulated}, later(Match, {"q": observed}, **options))


def frames(**options):
    observed = pd.DataFrame({"day": DAYS, "q": 1.0})
    return gives(observed[::-1].reset_index(drop=True), later(Match, observed, **options))


def holding(lock):
    return lambda x: float(lock.locked())


CALLS = [
    ("Name a method such as SPSA", spsa("auto"), spsa()),
    ("use SPSA or auto", spsa("2SPSA") | {"asynchronous": True}, spsa() | {"asynchronous": True}),
    (
        "one direction in each row",
        spsa("SPSA2-2H", directions=[[1], [-1]]),
        spsa("SPSA2-2H", directions=SQUARE),
    ),
    (
        "make the columns orthogonal",
        spsa("SPSA2-2H", directions=[[1, 1], [-1, -1]]),
        spsa("SPSA2-2H", directions=SQUARE),
    ),
    (
        "add the negative of every row",
        spsa("SPSA2-1H", directions=SQUARE),
        spsa("SPSA2-1H", directions=[*SQUARE, [-1, -1], [-1, 1]]),
    ),
    (
        "use parallel=1, SPSA or auto",
        spsa("SPSA2-1UR") | {"parallel": 2},
        spsa("SPSA2-1UR"),
        spsa() | {"parallel": 2},
        {"parallel": 2},
    ),
    (
        "use hessian='diagonal', SPSA or auto",
        *(
            gives(1.0, space=np.ones(2001)) | method
            for method in (spsa("2SPSA"), spsa("2SPSA", hessian="diagonal"), spsa(), {})
        ),
    ),
    (
        "raise the budget, lower parallel, or use SPSA",
        spsa("FDSA") | {"parallel": 8},
        spsa("FDSA") | {"parallel": 8, "budget": 8},
        spsa("FDSA") | {"parallel": 4},
    ),
    ("use the method auto", spsa() | {"tolerance": 0.1}, {"tolerance": 0.1}),
    (
        r"same labels, or use \.to_numpy\(\)",
        series(READINGS.set_axis([*"abcd"]), READINGS.set_axis([*"abce"])),
        series(READINGS.set_axis([*"abce"]), READINGS.set_axis([*"abce"])),
        series(READINGS.to_numpy(), READINGS.set_axis([*"abce"])),
    ),
    (
        "Set interpolate=True",
        series(READINGS.set_axis([0, 2, 4, 6]), READINGS.set_axis([0, 1, 2, 3])),
        series(READINGS.set_axis([0, 2, 4, 6]), READINGS.set_axis([0, 1, 2, 3]), interpolate=True),
    ),
    (
        "with tz_localize",
        series(READINGS.tz_localize("UTC")),
        series(READINGS.tz_localize("UTC"), READINGS.tz_localize("UTC")),
    ),
    (
        r'return resample\("D"\)',
        series(pd.Series(1.0, HOURS)),
        series(pd.Series(1.0, HOURS).resample("D").mean()),
    ),
    (r"set on='day' in the Match; .* set on=\[\]", frames(), frames(on="day"), frames(on=[])),
    (
        "to pair columns by position",
        *(
            series(simulated, pd.DataFrame({"a": [1, 2], "b": [3, 4]}))
            for simulated in (pd.DataFrame({"a": [1, 2], "c": [3, 4]}), np.ones((2, 2)))
        ),
    ),
    (
        "pandas.to_datetime, and say dayfirst",
        series(AMBIGUOUS, pd.Series([1, 2], ["01/01/2024", "01/02/2024"])),
        series(
            AMBIGUOUS,
            pd.Series([1, 2], pd.to_datetime(["01/01/2024", "01/02/2024"], dayfirst=True)),
        ),
    ),
    (
        "give the parameters by name",
        space(Choice, "x", ["x", "y"]) | {"earlier": [([1, 2, "y"], 3)]},
        space(Choice, "x", ["x", "y"]) | {"earlier": [({"a": 1, "b": 2, "c": "y"}, 3)]},
    ),
    ("write a power as", limit("wait^2 <= 9"), limit("wait**2 <= 9")),
    ("write <=", limit("wait < 9"), limit("wait <= 9")),
    ("write >=", limit("wait => 1"), limit("wait >= 1")),
    ("write == for", limit("wait = 2"), limit("wait == 2")),
    ("if this is a name, quote it", limit("f(x) <= 9"), limit("'f(x)' <= 9")),
    ("quote the name", limit("p@1 <= 9"), limit("'p@1' <= 9")),
    ("with a decimal point", limit("wait <= 9,5"), limit("wait <= 9.5")),
    ("share as a number", limit("wait >= 80%"), limit("wait >= 0.8")),
    ("put comparisons in constraints", gives({"cost": 1}, "cost <= 2"), limit("cost <= 2")),
    (
        "as a constraint of its own",
        limit("0 <= wait <= 9"),
        limit("") | {"constraints": ["0 <= wait", "wait <= 9"]},
    ),
    (r"set objective=asktell.Match\(0\)", gives([1, 2]), gives([1, 2], Match(0))),
    ("as in objective='cost'", gives({"cost": 1, "wait": 2}), limit("wait <= 9")),
    ("say with objective", limit("wait <= 9") | {"objective": None}, limit("wait <= 9")),
    (r"as in q\[0\]", gives({"q": [1, 2]}, "q"), gives({"q": [1, 2]}, "q[0]")),
    (
        "say which is matched",
        gives({"q": [1, 2], "h": [3, 4]}, Match([1, 2])),
        gives({"q": [1, 2], "h": [3, 4]}, Match({"q": [1, 2]})),
    ),
    (
        "give one for each matched output",
        gives({"q": 1, "h": 3}, later(Match, {"q": 1, "h": 2}, {"q": 1})),
        gives({"q": 1, "h": 3}, Match({"q": 1, "h": 2}, {"q": 1, "h": 1})),
    ),
    (
        "make that reading a gap, or add a constant",
        series([1, 2], [0, 2], transform="log"),
        series([1, 2], [np.nan, 2], transform="log"),
        series([2, 3], [1, 3], transform="log"),
    ),
    (
        "put many numbers in an array",
        gives({f"q{i}": 1 for i in range(10_001)}, Match(0)),
        gives({"q": np.ones(10_001)}, Match(0)),
    ),
    ("move it or widen them", space(Real, 9, 0, 5), space(Real, 4, 0, 5), space(Real, 9, 0, 9)),
    (
        "list the values in a Choice",
        space(Real, 1, 1, 8, step=1, log=True),
        space(Choice, 1, [1, 2, 4, 8]),
    ),
    (
        "use an Integer with a step",
        space(Choice, 0, range(0, 400_000, 2)),
        space(Integer, 0, 0, 399_998, step=2),
    ),
    ("lower it", {"confirm": 6}, {"confirm": 2}),
    (
        "move the start",
        {"constraints": ["a + b <= 2"]},
        {"constraints": ["a + b <= 2"], "space": SPACE | {"b": Real(0.5, 0, 5)}},
    ),
    (
        "use None for an open end",
        gives(1.0, space=[1.0], bounds=[(0, np.nan)]),
        gives(1.0, space=[1.0], bounds=[(0, None)]),
    ),
    ("give them to each Real", {"scale": 2}, space(Real, 1, scale=2)),
    (
        "wrap it, as in",
        {"simulate": lambda a, b, seed: a},
        {"simulate": lambda x, seed: (lambda a, b, seed: a)(**x, seed=seed)},
    ),
    (
        "or pass a thread pool as executor",
        {"simulate": holding(threading.Lock()), "workers": 2},
        {"simulate": holding(threading.Lock()), "executor": later(ThreadPoolExecutor, 2)},
    ),
]


def said_of_call(settings, caplog):
    """The warnings and the error, if any."""
    caplog.clear()
    try:
        made = {
            k: v[1]() if type(v) is tuple and v[0] == "later" else v for k, v in settings.items()
        }
        call = {"simulate": lambda x: x["a"] + x["b"], "space": SPACE, "budget": 6} | made
        result = asktell.minimize(call.pop("simulate"), call.pop("space"), seed=1, **call)
    except asktell.AskTellError as error:
        return str(error)
    assert result.evaluations > result.failures
    return caplog.text


@pytest.mark.parametrize("case", CALLS, ids=lambda case: case[0])
def test_in_python(case, caplog):
    advice, mistake, *remedies = case
    assert re.search(advice, said_of_call(mistake, caplog))
    assert [said_of_call(remedy, caplog) for remedy in remedies] == [""] * len(remedies)


PARAMETERS = "rate = { start = 1.5, low = 0.5, high = 20 }"
PRINT = 'command = ["cat", "in.txt"]'
DATED = 'q = { column = "q", all = true }'


def job(deck="{rate}", top="", parameters=PARAMETERS, run=PRINT, outputs="", match="", **files):
    """The files of a campaign whose program prints its own deck, unless `run` says otherwise."""
    settings = f"""budget = 6\n{top}\n[parameters]\n{parameters}
[simulator]\ntemplates = {{ "in.txt" = "in.tmpl" }}\n{run}\n"""
    settings += f"[outputs]\n{outputs}\n" * bool(outputs) + f"[match]\n{match}\n" * bool(match)
    return {"p.toml": settings, "in.tmpl": f"{deck}\n"} | {
        name.replace("_", "."): text for name, text in files.items()
    }


def fit(data, more="", rows=(0, 2, 4), on='on = "t"', outputs=DATED):
    deck = "t,q\n" + "\n".join(f"{row},{{rate}}" for row in rows)
    return job(deck, outputs=outputs, match=f'file = "d.csv"\n{on}\n{more}', d_csv=data)


def shell(script, more=""):
    return f'command = ["sh", "-c", \'{script}\']\n{more}'


KIND = PARAMETERS + '\nkind = { start = "a;b", values = ["a;b", "c"] }'
DAILY = [f"2024-01-0{day} {hour}:00" for day in (1, 2) for hour in ("00", "12")]
TWO = "a = { regex = 'a=(\\S+)' }\nb = { regex = 'b=(\\S+)' }"
DRIVER = 'printf "1 f\\n2 g\\n" > "$2"'
FILES = [
    ("as { start = 5.0", job(parameters="rate = 'x'"), job()),
    ("with a decimal point", job(top="tolerance = 0,5"), job(top="tolerance = 0.5")),
    ("in small letters", job(top="maximize = True"), job(top="maximize = true")),
    (
        "with / or in 'single quotes'",
        job(run=PRINT + '\nenv.P = "C:\\models"'),
        job(run=PRINT + '\nenv.P = "C:/models"'),
        job(run=PRINT + "\nenv.P = 'C:\\models'"),
    ),
    (
        'set stdin = "in.txt", or write',
        job(run='command = ["cat", "<", "in.txt"]'),
        job(run='command = ["cat"]\nstdin = "in.txt"'),
        job(run=shell("cat < in.txt")),
    ),
    (
        "list it under templates or copy",
        job(run=PRINT + '\nstdin = "x.txt"', x_txt="1"),
        job(run=PRINT + '\nstdin = "x.txt"\ncopy = ["x.txt"]', x_txt="1"),
    ),
    (
        "list the steps, as in",
        job(run='command = ["true", "&&", "cat", "in.txt"]'),
        job(run='command = [["true"], ["cat", "in.txt"]]'),
    ),
    (
        "list the steps with a file between them",
        job(run='command = ["cat", "in.txt", "|", "tail"]'),
        job(run='command = [["cp", "in.txt", "b"], ["tail", "b"]]'),
    ),
    ("write it out", job(run=PRINT + '\nenv.P = "$P:/x"'), job(run=PRINT + '\nenv.P = "/y:/x"')),
    (
        r'set env = { CHOICE = "{kind}" } and write "\$CHOICE"',
        job(parameters=KIND, run=shell("echo {kind}; cat in.txt")),
        job(
            parameters=KIND, run=shell('echo "$CHOICE"; cat in.txt', 'env = { CHOICE = "{kind}" }')
        ),
    ),
    (
        "widen the field, write fewer decimals, or narrow the bounds",
        job("{rate:4.2f}"),
        job("{rate:5.2f}"),
        job("{rate:4.1f}"),
        job("{rate:4.2f}", parameters=PARAMETERS.replace("20", "9")),
    ),
    (
        "make rate an integer, or end the format in f",
        job("{rate:4d}"),
        job("{rate:4d}", parameters='rate = { start = 2, low = 1, high = 9, type = "integer" }'),
        job("{rate:4.1f}"),
    ),
    ("{rate:10.4f}", job("{rate:8.4}"), job("{rate:10.4f}")),
    ("Did you mean {rate}", job("{ rate }"), job()),
    ("use one pair", job("{{rate}}\n1"), job("{rate}\n1")),
    (
        "set other markers",
        job("{rate/2}\n{rate}"),
        job("{rate/2}\n@rate@", run=PRINT + '\nmarkers = ["@", "@"]'),
    ),
    (
        "write {rate} as @rate@",
        job(run=PRINT + '\nmarkers = ["@", "@"]'),
        job("@rate@", run=PRINT + '\nmarkers = ["@", "@"]'),
    ),
    (r"write \$id", job("${id}\n{rate}"), job("$id\n{rate}")),
    ("give it a width", job("{rate}    2.0\n1"), job("{rate:10.4f}2.0\n1")),
    ("more decimals, or end", job("{rate:4.0f}"), job("{rate:4.1f}"), job("{rate:9.0e}")),
    (
        "alone on the last line, or set result",
        job("cost = {rate}"),
        job("cost =\n{rate}"),
        job("cost = {rate}", run=PRINT + "\nresult = { regex = '= (\\S+)' }"),
    ),
    (
        r"write other groups as \(\?:",
        job("a={rate}", run=PRINT + "\nresult = { regex = '(a|b)(=)(\\S+)' }"),
        job("a={rate}", run=PRINT + "\nresult = { regex = '(?:a|b)(?:=)(\\S+)' }"),
    ),
    (
        "set fail_if",
        job("Fatal: no mesh\n{rate}"),
        job("Fatal: no mesh\n{rate}", run=PRINT + '\nfail_if = { regex = "Fatal: no licence" }'),
    ),
    (
        "A script needs a #! line",
        job(run='command = ["{here}/m.sh"]', m_sh="#!/bin/sh\r\ncat in.txt"),
        job(run='command = ["{here}/m.sh"]', m_sh="#!/bin/sh\ncat in.txt"),
    ),
    (
        "name the one to optimize, or match them",
        job("a={rate} b=2", outputs=TWO),
        job("a={rate} b=2", outputs=TWO, top='objective = "a"'),
        job("a={rate} b=2", outputs=TWO, match="observed = { a = 1, b = 2 }"),
    ),
    (
        "for a series, set all = true",
        job('{"q": [{rate}, 2] }', outputs='q = { key = "q" }', match="observed = 0"),
        job('{"q": [{rate}, 2] }', outputs='q = { key = "q", all = true }', match="observed = 0"),
    ),
    (
        r"as in rows\.\*\.flow",
        *(
            job(
                '{"rows": [{"flow": {rate} }, {"flow": 2}] }',
                outputs=f'q = {{ key = "{key}", all = true }}',
                match="observed = 0",
            )
            for key in ("rows", "rows.*.flow")
        ),
    ),
    (
        r"set missing = -9999 under \[match\]; if not, set missing = \[\]",
        *(fit("t,q\n0,1\n2,-9999\n4,3", more) for more in ("", "missing = -9999", "missing = []")),
    ),
    (
        "rename it, or set columns",
        *(
            job("a={rate} b=2", outputs=TWO.replace("b =", "depth ="), match=more, d_csv=data)
            for more, data in (
                ('file = "d.csv"', "a,dept\n1,2"),
                ('file = "d.csv"', "a,depth\n1,2"),
                ('file = "d.csv"\ncolumns = { depth = "dept" }', "a,dept\n1,2"),
            )
        ),
    ),
    (
        "write NA there",
        fit("t note q\n0 dry 1\n2 2\n4 wet 3"),
        fit("t note q\n0 dry 1\n2 NA 2\n4 wet 3"),
    ),
    (
        "list it under copy",
        {
            **job(m_bin="\0" * 9),
            "p.toml": job()["p.toml"].replace('"in.tmpl"', '"in.tmpl", b = "m.bin"'),
        },
        job(run=PRINT + '\ncopy = ["m.bin"]', m_bin="\0" * 9),
    ),
    (
        "restore it and list it under copy",
        *(
            job(run=shell("echo x >> a.txt; cat in.txt", f'{key} = ["a.txt"]'), a_txt="")
            for key in ("link", "copy")
        ),
    ),
    (
        "Set objective, or for residuals observed = 0",
        *(
            job(run='command = ["sh", "{here}/d.sh"]\ndakota = true', d_sh=DRIVER, **more)
            for more in ({}, {"top": 'objective = "f"'}, {"match": "observed = 0"})
        ),
    ),
    ("leave a gap empty", fit("t,q\n0,1\n2,inf"), fit("t,q\n0,1\n2,")),
    ("set interpolate = true", fit("t,q\n0,1\n1,2"), fit("t,q\n0,1\n1,2", "interpolate = true")),
    ("Set from and to", fit("t,q\n0,1\n2,2\n6,3"), fit("t,q\n0,1\n2,2\n6,3", "from = 0\nto = 4")),
    ("set on under", fit("q\n1\n2", on=""), fit("t,q\n0,1\n2,2")),
    (
        "set all = true for it",
        fit("t,q\n0,1\n2,2", outputs='q = { column = "q" }'),
        fit("t,q\n0,1\n2,2"),
    ),
    (
        r'set on = "time" under \[match\]; to pair them as they stand, set on = \[\]',
        *(
            job(
                "time,q\n2024-01-01,{rate}\n2024-01-02,2",
                outputs=DATED,
                match=f'file = "d.csv"\n{on}',
                d_csv="time,q\n2024-01-02,1\n2024-01-01,2",
            )
            for on in ("", 'on = "time"', "on = []")
        ),
    ),
    (
        "set day_first = true or false under .match., or write the dates",
        *(
            fit(data, more, ["2024-01-02", "2024-02-01", "2024-01-01"])
            for data, more in (
                ("t,q\n01/01/2024,1\n01/02/2024,2", ""),
                ("t,q\n01/01/2024,1\n01/02/2024,2", "day_first = true"),
                ("t,q\n2024-01-01,1\n2024-02-01,2", ""),
            )
        ),
    ),
    (
        'as with zone = "UTC"',
        *(fit("t,q\n2024-01-01T12:00Z,1", more, DAILY) for more in ("", 'zone = "UTC"')),
    ),
    (
        'Set daily = "mean", "sum" or "midnight"',
        *(
            fit("t,q\n2024-01-01,1\n2024-01-02,2", more, DAILY)
            for more in ("", 'daily = "mean"', 'daily = "sum"', 'daily = "midnight"')
        ),
    ),
    (
        "or write it without grouping",
        fit("t;q\n0;1.200\n2;900"),
        fit("t;q\n0;1.200\n2;900", 'decimal = ","'),
        fit("t;q\n0;1200\n2;900"),
    ),
    (
        "put the number in quotes or separate the columns with semicolons",
        fit("t,q\n0,1,5\n2,2,5"),
        fit('t,q\n0,"1,5"\n2,"2,5"'),
        fit("t;q\n0;1,5\n2;2,5"),
    ),
    (
        'or set decimal = ","',
        *(
            job(
                "{rate}\nq: 1,5 2,5",
                outputs=f'q = {{ all = true, after = "q:"{more} }}',
                match="observed = 0",
            )
            for more in ("", ', decimal = ","')
        ),
    ),
]


def said_of_files(files, folder, cli, caplog):
    caplog.clear()
    folder.mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    outcome = cli("run", folder / "p.toml", "-q", status=None)
    return outcome.stderr + caplog.text + "it failed" * outcome.exit_code


@pytest.mark.parametrize("case", FILES, ids=lambda case: case[0])
def test_in_a_settings_file(case, cli, caplog):
    advice, *tries = case
    said = [said_of_files(own, Path(str(i)), cli, caplog) for i, own in enumerate(tries)]
    assert re.search(advice, said[0])
    assert said[1:] == [""] * len(said[1:])


def test_a_link_brings_in_what_lies_outside_the_folder(cli, caplog):
    Path("mesh.txt").write_text("4")
    outside, linked = (
        job(run=shell("cat mesh.txt", f'copy = ["{name}"]')) for name in ("../mesh.txt", "mesh.txt")
    )
    assert "put a link to it there" in said_of_files(outside, Path("a"), cli, caplog)
    Path("a/mesh.txt").symlink_to("../mesh.txt")
    Path("a/p.toml").write_text(linked["p.toml"])
    assert "best seen    4" in cli("run", "a/p.toml").stdout


@pytest.mark.parametrize(
    ("advice", "mistake", "remedy"),
    [
        ("or use `asktell ask`", "run q.toml", "ask q.toml"),
        ("90m, 4h, 2d or 03:50:00", "run p.toml --max-time soon", "run p.toml --max-time 03:50:00"),
        ("give ID VALUE", "tell q.toml 0", "tell q.toml 0 1.5"),
        ("use an id from ask or claim, or add", "tell q.toml 9 1", "add q.toml --from r.csv"),
        ("add", "tell q.toml --from added.csv", "add q.toml --from added.csv"),
        ("write nan", "tell q.toml --from blank.csv", "tell q.toml --from nan.csv"),
        ("or --all", "release q.toml", "release q.toml --all"),
        ("choose another name", "init q.toml", "init r.toml"),
        ("name a new one", "export p.toml .", "export p.toml best"),
        ("choose another name", "report q.toml -o r.csv", "report q.toml -o r.html"),
        ("or start one", "tell p.toml 0 1", "ask p.toml"),
    ],
)
def test_at_the_command_line(cli, advice, mistake, remedy):
    files = job(
        q_toml=f"budget = 6\n[parameters]\n{PARAMETERS}",
        r_csv="rate,value\n2,1",
        added_csv="id,rate,value\n-1,2,1",
        blank_csv="id,value\n0,",
        nan_csv="id,value\n0,nan",
    )
    for name, text in files.items():
        Path(name).write_text(text)
    cli("ask", "q.toml")
    refused = cli(*mistake.split(), status=None)
    assert refused.exit_code
    assert advice in refused.stderr
    cli(*remedy.split())
