"""Each variation of a small log reads as the clean one does, or is explained."""

import datetime

import numpy as np
import openpyxl
import pytest
from helpers import log_problem as problem
from scipy.io import savemat

from casadi_mhe import InputError, read_log
from casadi_mhe.support import limits

T, U, Y = [0.0, 0.5, 1.0, 1.5], [1.0, 2.0, 2.5, 3.0], [0.25, np.nan, -1.5, 1234.5]
CLEAN = "t,pump,level\n0,1,0.25\n0.5,2,nan\n1,2.5,-1.5\n1.5,3,1234.5\n"
HEADER, *ROWS = CLEAN.splitlines()


def with_times(times, name="time"):
    rows = (f"{time},{row.partition(',')[2]}" for time, row in zip(times, ROWS, strict=True))
    return "\n".join([f"{name},pump,level", *rows, ""])


@pytest.fixture
def read(tmp_path):
    def from_content(content, dt=0.5, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(tmp_path / "log.csv", problem(dt), **options)

    return from_content


def assert_clean(log):
    np.testing.assert_array_equal(np.column_stack([log.t, log.u, log.y]), np.column_stack([T, U, Y]))


VARIATIONS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in row.split(",")) for row in CLEAN.splitlines()
    ),
    "digit groups": CLEAN.replace("1234.5", '"1,234.5"'),
    "unicode minus": CLEAN.replace("-", "−"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "preamble": "Logger 7\nSerial,1234\nRate,2,Hz\n\n" + CLEAN,
    "excel's sep line": "sep=,\n" + CLEAN,
    "comments": '# a "note\n' + CLEAN.replace("\n1,", "\n# pump on, 3\n1,") + "# end\n",
    "commented header": "# " + CLEAN.replace(",", " "),
    "units row": CLEAN.replace("level\n", "level\ns,V,m\n"),
    "units as dashes": CLEAN.replace("level\n", "level\n-,-,-\n"),
    "units in names": CLEAN.replace(HEADER, "Time (s),Pump [V],Level / m"),
    "case and spaces": CLEAN.replace(HEADER, " TIME , Pump,LEVEL "),
    "blank rows": CLEAN.replace("\n", "\n\n") + ",,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\n1,", f"\n{HEADER}\n1,"),
    "other order": "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.splitlines()),
    "index column": "\n".join(f"{index - 1 if index else ''},{row}" for index, row in enumerate(CLEAN.splitlines())),
    "stated milliseconds": with_times([0, 500, 1000, 1500], "time [ms]"),
    "clock": with_times(["23:59:59.0", "23:59:59.5", "00:00:00.0", "00:00:00.5"]),
    "iso": with_times(f"2025-03-01T12:00:{second:04.1f}Z" for second in T),
    "day first": with_times(f"25/03/2025 12:00:{second:04.1f}" for second in T),
    "no time": "\n".join(row.partition(",")[2] for row in CLEAN.splitlines()),
    **{f"missing as {word!r}": CLEAN.replace("nan", word) for word in ("", "NaN", "NA", "#N/A", "null", "-", "None")},
    **{
        encoding: CLEAN.replace("level", "level (°C)").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_an_ordinary_variation(read, name):
    assert_clean(read(VARIATIONS[name]))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (with_times([0, 500, 1000, 1500]), "row 3, column 'time'.*far from dt.*--time-unit ms", {"time_unit": "ms"}),
        (CLEAN + "1.5,9,9\n", "row 6, column 't'.*repeats.*--time-order drop", {"time_order": "drop"}),
        ("\n".join([HEADER, *ROWS[::-1]]), "row 3, column 't'.*earlier.*--time-order sort", {"time_order": "sort"}),
        (CLEAN.replace("nan", "ERR"), "row 3, column 'level'.*--missing 'ERR'", {"missing": ["ERR"]}),
        (CLEAN.replace("level", "levle"), "'level'.*'levle'.*--column level=", {"columns": {"level": "levle"}}),
        (with_times(T, "moment"), "'moment'.*--time moment", {"time": "moment"}),
        ("\n".join(ROWS), "no header.*by its number", {"time": "1", "columns": {"pump": 2, "level": 3}}),
        ("pump,level\n1,0.25\n2,\n,\n2.5,-1.5\n3,1234.5\n", "row 5.*--blank-rows", {"blank_rows": "skip"}),
    ],
)
def test_a_doubt_is_explained_and_an_option_settles_it(read, content, message, options):
    with pytest.raises(InputError, match=f"log.csv.*{message}"):
        read(content)
    assert_clean(read(content, **options))


