"""Check that xarray and ArviZ open what the command writes. Give the command's path."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import arviz
import numpy as np
import xarray

DATED = """
model = {{ equations = "y' = -k*y", step = 0.25 }}
window = {{ unit = "{unit}", calendar = "{calendar}" }}
initial.y = {{ guess = 1 }}
parameters.k = {{ guess = 0.1, sd = 0.1 }}
[[data]]
inline = "day,y\\n2024-02-27,1.0\\n2024-02-28,0.9\\n2024-03-01,0.8"
time = "day"
observe.y.sd = 0.1
"""
GRID = """
model = { equations = "h[i,j]' = h[i+1,j] - h", grid = { i = 30, j = 20 }, step = 0.5 }
initial.h = { guess = "i + 100*j", sd = 1 }
[[data]]
inline = "t,i,j,h\\n0,3,4,403.5\\n1,5,6,606"
time = "t"
observe.h.sd = 0.1
"""


def run(command: str, study: str, folder: Path) -> Any:
    folder.mkdir()
    (folder / "study.toml").write_text(study)
    words = [sys.argv[1], command, str(folder), "--json", "--out", str(folder)]
    return json.loads(subprocess.check_output(words))


def check_dates(root: Path) -> None:
    for unit, calendar in [("day", "standard"), ("year", "standard"), ("day", "noleap")]:
        folder = root / (unit + calendar)
        summary = run("fit", DATED.format(unit=unit, calendar=calendar), folder)
        with xarray.open_dataset(folder / "estimate.nc") as found:
            days = found.time.dt.round("s").dt.strftime("%Y-%m-%d").values
            assert (days[0], days[-1]) == ("2024-02-27", "2024-03-01"), days
            assert ("2024-02-29" in days) == ((unit, calendar) == ("day", "standard"))
            assert found.y[0] == summary["initial"]["y"]["value"]
            assert np.isclose(found.y_sd[0], summary["initial"]["y"]["sd"])
            assert json.loads(found.attrs["provenance"]) == summary["provenance"]


def check_fields(root: Path) -> None:
    run("fit", GRID, root / "grid")
    with xarray.open_dataset(root / "grid/estimate.nc") as found:
        assert found.h.dims == ("time", "j", "i")
        assert found.h.sel(time=0, i=20, j=10) == 1020
        assert found.h_sd.sel(time=0, i=3, j=4) < 0.2
    assert not (root / "grid/estimate.csv").exists()


def check_draws(root: Path) -> None:
    summary = run("sample", DATED.format(unit="day", calendar="standard"), root / "draws")
    draws, ours = arviz.from_netcdf(root / "draws/draws.nc"), summary["parameters"]["k"]
    assert draws.posterior.k.shape == (4, 1000) and draws.sample_stats.diverging.dtype == bool
    assert np.isclose(draws.posterior.k.mean(), ours["value"])
    assert np.isclose(arviz.ess(draws).k, ours["ess"], rtol=0.05)
    assert np.isclose(arviz.rhat(draws).k, ours["r_hat"], atol=1e-3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for check in (check_dates, check_fields, check_draws):
            check(Path(scratch))
    print("xarray and ArviZ open the results.")
