"""Readings pair with simulated rows by one rule, in Python and in files."""

import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import asktell
from asktell_adapters import Program
from helpers import reloaded

NAN = np.nan
HOURLY = "t,flow\n" + "".join(
    f"2024-06-0{d} {h:02}:00,{h + 100 * d}\n" for d in (1, 2) for h in range(24)
)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def matching(data, printed="", outputs=("flow",), **match):
    if data is not None:
        Path("data").write_text(data)
    Path("printed").write_text(printed)
    readers = {name: {"column": name, "all": True} for name in outputs}
    return Program(["cat", "{here}/printed"], outputs=readers, match={"file": "data", **match})


def recorded(match, *results):
    opt = asktell.Optimizer([1.0], budget=9, objective=match, parallel=3)
    with asktell.Campaign.create("c", reloaded(opt)) as campaign:
        for trial, result in zip(campaign.ask(), results, strict=False):
            campaign.tell(trial, result)
        return list(campaign.runs()), reloaded(campaign.to_optimizer()).result()


def table(labels, values):
    return "t,flow\n" + "".join(f"{t},{q}\n" for t, q in zip(labels, values, strict=True))


@pytest.mark.parametrize("through", ["files", "index", "columns"])
@pytest.mark.parametrize(
    ("read_at", "simulated_at", "expected"),
    [
        ([0.3, 0.1], [0, 0.1, 0.1 * 2, 0.1 * 3], [3, 1]),
        ([1, 2, 2], [0, 1, 2], [1, 2, 2]),
        ([2, 2, 1], [1, 2, 2], [1, 2, 0]),
        ([0.25, 2, 4], [0, 1, 2, 5], [0.25, 2, 2 + 2 / 3]),
        ([-1, 0, 1, 7], [0, 1, 2], [NAN, 0, 1, NAN]),
        (["2024-03-02", "2024-03-01 06:00"], pd.date_range("2024-03-01", periods=3), [1, 0.25]),
    ],
    ids=["rounding", "replicates", "on both sides", "between", "longer record", "times"],
)
def test_python_and_files_pair_alike(through, read_at, simulated_at, expected):
    sides = (read_at, np.ones(len(read_at))), (simulated_at, np.arange(len(simulated_at)))
    if through == "files":
        program = matching(*(table(*side) for side in sides), on="t", interpolate=True)
        match, result = program.objective, program({})
    else:
        observed, result = (pd.DataFrame({"t": t, "flow": q}) for t, q in sides)
        on = "t" if through == "columns" else None
        observed, result = (frame if on else frame.set_index("t") for frame in (observed, result))
        match = asktell.Match(observed, on=on, interpolate=True)
    [run], _ = recorded(match, result)
    assert_allclose(run.outputs["flow"], expected)
    assert run.value == pytest.approx(np.nansum((np.array(expected) - 1) ** 2))


def test_a_run_that_ends_early_gains_nothing_by_it():
    match = asktell.Match(pd.Series([1.0, 1, 9, 9], [0, 1, 2, 7]))
    runs, result = recorded(
        match, pd.Series([1.0, 1, 1]), pd.Series([1.0, 1]), pd.Series(np.ones(9))
    )
    assert [run.value for run in runs] == [64, None, 64]
    assert "lacks 1 readings that the first run reached" in runs[1].error
    assert "Readings before or after the simulated period are left out: 1 of value." in result.notes


def test_columns_pair_by_name():
    frame = pd.DataFrame({"upper": [1.0, 2], "lower": [3.0, 4]})
    match = asktell.Match(
        {"site": frame}, {"site": pd.DataFrame({"lower": [2, 2], "upper": [1, 1]})}
    )
    [run], _ = recorded(match, {"site": frame[["lower", "upper"]].assign(other=0, lower=[5.0, 6])})
    assert run.value == 2


@pytest.mark.parametrize("times", [[0.0, 2, 4], ["2024-03-01", "2024-03-03", "2024-03-05"]])
@pytest.mark.parametrize(
    "wrap", [lambda frame: frame, lambda frame: {"site": frame}], ids=["frame", "nested"]
)
def test_times_that_disagree_are_refused_unless_on_says_how_rows_pair(times, wrap):
    observed = pd.DataFrame({"time": times, "flow": [1.0, 2, 3]})
    shifted = observed.assign(time=[times[1], times[2], times[0]])
    opt = reloaded(asktell.Optimizer([1.0], budget=9, objective=asktell.Match(wrap(observed))))
    with pytest.raises(asktell.TrialError, match="set on='time'"):
        opt.add([1.0], wrap(shifted))
    opt.add([1.0], wrap(observed))
    assert recorded(asktell.Match(wrap(observed), on="time"), wrap(shifted))[0][0].value == 6
    data, printed = (table(frame.time, frame.flow) for frame in (observed, shifted))
    with pytest.raises(asktell.SettingsError, match=r'data, line 2: .* set on = "t"'):
        matching(data, printed)({})
    assert matching(data, printed, on=[])({})["flow"].tolist() == [1, 2, 3]


