"""Write the spreadsheets and NetCDF files of `tests/data`, with the libraries that users have."""

from datetime import datetime
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl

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
        time = file.createVariable("time", "f8", ["time"])
        time.setncatts({"units": "hours since 2024-2-28 1:00:00 +1:00", "calendar": calendar})
        time[:] = [0, 48, 72, 96, 120]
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


if __name__ == "__main__":
    workbook()
    points("classic.nc", "NETCDF3_CLASSIC", "standard")
    points("noleap.nc", "NETCDF4", "noleap")
    grid()
