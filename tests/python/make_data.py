"""Write the spreadsheets and NetCDF files of `tests/data`, with the libraries that users have."""

from datetime import date, datetime, time
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
from odf import opendocument, table

DATA = Path(__file__).parent.parent / "data"


def workbook() -> None:
    book = openpyxl.Workbook()
    book.active.append(["Notes on the gauge"])
    sheet = book.create_sheet("Readings")
    rows: list[list[object]] = [["Gauge 7"], [], ["Date", "t", "Y"], [None, "day", "m"]]
    rows += [[datetime(2024, 2, 28), 1, 0.5], [datetime(2024, 3, 1, 12), 2, -12.5]]
    rows += [[datetime(2024, 3, 2), 3, "#N/A"], [], ["Source: the gauge"]]
    for row in rows:
        sheet.append(row)
    book.save(DATA / "gauge.xlsx")


def points(name: str, form: str, calendar: str) -> None:
    """Packed values, with a fill value, a missing value and one past the valid range."""
    with netCDF4.Dataset(DATA / name, "w", format=form) as file:
        file.createDimension("time", None)
        hours = file.createVariable("time", "f8", ["time"])
        hours.setncatts({"units": "hours since 2024-2-28 1:00:00 +1:00", "calendar": calendar})
        hours[:] = [0, 48, 72, 96, 120]
        y = file.createVariable("y", "i2", ["time"], fill_value=-9999, zlib=form == "NETCDF4")
        y.setncatts({"scale_factor": 0.5, "add_offset": 10.0})
        y.setncatts({"missing_value": np.int16(-7777), "valid_max": np.int16(1000)})
        y.set_auto_maskandscale(False)
        y[:] = [-19, -45, -9999, -7777, 2000]


def grid() -> None:
    """At a level of 0, `h` is 100 × step + 10 × row + column."""
    with netCDF4.Dataset(DATA / "grid.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
        axes = {"time": [0, 1], "level": [0, 5], "lat": [40, 39.5], "lon": [-10, -9.75, -9.5]}
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f4", [name])[:] = values
        step, level, row, column = np.indices([2, 2, 2, 3])
        values = 100 * step + 1000 * level + 10 * row + column
        file.createVariable("h", "f4", list(axes))[:] = values


def labels() -> None:
    """Rows whose labels start as comments do, with cells of dates and of times."""
    header = ["# of run", "t", "y", "date", "clock"]
    rows = [["#1", 1, 0.5, date(2024, 2, 29), time(0)], ["%2", 2, -12.5, date(2024, 3, 1), time(6)]]
    book = openpyxl.Workbook()
    for row in [header, ["# a note"], *rows]:
        book.active.append(row)
    book.save(DATA / "labels.xlsx")

    def cell(value: object) -> table.TableCell:
        if isinstance(value, time):
            return table.TableCell(valuetype="time", timevalue=value.strftime("PT%HH%MM%SS"))
        if isinstance(value, date):
            return table.TableCell(valuetype="date", datevalue=value.isoformat())
        if isinstance(value, str):
            return table.TableCell(valuetype="string", stringvalue=value)
        return table.TableCell(valuetype="float", value=value)

    document, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Runs")
    for row in [header, *rows]:
        sheet.addElement(table.TableRow())
        for value in row:
            sheet.lastChild.addElement(cell(value))
    document.spreadsheet.addElement(sheet)
    document.save(DATA / "labels.ods")


def texts() -> None:
    """The same times as strings, as characters and in parts. The second is missing.

    A group has a dimension and a time of its own, under the same names.
    """
    dates = ["2024-02-28T00:00:00Z", "", "2024-03-01T00:00:00Z"]
    with netCDF4.Dataset(DATA / "texts.nc", "w") as file:
        file.createDimension("obs", 3)
        file.createDimension("length", 24)
        file.createVariable("strings", str, ["obs"])[:] = np.array(dates, object)
        letters = np.array(dates, "S24").view("S1").reshape(3, 24)
        file.createVariable("letters", "S1", ["obs", "length"])[:] = letters
        for name, parts in {"year": [2024] * 3, "month": [2, -1, 3], "day": [28, 1, 1]}.items():
            file.createVariable(name, "i2", ["obs"], fill_value=-1)[:] = parts
        file.createVariable("y", "f4", ["obs"])[:] = [0.5, 7, -12.5]
        group = file.createGroup("b")
        group.createDimension("obs", 3)
        group.createVariable("year", "f8", ["obs"])[:] = [10, 11, 12]
        group.createVariable("z", "f8", ["obs"])[:] = [1, 2, 3]


def large() -> None:
    """A year of global fields, of which one point is written."""
    with netCDF4.Dataset(DATA / "large.nc", "w") as file:
        for name, size in {"t": 365, "lat": 720, "lon": 1440}.items():
            file.createDimension(name, size)
        y = file.createVariable("y", "f4", ["t", "lat", "lon"], zlib=True, chunksizes=[365, 8, 8])
        y[:, 300, 700] = np.arange(365)


def zstd() -> None:
    with netCDF4.Dataset(DATA / "zstd.nc", "w") as file:
        file.createDimension("t", 100)
        file.createVariable("y", "f8", ["t"], compression="zstd")[:] = np.ones(100)


if __name__ == "__main__":
    workbook()
    points("classic.nc", "NETCDF3_CLASSIC", "standard")
    points("noleap.nc", "NETCDF4", "noleap")
    grid()
    labels()
    texts()
    large()
    zstd()
