"""Cells that the workbook library gives in a form of its own."""

import datetime
import zipfile

import openpyxl
import pytest
import xlsxwriter

from asktell_adapters import Program
from asktell_adapters.files.text import FileError
from asktell_adapters.files.workbooks import sheet_text

ODS = """<office:document-content><office:body><office:spreadsheet><table:table table:name="a">
{}</table:table></office:spreadsheet></office:body></office:document-content>"""


def xlsx(path, rows, number_format=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"] if number_format else ():
        cell.number_format = number_format
    book.save(path)
    return path


def lines(path):
    return sheet_text(path, path.name, None, bool).splitlines()


def observed(folder, **more):
    outputs = {"y": {"column": "y", "all": True}}
    program = Program(["true"], here=folder, outputs=outputs, match={"file": "d.xlsx"} | more)
    return program.objective.observed["y"].tolist()


def test_a_number_is_not_taken_for_thousands_because_some_text_has_a_comma(tmp_path):
    xlsx(tmp_path / "d.xlsx", [("y", "wells"), (1.234, "1,2"), (2.5, None)])
    assert observed(tmp_path) == [1.234, 2.5]


def test_a_formula_that_was_never_worked_out_is_no_gap(tmp_path):
    xlsx(tmp_path / "d.xlsx", [("y", "note"), (2, "=A2"), (5, None)])
    assert observed(tmp_path) == [2, 5]
    xlsx(tmp_path / "d.xlsx", [("y", "note"), (2, None), ("=A2*2", None), (5, None)])
    with pytest.raises(FileError, match=r"line 3.*a formula with no saved result"):
        observed(tmp_path)


def test_the_advice_to_name_a_sheet_works(tmp_path):
    book = openpyxl.Workbook()
    for sheet, reading in ((book.active, 1), (book.create_sheet("revised"), 2)):
        sheet["A1"], sheet["A2"], sheet["A3"] = "y", reading, 5
    book.save(tmp_path / "d.xlsx")
    with pytest.raises(FileError, match="say with sheet"):
        observed(tmp_path)
    assert observed(tmp_path, sheet="revised") == [2, 5]


def test_durations_keep_their_fractions_and_their_sign(tmp_path):
    rows = [[datetime.timedelta(seconds=seconds)] for seconds in (0.25, 90_000, -5400)]
    path = xlsx(tmp_path / "d.xlsx", rows, "[h]:mm:ss.000")
    assert lines(path) == ["0:00:00.250", "25:00:00", "-1:30:00"]


def test_clock_times_go_on_past_24_hours_and_dates_of_1900_stay_dates(tmp_path):
    path = xlsx(tmp_path / "d.xlsx", [[hours / 24] for hours in (23, 24, 25)], "h:mm")
    assert lines(path) == ["23:00:00", "24:00:00", "25:00:00"]
    assert lines(xlsx(path, [[datetime.date(1900, 1, 2)]])) == ["1900-01-02"]


def test_errors_and_durations_in_an_open_document(tmp_path):
    cells = [
        ('office:value-type="time" office:time-value="PT25H00M00S"', "25:00"),
        ('table:formula="of:=1/0" office:value-type="float" office:value="0"', "#DIV/0!"),
        ('office:value-type="float" office:value="0"', "0"),
    ]
    row = "".join(
        f"<table:table-cell {a}><text:p>{b}</text:p></table:table-cell>" for a, b in cells
    )
    with zipfile.ZipFile(tmp_path / "d.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", ODS.format(f"<table:table-row>{row}</table:table-row>"))
    assert lines(tmp_path / "d.ods") == ["25:00:00\t\t0"]


def test_the_zeros_that_xlsxwriter_saves_for_formulas_are_no_readings(tmp_path):
    for result, words in ((None, "a formula with no saved result"), (6, None)):
        with xlsxwriter.Workbook(tmp_path / "d.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_column("A1", ["y", 0, 3])
            sheet.write_formula("A4", "=A3*2", None, result or 0)
        if words:
            with pytest.raises(FileError, match=f"line 4.*{words}"):
                observed(tmp_path)
    assert observed(tmp_path) == [0, 3, 6]


def test_a_merged_cell_stands_in_each_of_its_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [(), (None, "site", "y"), (None, "a", 1), (None, None, 2), (None, "b", 3)]:
        book.active.append(row)
    book.active.merge_cells("B3:B4")
    book.save(tmp_path / "d.xlsx")
    cell = '<table:table-cell office:value-type="string"{}><text:p>{}</text:p></table:table-cell>'
    rows = [
        cell.format("", "site") + cell.format("", "y"),
        cell.format(' table:number-rows-spanned="2"', "a") + cell.format("", 1),
        "<table:covered-table-cell/>" + cell.format("", 2),
        cell.format("", "b") + cell.format("", 3),
    ]
    with zipfile.ZipFile(tmp_path / "d.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            ODS.format("".join(f"<table:table-row>{r}</table:table-row>" for r in rows)),
        )
    for name in ("d.xlsx", "d.ods"):
        assert lines(tmp_path / name)[-3:] == ["a\t1", "a\t2", "b\t3"]


@pytest.mark.parametrize("in_1904", [False, True])
def test_elapsed_times_in_either_system_of_dates(tmp_path, in_1904):
    with xlsxwriter.Workbook(tmp_path / "d.xlsx", {"date_1904": in_1904}) as book:
        book.add_worksheet().write_column(
            "A1", [0.5, 1, 1.25, 100], book.add_format({"num_format": "h:mm"})
        )
    assert lines(tmp_path / "d.xlsx") == ["12:00:00", "24:00:00", "30:00:00", "2400:00:00"]
