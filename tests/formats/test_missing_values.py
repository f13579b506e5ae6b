"""Gaps, packing and the vertical's direction, as the NetCDF and CF conventions define them."""

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file

import lrnn_fenics as lrnn
from lrnn_fenics.formats.grids import Hints, read_grid

pytestmark = pytest.mark.filterwarnings("error")

PACKED = {"scale_factor": np.float64(0.5), "add_offset": np.float64(3000)}
UNSIGNED = {"_Unsigned": "true"}
NAN = np.nan


def classic(path, values, attributes, z, z_attributes):
    with netcdf_file(path, "w") as file:
        for name, nodes in (("x", [0.0, 10.0]), ("z", z)):
            file.createDimension(name, len(nodes))
            file.createVariable(name, "d", (name,))[:] = nodes
        file.createVariable("vp", values.dtype, ("x", "z"))[:] = values
        file.variables["vp"]._attributes.update(attributes)
        file.variables["z"]._attributes.update(z_attributes)


def netcdf_4(path, values, attributes, z, z_attributes):
    with h5py.File(path, "w") as file:
        file.update({"x": [0.0, 10.0], "z": z, "vp": values})
        for axis, name in zip(file["vp"].dims, "xz", strict=True):
            file[name].make_scale()
            axis.attach_scale(file[name])
        file["vp"].attrs.update(attributes)
        file["z"].attrs.update(z_attributes)


@pytest.mark.parametrize("write", [classic, netcdf_4])
@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "meant"),
    [
        ("i2", [-32767, 2], PACKED, [NAN, 3001]),
        ("i4", [-2147483647, 2], {}, [NAN, 2]),
        ("f4", [9.969209968386869e36, 2], PACKED, [NAN, 3001]),
        ("i1", [-127, 2], PACKED, [2936.5, 3001]),
        ("i2", [-32767, 2], {"_FillValue": np.int16(2)}, [-32767, NAN]),
        ("i2", [1, 2, 3], {"missing_value": np.int16([1, 3])} | PACKED, [NAN, 3001, NAN]),
        ("i2", [0, -1], {"missing_value": np.float64(1e20)}, [0, -1]),
        ("i2", [1998, 2], {"missing_value": np.float64(3999)} | PACKED, [NAN, 3001]),
        ("f4", [9999.9, 2], {"missing_value": np.float64(9999.9)}, [NAN, 2]),
        ("f4", [9999, 2], {"missing_value": "9999"}, [NAN, 2]),
        ("f4", [9999, 2], {"NODATA_value": np.float32(9999)}, [NAN, 2]),
        ("i2", [-5, -4, 4, 5], {"valid_range": np.int16([-4, 4])} | PACKED, [NAN, 2998, 3002, NAN]),
        ("i2", [-5, -4, 5], {"valid_range": np.float64([2998, 3002])} | PACKED, [NAN, 2998, NAN]),
        ("f4", [1, 2], {"valid_min": np.float32(2)}, [NAN, 2]),
        ("f4", [0.1, 2], {"valid_max": np.float64(0.1)}, [np.float32(0.1), NAN]),
        ("i1", [-1, -2], {"_FillValue": np.int8(-1)} | UNSIGNED, [NAN, 254]),
        ("i1", [-1, -6, 3], {"valid_range": np.int8([0, -6])} | UNSIGNED, [NAN, 250, 3]),
        ("i1", [-1, -6, 3], {"valid_range": np.int16([0, 250])} | UNSIGNED, [NAN, 250, 3]),
        ("i2", [-32767, -2], UNSIGNED | PACKED, [NAN, 35767]),
    ],
)
def test_marked_values_are_nan(tmp_path, write, kind, stored, attributes, meant):
    z = np.arange(len(stored), dtype=float)
    write(tmp_path / "a.nc", np.array([stored] * 2, dtype=kind), attributes, z, {})
    np.testing.assert_array_equal(read_grid(tmp_path / "a.nc", Hints(2)).values, [meant] * 2)


def test_only_netcdf_has_default_fills_and_no_format_has_absurd_speeds(tmp_path):
    values = np.uint16([[65535, 2]] * 2)
    netcdf_4(tmp_path / "a.nc", values, {}, [0.0, 1.0], {})
    np.savez(tmp_path / "a.npz", values)
    np.save(tmp_path / "a.npy", np.float32([[1.70141e38, 2]] * 2))
    for name, first in (("a.nc", NAN), ("a.npz", 65535), ("a.npy", NAN)):
        grid = read_grid(tmp_path / name, Hints(2, spacing=np.ones(2)))
        np.testing.assert_array_equal(grid.values[0], [first, 2])


CASE = """
mesh = {{ box = [[0, {low}], [10, {high}]], vertical = "{vertical}", cells = 1 }}
material = {{ speed = {{ file = "a.nc" }} }}
time = {{ end = 1.0 }}
"""


@pytest.mark.parametrize("write", [classic, netcdf_4])
@pytest.mark.parametrize(("positive", "bottom"), [("up", -10.0), ("Down", 10.0)])
@pytest.mark.parametrize(("vertical", "down"), [("height", -1), ("depth", 1)])
def test_the_slow_rock_stays_on_top(case_file, tmp_path, write, positive, bottom, vertical, down):
    write(tmp_path / "a.nc", np.float32([[1, 3]] * 2), {}, [0.0, bottom], {"positive": positive})
    low, high = sorted([0, 10 * down])
    case = lrnn.load_case(case_file(CASE.format(low=low, high=high, vertical=vertical)))
    rock = case.problem.coefficients(np.array([[[5.0, 2.0 * down]]]), np.array([0]))
    assert rock.speed == pytest.approx(1.4)


def test_heights_under_a_case_that_does_not_say_are_a_warning(tmp_path):
    classic(tmp_path / "a.nc", np.float32([[1, 3]] * 2), {}, [0.0, 10.0], {"positive": "up"})
    with pytest.warns(lrnn.AccuracyWarning, match="mesh.vertical"):
        assert read_grid(tmp_path / "a.nc", Hints(2)).values[0].tolist() == [1, 3]
