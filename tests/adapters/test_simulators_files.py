"""What EnergyPlus and SUMO write, and times across a change of the clocks."""

import datetime
import zoneinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import asktell
from asktell_adapters import Program, SimulatorError

HOURS = range(1, 25)
AIR, GAS = "HALL:Air Temperature [C](Hourly)", "Gas:Facility [J](Daily)"


@pytest.fixture
def read(tmp_path):
    def read(written, data=None, reader=None, **match):
        Path(tmp_path, "written").write_text(written)
        Path(tmp_path, "data.csv").write_text(data or "")
        stated = {"file": "out", "column": "y", "all": True} | (reader or {})
        model = Program(
            ["sh", "-c", "cp {here}/written out # {k}"],
            here=tmp_path,
            folder=tmp_path / "runs",
            outputs={"y": {key: own for key, own in stated.items() if own is not None}},
            match=data and {"file": "data.csv", "on": "time"} | match,
        )
        return np.asarray(model({"k": 1.0})["y"]).tolist()

    return read


def table(rows, header="time,y"):
    return "\n".join([header, *rows]) + "\n"


def readings(*labels, header="time,y"):
    return table((f"{label},1" for label in labels), header)


def eplus(days=("03/05", "03/06")):
    rows = (
        f" {day}  {h:02}:00:00,{100 * k + h}" + f",{7 + k}" * (h == 24)
        for k, day in enumerate(days)
        for h in HOURS
    )
    return table(rows, f"Date/Time,{AIR},{GAS} ")


def of_eplus(column):
    return {"column": column, "on": "Date/Time"}


@pytest.mark.parametrize(("daily", "expected"), [("sum", [300, 2700]), ("mean", [12.5, 112.5])])
@pytest.mark.parametrize("year", ["2021-", "2024-", ""])
def test_a_row_at_24_00_ends_its_day(read, daily, expected, year):
    days = (f"{year}03{'-' if year else '/'}0{day}" for day in (5, 6))
    assert read(eplus(), readings(*days), of_eplus(AIR), daily=daily) == pytest.approx(expected)


def test_a_daily_value_at_24_00_goes_with_its_own_date(read):
    assert read(eplus(), readings("2021-03-05", "2021-03-06"), of_eplus(GAS)) == [7, 8]
    written = table(["2021-03-05,7", "2021-03-06,8", "2021-03-07,9"])
    assert read(written, readings("2021-03-05 24:00", "2021-03-06 24:00")) == [7, 8]


def test_stamps_says_what_the_file_does_not_show(read, caplog):
    times = pd.date_range("2021-03-05 01:00", periods=96, freq="h")
    written = table(f"{time},{i // 24}" for i, time in enumerate(times))
    data = readings("2021-03-06", "2021-03-07")
    assert read(written, data, daily="sum", stamps="end") == [24, 48]
    assert read(written, data, daily="sum", stamps="start") == [23, 47]
    assert not caplog.text
    assert read(written, data, daily="sum") == [23, 47]
    assert "stamps" in caplog.text


def test_from_and_to_count_24_00_in_its_day(tmp_path):
    (tmp_path / "d.csv").write_text(
        readings(*(f"03/0{d} {h}:00" for d in (5, 6) for h in (12, 24)))
    )
    match = {"file": "d.csv", "on": "time", "from": "03/06", "to": "03/06"}
    model = Program(
        ["true"], here=tmp_path, outputs={"y": {"column": "y", "all": True}}, match=match
    )
    assert model.objective.warm_up.tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("days", "labels"),
    [
        (("12/31", "01/01"), ("2021-12-31 02:00", "2022-01-01 00:00", "2022-01-01 05:00")),
        (("12/31", "01/01"), ("12/31 2:00", "01/01 0:00", "1/1 5:00")),
        (("02/28", "03/01"), ("02/28 02:00", "03/01 00:00", "03/01 05:00")),
        (("02/28", "02/29"), ("28 Feb 2024 2:00", "29 Feb 2024 0:00", "29 Feb 2024 5:00")),
    ],
)
def test_dates_without_a_year(read, days, labels):
    assert read(eplus(days), readings(*labels), of_eplus(AIR)) == [2, 24, 105]


def test_readings_of_two_years_need_a_period(read):
    data = readings(*(f"{year}-03-05 0{h}:00" for year in (2021, 2022) for h in (1, 2)))
    with pytest.raises(asktell.SettingsError, match=r"several years.*from and to"):
        read(eplus(), data, of_eplus(AIR))
    assert read(eplus(), data, of_eplus(AIR), **{"from": "2022-01-01"})[2:] == [1, 2]


def test_each_column_has_the_rows_that_report_it(read):
    assert len(read(eplus(), reader={"column": AIR})) == 48
    assert read(eplus(), reader={"column": GAS}) == [7, 8]
    assert read(eplus(), reader={"column": AIR, "all": False}) == 124


@pytest.mark.parametrize("cut", [3, 4, 9, 24])  # within a row, and at a line's end
@pytest.mark.parametrize("is_series", [True, False])
def test_a_file_that_was_cut_short_fails(read, cut, is_series):
    for written in (eplus()[:-cut], eplus().replace("(Daily)", "")):
        if is_series or "Daily" in written:
            with pytest.raises(SimulatorError, match="cut short"):
                read(written, reader={"column": AIR, "all": is_series})


