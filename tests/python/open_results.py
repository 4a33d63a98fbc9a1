"""Check that xarray, ArviZ and a CF checker take what the command writes. Give its path."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import arviz
import numpy as np
import xarray
from compliance_checker.suite import CheckSuite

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
OCEAN = """
model = { equations = "T[i,j]' = Q\\nT_sd[i,j]' = 0", grid = { i = 3, j = 2 }, step = 1 }
window.unit = "day"
initial = { T = { guess = 280, sd = 5 }, T_sd = 7 }
forcing.Q = 0
[[data]]
file = "../sea.nc"
time = "time"
observe.sst = { of = "T", sd = 0.1 }
"""
STATION = """
model = { equations = "T' = Q - k*T\\nS' = 0\\ndate' = 0", step = 1 }
window.unit = "day"
initial = { T = { guess = 280 }, S = { guess = 35 }, date = { guess = 0 } }
parameters.k = 0
model_error.T = 0.1
forcing.Q = { file = "../sea.nc", time = "time", column = "heat" }
[[data]]
file = "../sea.nc"
time = "time"
select = { i = 0, j = 0 }
observe.sst = { of = "T", sd = 0.1 }
[[data]]
inline = "day,S,fish\\n,(PSU),(per haul)\\n2024-01-02,35,4"
time = "day"
observe.S.sd = 0.1
observe.fish = { of = "date", sd = 1 }
"""


def run(command: str, study: str, folder: Path) -> Any:
    folder.mkdir()
    (folder / "study.toml").write_text(study)
    words = [sys.argv[1], command, str(folder), "--json", "--out", str(folder)]
    return json.loads(subprocess.check_output(words))


def objections(path: Path) -> list[str]:
    """What the IOOS compliance checker has against a file, even as a recommendation."""
    suite = CheckSuite()
    suite.load_all_available_checkers()
    results, errors = suite.run_all(suite.load_dataset(str(path)), ["cf:1.8"])["cf:1.8"]
    assert not errors, errors

    def messages(result: Any) -> list[str]:
        passed, tried = result.value
        own = result.msgs if passed < tried else []
        return own + [message for child in result.children for message in messages(child)]

    return [message for result in results for message in messages(result)]


def check_units(root: Path) -> None:
    sea = xarray.Dataset(coords={"time": np.array(["2024-01-01", "2024-01-03"], "M8[s]")})
    sea["sst"] = (("time", "j", "i"), np.full((2, 2, 3), 281.0), {"units": "K"})
    sea["heat"] = ("time", [0.0, 0.1], {"units": "K d-1"})
    sea.to_netcdf(root / "sea.nc")
    for name, study in [("ocean", OCEAN), ("station", STATION)]:
        run("fit", study, root / name)
        assert objections(root / name / "estimate.nc") == []
    with xarray.open_dataset(root / "ocean/estimate.nc") as found:
        assert found["T"].units == found[found["T"].ancillary_variables].units == "K"
        assert (found.T_sd == 7).all()
    with xarray.open_dataset(root / "station/estimate.nc") as found:
        units = {name: own.attrs.get("units") for name, own in found.items()}
        assert units["T_sd"] == units["fitted_sst"] == units["model_error_in_T"] == "K"
        assert (units["Q"], units["S"], units["date"]) == ("K d-1", "1e-3", None)
        assert found["date"].original_units == "per haul"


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
        assert objections(folder / "estimate.nc") == []


def check_fields(root: Path) -> None:
    run("fit", GRID, root / "grid")
    with xarray.open_dataset(root / "grid/estimate.nc") as found:
        assert found.h.dims == ("time", "j", "i")
        assert found.h.sel(time=0, i=20, j=10) == 1020
        assert found.h_sd.sel(time=0, i=3, j=4) < 0.2
    assert not (root / "grid/estimate.csv").exists()
    # The checker wants a date for any dimension that is named `time`. The conventions do not.
    assert all("Coordinate variable 'time'" in own for own in objections(root / "grid/estimate.nc"))


def check_draws(root: Path) -> None:
    summary = run("sample", DATED.format(unit="day", calendar="standard"), root / "draws")
    draws, ours = arviz.from_netcdf(root / "draws/draws.nc"), summary["parameters"]["k"]
    assert draws.posterior.k.shape == (4, 1000) and draws.sample_stats.diverging.dtype == bool
    assert np.isclose(draws.posterior.k.mean(), ours["value"])
    assert np.isclose(arviz.ess(draws).k, ours["ess"], rtol=0.05)
    assert np.isclose(arviz.rhat(draws).k, ours["r_hat"], atol=1e-3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for check in (check_dates, check_units, check_fields, check_draws):
            check(Path(scratch))
    print("xarray, ArviZ and the CF checker take the results.")
