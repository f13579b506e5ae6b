"""Each grid format, written as its specification says."""

import gzip
import struct
import tracemalloc

import h5py
import numpy as np
import pytest
import segyio
from damage import corrupted, cut, refusals
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import netcdf_file, savemat
from scipy.ndimage import gaussian_filter

from lrnn_fenics import AccuracyWarning, InputError
from lrnn_fenics.formats.grids import Hints, read_grid

pytestmark = pytest.mark.filterwarnings("error")

X, Z = 100 + 12.5 * np.arange(7), -20 + 5.0 * np.arange(4)
SPEEDS = (1500 + 2 * X[:, None] + 7 * Z).astype(np.float32)
CUBE = np.arange(1500, 1560, dtype=np.float32).reshape(3, 4, 5)
PLACED = {"spacing": np.ones(2), "origin": np.zeros(2)}
FIELD = segyio.TraceField


def read(path, dim=2, **hints):
    return read_grid(path, Hints(dim, **hints))


def matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def hdf5(path, attributes=(), **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        file.attrs.update(attributes)


def netcdf_4(path):
    with h5py.File(path, "w") as file:
        file.update({"depth": Z, "easting": X, "vp": SPEEDS.T})
        for axis, name in zip(file["vp"].dims, ("depth", "easting"), strict=True):
            file[name].make_scale()
            axis.attach_scale(file[name])


def netcdf(path, z=Z, values=SPEEDS, kind="f", **attributes):
    with netcdf_file(path, "w") as file:
        for name, nodes in (("time", [0]), ("z", z), ("x", X)):
            file.createDimension(name, len(nodes))
            file.createVariable(name, "f", (name,))[:] = nodes
        variable = file.createVariable("vp", kind, ("time", "z", "x"))
        variable[:] = values.T
        for name, value in attributes.items():
            setattr(variable, name, value)


def su(path, order, values=SPEEDS):
    with path.open("wb") as file:
        for trace in values:
            header = bytearray(240)
            struct.pack_into(order + "H", header, 114, len(trace))
            struct.pack_into(order + "4f", header, 180, 5.0, -20.0, 12.5, 100.0)
            file.write(header + trace.astype(order + "f4").tobytes())


def rsf(path, form="native", values=SPEEDS, apart=False):
    header = (
        f"sfspike\tmodels:\n\tn1=1 d1=0.004\nsfput\n\tn1={values.shape[1]} d1=5 o1=-20\n"
        f'\tn2={len(values)} d2=12.5 o2=100 n3=1 title="a n1=2"\n\tdata_format="{form}_float"\n'
    )
    data = values.astype(">f4" if form == "xdr" else "<f4").tobytes()
    data = " ".join(map(str, values.ravel())).encode() if form == "ascii" else data
    if apart:
        path.write_text(header + 'in="/scratch/elsewhere/vp.rsf@"\n')
        path.with_name("vp.rsf@").write_bytes(data)
    else:
        path.write_bytes(header.encode() + b'in="stdin"\n\n\x0c\x0c\x04' + data)


def rsf_with_depth_slowest(path):
    header = b'n1=7 d1=12.5 o1=100 n2=4 d2=5 o2=-20 label2="Depth (m)" in=stdin\x0c\x0c\x04'
    path.write_bytes(header + SPEEDS.T.tobytes())


def segy(path, traces, headers, order=None):
    spec = segyio.spec()
    spec.format, spec.tracecount, spec.samples = 5, len(traces), 5 * np.arange(traces.shape[1])
    with segyio.create(path, spec) as file:
        for place, index in enumerate(range(len(traces)) if order is None else order):
            file.trace[place] = traces[index]
            file.header[place] = {key: round(values[index]) for key, values in headers.items()}


MESHGRID = dict(zip("XZ", np.meshgrid(X, Z), strict=True))
DESCRIBED = {
    "vectors.mat": lambda path: savemat(path, {"vp": SPEEDS.T, "x": X, "z": Z, "title": "a"}),
    "meshgrid.mat": lambda path: savemat(path, {"vp": SPEEDS.T, **MESHGRID}, do_compression=True),
    "struct.mat": lambda path: savemat(
        path, {"model": {"v": SPEEDS, "dx": 12.5, "dz": 5, "x0": 100, "z0": -20}}
    ),
    "v73.mat": lambda path: matlab_73(path, {"vp": SPEEDS, "x": X, "z": Z}),
    "attributes.h5": lambda path: hdf5(
        path, {"spacing": [12.5, 5], "origin": [100, -20]}, **{"model/vp": SPEEDS}
    ),
    "no suffix": lambda path: hdf5(path, vp=SPEEDS.T, x=X, depth=Z),
    "vectors.npz": lambda path: np.savez(path, vp=SPEEDS, x=X, z=Z),
    "classic.nc": netcdf,
    "upwards.grd": lambda path: netcdf(path, Z[::-1], SPEEDS[:, ::-1]),
    "packed.nc": lambda path: netcdf(
        path, Z, 2 * (SPEEDS - 1000), "h", scale_factor=0.5, add_offset=1000.0
    ),
    "four.nc": netcdf_4,
    "little.su": lambda path: su(path, "<"),
    "big.su": lambda path: su(path, ">"),
    "native.rsf": rsf,
    "xdr.rsf": lambda path: rsf(path, "xdr", apart=True),
    "ascii.rsf": lambda path: rsf(path, "ascii"),
    "labels.rsf": rsf_with_depth_slowest,
}


@pytest.mark.parametrize("name", DESCRIBED)
def test_a_file_places_its_grid_unless_the_case_does(tmp_path, name):
    DESCRIBED[name](tmp_path / name)
    grid = read(tmp_path / name)
    assert np.array_equal(grid.values, SPEEDS)
    assert [*grid.spacing, *grid.origin] == [12.5, 5, 100, -20]
    grid = read(tmp_path / name, spacing=np.array([2.0, 3.0]))
    assert [*grid.spacing, *grid.origin] == [2, 3, 100, -20]


def test_the_case_names_the_variable_and_the_order_of_axes(tmp_path):
    for path, write in ((tmp_path / "a.mat", savemat), (tmp_path / "b.mat", matlab_73)):
        write(path, {"vp": SPEEDS.T, "rho": SPEEDS.T / 2})
        assert np.array_equal(read(path, variable="rho", axes="zx", **PLACED).values, SPEEDS / 2)
        for hints, complaint in [
            ({}, r"2 arrays.*`variable`.*vp \[4, 7\]"),
            ({"variable": "vs"}, "no arrays.*'vs'"),
            ({"variable": "vp"}, "give `spacing`"),
            ({"variable": "vp", "shape": (7, 4)}, 'axes = "zx"'),
        ]:
            with pytest.raises(InputError, match=complaint):
                read(path, **hints)
    savemat(tmp_path / "a.mat", {"vp": SPEEDS.T, "dx": 12.5, "dz": 5})
    assert read(tmp_path / "a.mat", axes="zx").spacing.tolist() == [12.5, 5]
    CUBE.transpose(2, 0, 1).tofile(tmp_path / "a.bin")
    grid = read(tmp_path / "a.bin", 3, shape=CUBE.shape, axes="zxy", spacing=np.ones(3))
    assert np.array_equal(grid.values, CUBE)


def test_missing_values_and_uneven_coordinates_are_not_taken_as_they_come(tmp_path):
    netcdf(tmp_path / "a.nc", values=np.where(SPEEDS > 1800, 9999, SPEEDS), missing_value=9999.0)
    assert np.array_equal(np.isnan(read(tmp_path / "a.nc").values), SPEEDS > 1800)
    netcdf(tmp_path / "a.nc", z=[0, 1, 2, 4])
    with pytest.raises(InputError, match="not evenly spaced along z"):
        read(tmp_path / "a.nc")


def test_an_unknown_suffix_is_never_passed_over(tmp_path):
    path, hints = tmp_path / "vp.model", {"shape": (7, 4), **PLACED}
    SPEEDS.tofile(path)
    with pytest.warns(AccuracyWarning, match="unknown suffix"):
        assert np.array_equal(read(path, **hints).values, SPEEDS)
    assert np.array_equal(read(path, format="raw", **hints).values, SPEEDS)
    for content, complaint in [
        (bytes(range(200)), "give `format`"),
        (b"1.5 " * 28, "is text"),
        (gzip.compress(SPEEDS.tobytes(), mtime=0), "unpack it"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=complaint):
            read(path, **hints)


@pytest.mark.parametrize("field", ["CDP_X", "SourceX", "GroupY", "CDP", "CROSSLINE_3D"])
@pytest.mark.parametrize("order", [range(6, -1, -1), [3, 0, 6, 1, 5, 2, 4]])
def test_a_section_follows_its_trace_headers(tmp_path, field, order):
    headers = {getattr(FIELD, field): 10 * X, FIELD.SourceGroupScalar: 0 * X - 10}
    segy(tmp_path / "a.sgy", SPEEDS, headers, order)
    assert np.array_equal(read(tmp_path / "a.sgy", **PLACED).values, SPEEDS)


def test_what_trace_headers_leave_in_doubt_is_said(tmp_path):
    path = tmp_path / "a.sgy"
    segy(path, SPEEDS, {FIELD.CDP_X: 10 * X, FIELD.SourceGroupScalar: 0 * X - 10})
    with pytest.warns(AccuracyWarning, match="no unit for depth"):
        grid = read(path)
    assert [*grid.spacing, *grid.origin] == [12.5, 5, 100, 0]
    with pytest.warns(AccuracyWarning, match="first trace at 100"):
        assert read(path, spacing=np.ones(2)).origin.tolist() == [0, 0]
    for field in (FIELD.CDP_X, FIELD.CDP):
        segy(path, SPEEDS, {field: [10, 20, 30, 50, 60, 70, 80]})
        with pytest.warns(AccuracyWarning, match="not evenly spaced"):
            read(path, **PLACED)


@pytest.mark.parametrize("kind", ["lines", "coordinates", "turned"])
def test_a_cube_follows_its_trace_headers(tmp_path, kind):
    i, j = np.indices(CUBE.shape[:2]).reshape(2, -1)
    headers = {
        "lines": {FIELD.INLINE_3D: 10 + 2 * i, FIELD.CROSSLINE_3D: 5 + j},
        "coordinates": {FIELD.CDP_X: 25 * i, FIELD.CDP_Y: 50 * j},
        # Inlines that count down along y, in a survey that is a little askew.
        "turned": {FIELD.INLINE_3D: 9 - j, FIELD.CROSSLINE_3D: i}
        | {FIELD.CDP_X: 240 * i - 70 * j, FIELD.CDP_Y: 70 * i + 240 * j},
    }[kind]
    placed = {"spacing": np.ones(3), "origin": np.zeros(3)}
    for order in (np.argsort(j, kind="stable"), np.random.default_rng(0).permutation(12)):
        segy(tmp_path / "a.segy", CUBE.reshape(12, 5), headers, order)
        for shape in (None, CUBE.shape):
            assert np.array_equal(read(tmp_path / "a.segy", 3, shape=shape, **placed).values, CUBE)
    with pytest.raises(InputError, match=r"holds \[3, 4, 5\] values, and the mesh is 2-D"):
        read(tmp_path / "a.segy", **PLACED)


def models(shape, seed):
    x, *_, z = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), np.array(shape) / 10)
    return {
        "gradient": 1 + z,
        "sideways": 1 + x,
        "two layers": 1 + (z > 0.5),
        "dipping": 1 + np.floor(4 * z + x),
        "lens": 2 - np.exp(-30 * ((x - 0.4) ** 2 + (z - 0.6) ** 2)),
        "random": 2 + noise / np.ptp(noise),
    }