def loops(speed="{t}"):
    rows = (
        f'<interval begin="{t}.00" id="{name}" speed="{speed.format(t=t + k)}"/>'
        for t in (0, 900, 1800)
        for k, name in enumerate(["north", "south ramp", "7"])
    )
    return f"<detector>{''.join(rows)}</detector>"


def of_loops(**more):
    return {"column": None, "xpath": "//interval/@speed"} | more


@pytest.mark.parametrize("on", [["id", "begin"], ["begin", "id"]])
def test_two_labels_pair_as_one_does(read, on, caplog):
    def paired(*labels, **more):
        return read(loops(), readings(*labels, header="id,begin,y"), of_loops(), on=on, **more)

    assert paired("South  Ramp,9e2", "7.0,0", "north,1800") == [901, 2, 1800]
    assert paired("north,450", "7,1350", interpolate=True) == [450, 1352]
    assert paired("north,0", "7,900", "north,2700")[:2] == [0, 902]
    assert "outside the simulated rows" in caplog.text
    for stranger in ("east,900", "8,900"):
        with pytest.raises(asktell.SettingsError, match=r"line 4.*no partner"):
            paired("north,0", "north,900", stranger, interpolate=True)


def test_a_site_and_a_time_in_other_forms_and_by_day(read):
    rows = (
        f"{site},03/0{d} {h}:00,{k}" for d in (5, 6) for h in HOURS for k, site in enumerate("ab")
    )
    written, on = table(rows, "site,time,y"), ["site", "time"]
    data = readings("b,2021-03-05", "a,2021-03-06", header="site,time,y")
    assert read(written, data, on=on, daily="sum") == [24, 0]
    data = readings("b,5 Mar 2021 1:00 pm", header="site,time,y")
    assert read(written, data, on=on) == [1]


def test_two_labels_of_data_frames_also_after_a_reload():
    data = pd.DataFrame({"id": ["a", "b"], "time": [0.5, 1.5], "y": [0.5, 11.5]})
    run = pd.DataFrame({"id": [*"aabb"], "time": [0, 2, 0, 2], "y": [0, 2, 10, 12]})
    match = asktell.Match(data, on=["id", "time"], interpolate=True)
    opt = asktell.Optimizer.from_bytes(asktell.Optimizer([1], budget=9, objective=match).to_bytes())
    opt.tell(opt.ask()[0], run)
    assert opt.result().best_seen == 0


def test_a_code_in_an_output_is_a_gap(read, caplog):
    written = loops().replace('"901"', '"-1.00"').replace('"2"', '"none yet"')
    data, on = readings("north,900", "south ramp,900", header="id,begin,y"), ["id", "begin"]
    codes = [-1, "none yet"]
    assert read(written, data, of_loops(missing=codes, fill=13.9), on=on) == [900, 13.9]
    assert not caplog.text
    assert np.isnan(read(written, data, of_loops(missing=codes), on=on)).tolist() == [False, True]
    assert (
        "line 3: a run has no value of y for this reading, and so counts as failed" in caplog.text
    )
    written = written.replace("none yet", "2")
    assert np.isnan(read(written, data, of_loops(), on=on, missing=-1)[1])
    assert read(written, data, of_loops(missing=[]), on=on, missing=-1)[1] == -1
    assert np.isnan(read("y\n-1\n", reader={"all": False, "missing": -1}))


def around(day, step="h"):
    return pd.date_range(f"{day} 00:00", periods=100, freq=step, tz="UTC") - pd.Timedelta("1D")


def on_the_clock(times):
    return [*times.tz_convert(zoneinfo.ZoneInfo("America/New_York")).tz_localize(None)]


@pytest.mark.parametrize("step", ["h", "30min"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
def test_a_named_zone_across_a_change_of_the_clocks(read, day, step, order):
    written = table(f"{time},{i}" for i, time in enumerate(around(day, step)))
    data = readings(*on_the_clock(around(day, step))[::order])
    assert read(written, data, zone="America/New_York") == [*range(100)][::order]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-10", 23), ("2024-11-03", 25)])
@pytest.mark.parametrize("spelt", [list, on_the_clock])
def test_such_a_day_has_its_own_length(read, day, hours, spelt):
    after = datetime.date.fromisoformat(day) + datetime.timedelta(1)
    written = table(f"{time},1" for time in spelt(around(day)))
    assert read(written, readings(day, after), zone="america/new_york", daily="sum") == [hours, 24]


def test_the_repeated_hour_is_told_for_each_site(read):
    times = around("2024-11-03")
    written = table((f"{s},{t},{i}" for i, t in enumerate(times) for s in "ab"), "site,time,y")
    data = readings(*(f"{s},{t}" for t in on_the_clock(times) for s in "ab"), header="site,time,y")
    found = read(written, data, on=["site", "time"], zone="America/New_York")
    assert found == np.repeat(range(100), 2).tolist()


def test_a_time_that_the_zone_skips_and_a_zone_that_is_none(read):
    written = table(f"{time},1" for time in around("2024-03-10"))
    with pytest.raises(asktell.SettingsError, match="no 2024-03-10 02:30 in the zone"):
        read(written, readings("2024-03-10 02:30"), zone="America/New_York")
    with pytest.raises(asktell.SettingsError, match="not 'America/Gotham'"):
        read(written, readings("2024-03-10 02:30"), zone="America/Gotham")