def test_a_first_row_with_words_for_its_time_is_not_dropped_silently(read):
    log = read(CLEAN.replace("level\n", "level\nstart,1,2\n"))
    assert_clean(log)
    assert "row 2: 'start 1 2' has no time, and was left out" in log.notes[0]


def test_day_or_month_first(read):
    content = with_times(f"0{day}/02/2025" for day in (1, 2, 3, 4))
    with pytest.raises(InputError, match="row 3, column 'time'.*--date-order"):
        read(content, dt=86400)
    assert (read(content, dt=86400, date_order="day-first").t / 86400).tolist() == [0, 1, 2, 3]
    assert (read(content, dt=30 * 86400, date_order="month-first").t / 86400).tolist() == [0, 31, 59, 90]


def test_a_missing_input(read):
    content = CLEAN.replace("2.5", "")
    with pytest.raises(InputError, match="row 4, column 'pump'.*--missing-input hold"):
        read(content)
    assert read(content, missing_input="hold").u.ravel().tolist() == [1, 2, 2, 3]


def test_a_comma_that_could_be_either(read):
    content = "pump;level\n1;1,234\n1;2,345\n"
    with pytest.raises(InputError, match="row 2, column 'level'.*--decimal"):
        read(content)
    assert [read(content, decimal=mark).y[0, 0] for mark in ("comma", "point")] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (HEADER, "no rows"),
        (CLEAN.replace(".", ","), "cannot be matched"),
        (CLEAN.replace("level", "level,level").replace("5\n", "5,1\n"), "any of the columns"),
        (CLEAN.replace("\n1,", "\npump failed\n1,"), "row 4.*neither data nor a comment"),
        (b"PK\x03\x04 cut off", "not a whole xlsx"),
        (bytes(range(256)), "not text"),
    ],
)
def test_what_cannot_be_read_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_log_above_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.LOG_BYTES + 1)
    with pytest.raises(InputError, match="above the limit"):
        read_log(tmp_path / "huge.csv", problem())


@pytest.mark.parametrize("dated", [False, True])
def test_xlsx(tmp_path, dated):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("run")
    for row in (["Tank test"], [], ["Time", "Pump", "Level"]):
        sheet.append(row)
    for t, u, y in zip(T, U, Y, strict=True):
        moment = datetime.datetime(2025, 3, 1) + datetime.timedelta(seconds=t)
        sheet.append([moment if dated else t, u, None if np.isnan(y) else y])
    book.save(tmp_path / "log.xlsx")
    assert_clean(read_log(tmp_path / "log.xlsx", problem()))


@pytest.mark.parametrize("shape", ["row", "column"])
@pytest.mark.parametrize("struct", [False, True])
def test_matlab(tmp_path, struct, shape):
    vectors = {"t": T, "pump": U, "level": Y, "rate": 2.0, "note": "first run"}
    savemat(tmp_path / "log.mat", {"run": vectors} if struct else vectors, oned_as=shape)
    assert_clean(read_log(tmp_path / "log.mat", problem()))


def test_a_column_named_after_a_hidden_state_is_only_for_scoring(read):
    log = read("t,hidden,pump,level\n0,7,1,2\n0.5,8,1,3\n")
    assert (log.truth["hidden"].tolist(), log.y.tolist()) == ([7, 8], [[2], [3]])


@pytest.mark.parametrize(
    ("name", "column", "dt", "count", "first"),
    [
        ("rigol_ds1054z.csv", "CH2", 5e-10, 1200, 0.96),
        ("keysight_scope.csv", "1", 1e-9, 2000, -402.01005e-6),
        ("picolog_decimal_comma.txt", "Kanal 2", 3, 2407, 0.979),
        ("labview_short_comma.lvm", "Response (Trigger)", 3.90625e-5, 10, 1.204792),
        ("labview_latin1_comments.lvm", "Pressão ABS.", 0.8983, 9, 1.833787),
        ("semicolon_decimal_comma.csv", "CO(GT)", 3600, 500, 2.6),
    ],
)
def test_instruments(data, name, column, dt, count, first):
    log = read_log(data / "instrument_logs" / name, problem(dt, inputs=()), columns={"level": column})
    assert (len(log), log.y[0, 0]) == (count, first)
    assert np.median(np.diff(log.t)) == pytest.approx(dt, rel=0.01)


def test_a_loggers_mark_for_missing_is_pointed_out(data):
    path, quality = data / "instrument_logs" / "semicolon_decimal_comma.csv", problem(3600, ["CO(GT)"], ())
    assert "--missing=-200" in read_log(path, quality).notes[0]
    assert np.nanmin(read_log(path, quality, missing=[-200]).y) > 0