def test_a_day_and_a_month_that_could_change_places_need_a_key():
    days = pd.date_range("2024-01-01", "2024-03-31")
    data, printed = (
        table(["01/01/2024", "01/03/2024"], [1, 1]),
        table(days.strftime("%m/%d/%Y"), range(91)),
    )
    with pytest.raises(asktell.SettingsError, match=r"line 3: .* set day_first"):
        matching(data, printed, on="t")({})
    assert matching(data, printed, on="t", day_first=True)({})["flow"].tolist() == [0, 60]
    assert matching(data.replace("/", "."), printed, on="t")({})["flow"].tolist() == [0, 60]


@pytest.mark.parametrize(
    ("label", "key", "expected"),
    [
        ("2024-06-02T12:00+02:00", {"zone": "UTC"}, 210),
        ("2024-06-02", {"daily": "mean"}, 211.5),
        ("2024-06-02", {"daily": "sum"}, 24 * 211.5),
        ("2024-06-02", {"daily": "midnight"}, 200),
    ],
)
def test_a_zone_or_a_clock_on_one_side_gets_a_warning_that_a_key_ends(caplog, label, key, expected):
    found = matching(table([label], [1]), HOURLY, on="t", **key)({})["flow"]
    assert (found.tolist(), caplog.text) == ([pytest.approx(expected)], "")
    matching(table([label], [1]), HOURLY, on="t")({})
    assert "data, line 2" in caplog.text
    assert f"{min(key)} = " in caplog.text


RDB = "# flow: 00060\nagency_cd\tt\ttz_cd\tflow\n5s\t20d\t6s\t14n\n" + "".join(
    f"USGS\t2024-03-0{day} 12:00\tEST\t{flow}\n" for day, flow in enumerate((1.5, "Ice", 2500), 1)
)


@pytest.mark.parametrize(
    ("data", "match"),
    [
        ("t    flow   stage\n1     1.5     2.1\n2             2.2\n3    2500\n", {}),
        ('t,note,flow\n1,"new sensor,1.5\n2,",\n3,",2500\n', {}),
        ('t,flow,a,b\n1,1.5,"two\nlines, 5",x\n2,,",",\n3,2500,6" pipe,"\n', {}),
        ("t,flow\n1,1.5\n2,-9999.00\n3,2500\n", {"missing": "-9999"}),
        ("t;flow\n1;1,5\n2;\n3;2.500\n", {}),
        ("t,flow\n1,1.5\n2,\n3,2500\n\nTotal,2501.5\nAverage,1250.75\n", {}),
        (RDB, {}),
        (RDB.replace("\n", " \n"), {}),
        (
            '"TOA5","flow"\n"t","RECORD","flow"\n"TS","RN","l/s"\n"","","Avg"\n1,0,1.5\n2,1,"NAN"\n3,2,2500\n',
            {},
        ),
    ],
    ids=[
        "aligned",
        "quotes",
        "lines in a cell",
        "code",
        "thousands",
        "totals",
        "rdb",
        "rdb ",
        "toa5",
    ],
)
def test_an_ordinary_file_reads_as_a_clean_one(data, match):
    assert_array_equal(matching(data, on="t", **match).objective.observed["flow"], [1.5, NAN, 2500])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("t flow stage\n1 1.5 2.1\n2 2.2\n", "line 3 has fewer cells"),
        ("t;flow\n1;850\n2;1.200\n", "line 3: '1.200' could be thousands .* set decimal"),
    ],
)
def test_a_doubtful_one_is_refused_with_its_line(data, cause):
    with pytest.raises(asktell.SettingsError, match=cause):
        matching(data, on="t")


@pytest.mark.parametrize("code", ["-99", "-99.90", "-999.0", "1e30"])
def test_a_usual_code_is_questioned(caplog, code):
    matching(table([1, 2, 3], [4.1, code, 3.7]))
    assert "data, line 3: if" in caplog.text