@pytest.mark.parametrize(
    "shape", [(21, 31), (60, 25), (40, 20), (20, 40), (500, 174), (12, 17, 23)]
)
def test_a_swapped_shape_is_noticed_and_a_right_one_is_not(tmp_path, shape):
    path, hints = tmp_path / "a.f32", {"dim": len(shape), "spacing": np.ones(len(shape))}
    for name, values in models(shape, 0).items():
        values.astype("<f4").tofile(path)
        read(path, shape=shape, **hints)
        # Such a model, in rows of half the length, is the same model.
        if not (name == "sideways" and shape == (20, 40)):
            with pytest.warns(AccuracyWarning, match="stripes"):
                read(path, shape=shape[::-1], **hints)


def test_single_precision_is_read_without_copies(tmp_path):
    values = np.ones((3000, 1000), np.float32)
    values.tofile(tmp_path / "a.f32")
    tracemalloc.start()
    grid = read(tmp_path / "a.f32", shape=values.shape, **PLACED)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert grid.values.dtype == np.float32 and peak < 1.5 * values.nbytes


@given(
    shape=st.tuples(st.integers(2, 9), st.sampled_from([2, 3, 60, 256, 257])),
    form=st.sampled_from(["<", ">", "native", "xdr", "ascii"]),
)
def test_any_grid_survives_a_round_trip(tmp_path_factory, shape, form):
    values = np.random.default_rng(shape).uniform(300, 8000, shape).astype(np.float32)
    path = tmp_path_factory.mktemp("grid") / ("a.su" if form in "<>" else "a.rsf")
    (su if form in "<>" else rsf)(path, form, values)
    assert np.array_equal(read(path).values, values)


@pytest.mark.parametrize(
    "name", ["little.su", "big.su", "native.rsf", "ascii.rsf", "classic.nc", "a.segy", "a.npy"]
)
def test_damage_is_refused_in_order(tmp_path, name):
    path = tmp_path / name
    writers = DESCRIBED | {
        "a.segy": lambda path: segy(path, SPEEDS, {FIELD.CDP_X: X}),
        "a.npy": lambda path: np.save(path, SPEEDS),
    }
    writers[name](path)
    data = path.read_bytes()

    def load(path):
        return read(path, shape=(7, 4), **PLACED)

    assert refusals(path, load, cut(data, spare=8)) == 25
    assert refusals(path, load, corrupted(data)) > 0
