"""Plausible text files and workbooks that invite a wrong reading."""

import datetime
import re
import shlex
import time
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from helpers import log_problem

from casadi_mhe import InputError, Sensor, read_log
from casadi_mhe.logs.formats import bulk


@pytest.fixture
def read(tmp_path):
    def from_lines(*lines, dt=1.0, inputs=(), mapped=None, **options):
        (tmp_path / "log.csv").write_text("\n".join([*lines, ""]), encoding="utf-8")
        problem = replace(log_problem(dt, inputs=inputs), columns=mapped or {})
        return read_log(tmp_path / "log.csv", problem, **options)

    return from_lines


@pytest.mark.parametrize("lines", [("t,level", "0,<0.5", "1,0.7", "2,>= 2"), ("t;level", "0;<0,5", "1;0,7", "2;≥2")])
def test_a_laboratorys_less_than_is_the_end_of_the_range(read, lines, tmp_path):
    with pytest.raises(
        InputError, match=re.escape("no sensor with a range. Give the output Sensor(range=(0.5, None))")
    ):
        read(*lines)

    def with_range(*ends):
        problem = log_problem(1.0, inputs=())
        settings = replace(problem.settings, measurement_std=0.1, sensors={"level": Sensor(range=ends)})
        return read_log(tmp_path / "log.csv", replace(problem, settings=settings))

    assert levels(with_range(0.5, 2)) == [0.5, 0.7, 2]
    with pytest.raises(InputError, match=re.escape("its sensor has the range (0.2, 2.0)")):
        with_range(0.2, 2)


def rows(form, count=4):
    return [form.format(k=k, a=10 + k, b=20 + k) for k in range(count)]


def levels(log):
    return log.y[:, 0].tolist()


@pytest.mark.parametrize(
    ("header", "form", "options"),
    [
        ("t,level,Probe", "{k},{b},{a}", {"mapped": {"level": "Probe"}}),
        ("t,Probe,level", "{k},{a},{b}", {"mapped": {"level": "level"}, "columns": {"level": "Probe"}}),
        ("t,Temp.1,Temp.2", "{k},{a},{b}", {"columns": {"level": 2}}),
        ("t,Temp.1,Temp.2", "{k},{a},{b}", {"columns": {"level": "2"}}),
        ("t\t\tlevel\t\trate", "{k}\t{a}\t{b}", {}),
        (None, "{k},{a},2", {"columns": {"level": 2}, "time": 1}),
        (",0,1", "{k},{b}.0,{a}.0", {"columns": {"level": 3}}),
        (None, "12:00:0{k}.000 -> {a},{b}", {"columns": {"level": 3}, "time": 1, "delimiter": " ,"}),
        ("t,level,covariance", '{k},{a},"[0.0, 1.0, 2.0]"', {}),
    ],
)
def test_the_column_that_the_user_means(read, header, form, options):
    log = read(*filter(None, [header]), *rows(form), **options)
    assert (log.t.tolist(), levels(log)) == ([0, 1, 2, 3], [10, 11, 12, 13])


@pytest.mark.parametrize("name", ["level (setpoint)", "ref.level", "LEVEL"])
def test_any_name_but_the_exact_one_is_reported(read, name):
    assert f"{name!r}, was taken for level" in read(f"t,{name}", *rows("{k},{a}")).notes[0]
    assert read(f"t,{name},level", *rows("{k},{b},{a}")).notes == ()


def test_a_row_that_lost_a_cell_is_named(read):
    lines = "t,level,pump,other", "0,10,1,5", "1,2,5", "2,12,3,5"
    with pytest.raises(InputError, match="row 3: 3 cells stand under 4 names"):
        read(*lines, inputs=["pump"])
    log = read(*lines, inputs=["pump"], uneven_rows="drop", time_unit="s")
    assert (levels(log), "1 rows" in log.notes[0]) == ([10, 12], True)


def test_two_readings_are_not_one_decimal_number(read):
    with pytest.raises(InputError, match="between two readings"):
        read(*rows("12:00:0{k}.000 -> {a},{b}"), columns={"level": 3}, time=1)


