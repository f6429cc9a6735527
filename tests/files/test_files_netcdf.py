"""NetCDF files are read as the netCDF4 library reads them."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import parsolve as ps
from parsolve.data import File, as_rows


def written(path, stored, fill_value=None, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("i", len(stored))
        file.createDimension("j", stored.shape[1])
        variable = file.createVariable("X", stored.dtype, ("i", "j"), fill_value=fill_value)
        variable[:] = stored
        variable.setncatts(attributes)
    return str(path)


def read(file):
    rows = as_rows(file, "X").as_floats()
    return rows.read(0, len(rows))


@pytest.mark.parametrize(
    "attributes",
    [
        {"scale_factor": 0.01, "add_offset": 100.0},
        {"scale_factor": np.float32(0.1)},
        {"add_offset": 1e9},
        {"_Unsigned": "true", "scale_factor": 0.5},
        {},
    ],
)
def test_packed_numbers_are_unpacked(tmp_path, attributes):
    path = written(tmp_path / "x.nc", np.array([[-10000, 3], [77, 30000]], np.int16), -5, **attributes)
    with netCDF4.Dataset(path) as file:
        assert np.array_equal(read(path), file["X"][:])


@pytest.mark.parametrize(
    ("dtype", "gap", "attributes"),
    [
        ("f8", -9999, {"fill_value": -9999}),
        ("i2", -1, {"fill_value": -1, "scale_factor": 0.5}),
        ("f4", 1e20, {"missing_value": np.array([-1, 1e20])}),
        ("f4", netCDF4.default_fillvals["f4"], {}),
    ],
)
def test_a_fill_value_is_a_missing_value(tmp_path, dtype, gap, attributes):
    path = written(tmp_path / "x.nc", np.array([[0, 0], [0, 2], [0, gap]], dtype), **attributes)
    with pytest.raises(ps.InputError, match="x.nc:X has a missing value in row 2, column 1"):
        ps.Hull(f"{path}:X")
    assert not read(File(path, ("0",))).any()


def test_coordinates_name_the_rows(tmp_path):
    A = xr.DataArray(np.eye(2), {"organ": ["cord", "tumour"], "beam": ["u", "v"]}, name="A")
    A.to_netcdf(tmp_path / "A.nc")
    xr.DataArray([60.0, 5.0], {"organ": ["tumour", "cord"]}, name="b").to_netcdf(tmp_path / "b.nc")
    rows = ps.Linear(tmp_path / "A.nc", tmp_path / "b.nc", tmp_path / "b.nc")
    assert ps.feasible_point(rows).x == pytest.approx([5, 60])