def save_book(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


@settings(max_examples=60)
@given(
    st.lists(st.none() | st.integers(-(10**7), 10**7), min_size=2, max_size=6).filter(any),
    st.sampled_from([",", ";", "\t", "|", "aligned"]),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d-%b-%Y", "%Y%m%d"]),
    st.sampled_from(["", "NA", "-9999.0"]),
    st.sampled_from(["", '"', "ice", '"dry', '"a b"']),
    st.booleans(),
)
def test_a_table_reads_back_however_it_is_written(hundredths, mark, dates, gap, remark, has_title):
    values = [NAN if n is None or n == -999900 else n / 100 for n in hundredths]
    days = [datetime.date(2024, 1, 30) + datetime.timedelta(i) for i in range(len(values))]
    cells = [gap if np.isnan(v) else f"{v:.2f}".replace(".", ",."[mark != ";"]) for v in values]
    remark = "" if mark == "aligned" else remark
    rows = [
        ("t", "flow", "note"),
        *((f"{d:{dates}}", c, remark or "ok") for d, c in zip(days, cells, strict=True)),
    ]
    lines = [
        "".join(f"{c:>14}" for c in row) if mark == "aligned" else mark.join(row) for row in rows
    ]
    data = "\n".join(["Gauge 7", ""] * has_title + lines)
    observations = matching(data, on="t", missing=-9999).outputs.observations
    assert_array_equal(observations.observed["flow"], values)


def test_a_workbook_is_read_by_its_sheet(cli):
    days = [datetime.datetime(2024, 6, 1, 3), datetime.datetime(2024, 6, 2)]
    rows = [[], [None, "t", "flow"], [None, days[0], 1.234], [None, days[1], 2500]]
    save_book("data", Notes=[["by hand"]], Gauge=rows)
    program = matching(None, HOURLY, on="t")
    assert_array_equal(
        [program.objective.observed["flow"], program({})["flow"]], [[1.234, 2500], [103, 200]]
    )
    save_book("data", Old=rows, New=[*rows, [None, days[1], "x"]])
    with pytest.raises(asktell.SettingsError, match="'Old', 'New'; say with sheet"):
        matching(None, on="t")
    with pytest.raises(asktell.SettingsError, match="line 5: 'x' is not a number"):
        matching(None, on="t", sheet="new")


def test_a_workbook_past_the_limits_is_refused():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    book.save("data")
    with pytest.raises(asktell.SettingsError, match=r"(?i)cell.* Save the sheet as CSV"):
        matching(None)
    with zipfile.ZipFile("data", "w") as archive:
        archive.writestr("xl/workbook.xml", "0")
        archive.filelist[0].file_size = 2**29
    with pytest.raises(asktell.SettingsError, match="once unpacked"):
        matching(None)


@pytest.mark.parametrize("last", [["Average", 4, -2497.6875], [None, 4, -2497.69]])
def test_a_summary_and_a_code_are_no_runs(cli, last):
    Path("plant.toml").write_text("budget = 20\nparameters = { rate = { start = 5.0 } }\n")
    save_book(
        "runs.xlsx",
        Runs=[
            ["run", "rate", "value"],
            [1, 1, 2],
            [2, 2.5, 1.25],
            [3, 4, 5],
            [4, 8.5, -9999],
            last,
        ],
    )
    cli("add", "plant.toml", "--from", "runs.xlsx", "--sheet", "Runs")
    assert [run.value for run in asktell.Campaign.open("plant.campaign").runs()] == [2, 1.25, 5]


def test_check_shows_how_the_data_were_understood(cli):
    matching("t,flow\n1.6.2024 03:00,7\n1.6.2024 04:00,\n2.6.2024 05:00,9\n", HOURLY)
    Path("fit.toml").write_text("""budget = 9
parameters = { a = { start = 1.0 } }
simulator = { command = ["cat", "{here}/printed"] }
outputs = { flow = { column = "flow", all = true } }
match = { file = "data", on = "t" }
""")
    shown = cli("check", "fit.toml", "--once").output
    assert (
        "data: 3 rows, on lines 2 to 4, paired by t\n  from '1.6.2024 03:00' to '2.6.2024 05:00'"
        in shown
    )
    assert "flow: 2 readings, from 7 to 9; 1 gaps" in shown
    assert "flow at 2.6.2024 05:00: observed 9, simulated 205 (at 2024-06-02 05:00)" in shown