@pytest.mark.parametrize("mark", ["9.9E+37", "-127", "-999"])
def test_an_instruments_mark_is_pointed_out_and_the_advice_works(read, mark):
    lines = "t,level", "0,1.0", f"1,{mark}", "2,1.1"
    (advised,) = re.findall(r"--missing=(\S+)", read(*lines).notes[0])
    np.testing.assert_array_equal(levels(read(*lines, missing=[advised])), [1, np.nan, 1.1])


def test_advice_is_safe_to_paste(read):
    cell = "it's $(off)"
    with pytest.raises(InputError) as refusal:
        read("t,level", "0,1", f"1,{cell}", "2,3")
    assert shlex.split(re.search(r"pass (.*) \(missing", str(refusal.value))[1]) == ["--missing", cell]


LONG = ["time,tag,value", *(f"{k},{tag},{v + k}" for k in range(4) for tag, v in (("LI1", 10), ("FC2", 20)))]


def test_a_long_table_is_read_by_tag(read):
    log = read(*LONG, inputs=["pump"], columns={"level": "LI1", "pump": "FC2"})
    assert (levels(log), log.u[:, 0].tolist()) == ([10, 11, 12, 13], [20, 21, 22, 23])
    with pytest.raises(InputError, match="mixes the tags.*LI1"):
        read(*LONG, columns={"level": "value"})


def test_an_odd_row_of_a_long_table_is_reported(read):
    with pytest.raises(InputError, match="row 2.*the time is missing"):
        read("time,tag,value", "NaN,level,1", *rows("{k},level,{a}"))
    assert "'Level' was taken for another tag" in read("time,tag,value", *rows("{k},level,{a}"), "4,Level,1").notes[-1]


def test_a_long_table_with_annotations_and_several_sensors(read):
    head = "#datatype,string,long,dateTime:RFC3339,double,string,string", ",result,table,_time,_value,_field,site"
    tags = (("foam", "A", "{b}"), ("level", "A", "{a}"), ("level", "B", "{b}"))
    lines = [row for tag, site, value in tags for row in rows(f",,0,2025-03-04T10:00:0{{k}}Z,{value},{tag},{site}")]
    assert levels(read(*head, *lines[:8])) == [10, 11, 12, 13]
    with pytest.raises(InputError, match="any of the columns.*A.level.*B.level"):
        read(*head, *lines)
    assert levels(read(*head, *lines, columns={"level": "A.level"})) == [10, 11, 12, 13]


def test_a_log_starts_at_its_first_input(read):
    log = read("t,level,pump", "0,10,", "1,,5", "2,12,", "3,13,6", inputs=["pump"], missing_input="hold")
    assert (log.t.tolist(), log.u[:, 0].tolist()) == ([1, 2, 3], [5, 5, 6])
    assert "before the first value of 'pump'" in log.notes[-1]


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "America/New_York"])
@pytest.mark.parametrize(
    "times",
    [
        ["2025-03-30 01:58:00 GMT+0100", "2025-03-30 01:59:00 GMT+0100", "2025-03-30 03:00:00 GMT+0200"],
        ["2025-03-30 01:58:00 CET", "2025-03-30 01:59:00 CET", "2025-03-30 03:00:00 CEST"],
        ["2025-11-02T01:58:00-04:00", "2025-11-02T01:59:00-04:00", "2025-11-02T01:00:00-05:00"],
        ["Sun Mar  9 01:58:00 2025", "Sun Mar  9 01:59:00 2025", "Sun Mar  9 02:00:00 2025"],
        ["0 days 23:59:00", "1 days 00:00:00", "1 days 00:01:00"],
    ],
)
def test_times_do_not_depend_on_the_machine(read, monkeypatch, zone, times):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", zone)
        getattr(time, "tzset", str)()
        log = read("time,level", *(f"{text},1" for text in times), dt=60)
    getattr(time, "tzset", str)()
    assert log.t.tolist() == [0, 60, 120]


def test_a_model_in_hours_takes_date_times(read):
    lines = "time,level", *rows("2025-03-04 1{k}:00:00,{a}")
    with pytest.raises(InputError, match="--time-unit h"):
        read(*lines)
    assert read(*lines, time_unit="h").t.tolist() == [0, 1, 2, 3]


def test_a_false_gap_is_explained(read):
    summer = [f"2025-03-30 {clock}:00,1" for clock in ("01:57", "01:58", "01:59", "03:00")]
    assert "summer time" in read("time,level", *summer, dt=60).notes[0]
    packed = "time,level", *(f"{clock},1" for clock in (125957, 125958, 125959, 130000))
    assert "--time-unit hhmmss" in read(*packed).notes[0]
    assert read(*packed, time_unit="hhmmss").t.tolist() == [0, 1, 2, 3]


def test_times_behind_a_row_number_are_noticed(read):
    with pytest.raises(InputError, match="--time millis"):
        read(",millis,level", *rows("{k},{k}000,{a}"))


@pytest.mark.parametrize("style", [{}, {",": ";", ".": ","}, {"\n": ",\r\n"}], ids=["plain", "commas", "trailing"])
@pytest.mark.parametrize(
    "odd",
    ["", "# 1,2,3", "#1500,1.5,2", "1500,NA,2", "1500,-,2", "1500,ERR,2", "1500,1.5", "1500,1.5,2,3", "1499,1,2", ",,"],
)
def test_a_long_file_reads_as_a_short_one_does(tmp_path, monkeypatch, style, odd):
    def outcome():
        try:
            log = read_log(tmp_path / "log.csv", log_problem(1))
        except InputError as error:
            return re.sub(r"the time \S+", "", str(error))
        return np.nan_to_num([log.t, *log.y.T, *log.u.T], nan=-1).tolist(), log.notes

    lines = ["Rig 2", "t,level,pump", "s,m,V", *rows("{k},{a}.25,{b}", 2000), ""]
    lines[1503] = odd or lines[1503]
    (tmp_path / "log.csv").write_bytes("\n".join(lines).translate(str.maketrans(style)).encode())
    expected, calls, read = outcome(), [], bulk.read
    monkeypatch.setattr("casadi_mhe.logs.formats.grids.START_BYTES", 2**12)
    monkeypatch.setattr(bulk, "read", lambda *arguments: calls.append(read(*arguments)) or calls[-1])
    assert outcome() == expected
    assert odd or calls[0]


@pytest.mark.parametrize("zone", ["", "Z", "+01:00"])
def test_a_long_file_of_date_times(read, monkeypatch, zone):
    monkeypatch.setattr("casadi_mhe.logs.formats.grids.START_BYTES", 2**10)
    seconds = np.r_[:100, 3700:3710]
    log = read("time,level", *(f"{np.datetime64('2025-03-30T01:58:20') + k}{zone},1.5" for k in seconds))
    assert (log.t.tolist(), len(log.notes)) == (seconds.tolist(), zone == "")  # a local clock may have been changed


def workbook(path, times, values, number_format=None):
    book = openpyxl.Workbook()
    for row in (("time", "level"), *zip(times, values, strict=True)):
        book.active.append(row)
    for (cell,) in book.active["A2:A5"] if number_format else ():
        cell.number_format = number_format
    book.save(path / "log.xlsx")
    return path / "log.xlsx"


def test_a_workbooks_times_keep_their_digits_and_pass_midnight(tmp_path):
    fast = workbook(tmp_path, [(36000 + 0.0025 * k) / 86400 for k in range(4)], range(4), "hh:mm:ss.000")
    assert read_log(fast, log_problem(0.0025, inputs=())).t == pytest.approx(0.0025 * np.arange(4), abs=1e-7)
    clocks = [datetime.time(*clock) for clock in ((23, 58), (23, 59), (0, 0), (0, 1))]
    assert read_log(workbook(tmp_path, clocks, range(4)), log_problem(60, inputs=())).t.tolist() == [0, 60, 120, 180]


def test_formulas_with_no_value_are_reported(tmp_path):
    log = read_log(workbook(tmp_path, range(4), [1, 2, "=B3+1", "=B4+1"]), log_problem(1, inputs=()))
    assert "2 formulas have no stored value" in log.notes[0]
