"""Sample files of every kind that the readers take, and damage to do to them."""

import itertools
import json
import tarfile
import zipfile

import h5py
import numpy as np
from scipy import io
from scipy.io import wavfile

from hil import readers
from hil.errors import InputError

READERS = {
    "channels": lambda path: readers.read_channels(path, mean_gain_db=-60, carrier_hz=915e6),
    "ports": lambda path: readers.read_channels(path, variable="S1-2,3", carrier_hz=915e6),
    "values": lambda path: readers.read_values(path, devices=3),
    "capture": lambda path: readers.read_capture(path).samples,
    "power": lambda path: [each.power_dbm for each in readers.read_power_table(path)],
    "harvester": lambda path: readers.read_harvester_table(path, carrier_hz=915e6),
}

_TOKENS = [
    *(bytes([byte]) for byte in b'\0\xff\x7f"\n\r,;\t #%()-+.eij0'),
    *(
        b"nan",
        b"1e999",
        b"9" * 30,
        b"\xff\xfe",
        b"\xff\xff\xff\x7f",
        b"null",
        b"[]",
        b"sep=;\n",
        b"real,imag\n",
    ),
]


def cells(*entries):
    """A row of cells, as SciPy holds one."""
    row = np.empty((1, len(entries)), object)
    for index, entry in enumerate(entries):
        row[0, index] = entry
    return row


def structures(**fields):
    """A row of structures, from each field's entries."""
    return np.rec.fromarrays([cells(*entries) for entries in fields.values()], names=list(fields))


def column_major(array):
    """As HDF5 gets an array from MATLAB or Octave: reversed axes, and complex numbers as records."""
    stored = np.ascontiguousarray(np.atleast_2d(array).T)
    return (
        stored.astype(complex).view([("real", "f8"), ("imag", "f8")]) if np.iscomplexobj(stored) else stored
    )


def save_mat73(path, **arrays):
    """As MATLAB's -v7.3 writes: a 512-byte header, and cells as references into a hidden group."""

    def references(group, name, entries):
        hidden = group.file.require_group("#refs#")
        stored = [write(hidden, str(next(numbers)), entry).ref for entry in entries.T.flat]
        return group.create_dataset(name, data=np.reshape(stored, entries.T.shape), dtype=h5py.ref_dtype)

    def write(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for key, field in value.items():
                write(item, key, field)
        elif (value := np.asarray(value)).dtype.names:
            item, kind = group.create_group(name), "struct"
            for key in value.dtype.names:
                references(item, key, value[key])
        elif value.dtype == object:
            item, kind = references(group, name, value), "cell"
        else:
            item, kind = group.create_dataset(name, data=column_major(value), compression="gzip"), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    numbers = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            write(file, name, array)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_octave(path, **arrays):
    """As Octave's save -hdf5 writes: a marked group for each variable, with its type and its value."""

    def write(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        kind, inside = "matrix", None
        if isinstance(value, str):
            kind, value = "sq_string", np.frombuffer(value.encode(), "i1")
        elif isinstance(value, dict):
            kind, inside = "scalar struct", value
        elif (value := np.asarray(value)).dtype.names:
            kind, inside = "struct", {key: value[key] for key in value.dtype.names}
        elif value.dtype == object:
            digits = len(str(value.size))
            kind, inside = "cell", {f"_{at:0{digits}}": each for at, each in enumerate(value.T.flat)}
            group["value/dims"] = value.T.shape
        group["type"] = np.bytes_(kind)
        if inside is None:
            group["value"] = column_major(value)
        for key, each in (inside or {}).items():
            write(group.require_group("value"), key, each)

    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            write(file, name, array)


def save_netcdf(path, dimensions, attributes=None, **arrays):
    with io.netcdf_file(path, "w", version=2) as file:
        for name, length in zip(dimensions, next(iter(arrays.values())).shape, strict=True):
            file.createDimension(name, length)
        for name, array in arrays.items():
            variable = file.createVariable(name, array.dtype, dimensions)
            variable[:] = array
            for key, value in (attributes or {}).items():
                setattr(variable, key, value)


def save_netcdf4(path, dimensions, attributes=None, **arrays):
    """As the NetCDF library lays out HDF5: an empty dataset for each dimension, linked to the arrays."""
    with h5py.File(path, "w") as file:
        for name, length in zip(dimensions, next(iter(arrays.values())).shape, strict=True):
            file.create_dataset(name, (length,), "f4").make_scale("This is a netCDF dimension")
        for name, array in arrays.items():
            dataset = file.create_dataset(name, data=array)
            dataset.attrs.update(attributes or {})
            for axis, dimension in zip(dataset.dims, dimensions, strict=True):
                axis.attach_scale(file[dimension])


def write_samples(folder):
    """Write one file of each kind. Returns (the reader's name, the path) for each."""
    gains = (np.arange(24) - 5.5).reshape(8, 3) * (1 + 0.25j)
    np.save(folder / "a.npy", gains)
    np.savez(folder / "b.npz", h=gains, fs=1e6)
    np.savez_compressed(folder / "c.npz", h=gains)
    io.savemat(folder / "d.mat", {"H": gains, "note": "text", "fs": 1e6})
    io.savemat(folder / "e.mat", {"run": {"H": gains, "count": 3}}, do_compression=True)
    io.savemat(folder / "f.mat", {"run": {"H": gains}})
    save_mat73(folder / "g.mat", H=gains)
    np.savetxt(folder / "h.txt", gains, fmt="%.3f")
    gains.astype(np.complex64).tofile(folder / "i.bin")
    (8 * gains).view(float).astype("<i2").tofile(folder / "j.sigmf-data")
    wavfile.write(folder / "s.wav", 48_000, (8 * gains).view(float).astype("<i2"))
    parts = {"h_real": gains.real, "h_imag": gains.imag}
    save_netcdf(folder / "t.nc", ("antenna", "device"), {"scale_factor": 0.5}, **parts)
    save_netcdf4(folder / "u.nc", ("antenna", "device"), {"_FillValue": -99.0}, **parts)
    np.savez(folder / "v.npz", **parts)
    users = cells({"user": structures(channel=gains.T[:2])})
    io.savemat(folder / "cells.mat", {"site": users})
    save_mat73(folder / "cells73.mat", site=users)
    save_octave(folder / "octave.h5", site=users)
    np.save(folder / "packed.npy", np.arange(-24, 24, dtype="<i2").view("<i4"))
    segments = [{"core:sample_start": start, "core:header_bytes": 6} for start in (0, 3)]
    metadata = {"core:datatype": "ci16_le", "core:num_channels": 3, "core:sample_rate": 1e6}
    texts = {
        "j.sigmf-meta": json.dumps({"global": metadata, "captures": [{"core:header_bytes": 0}]}),
        "k.sigmf-collection": json.dumps({"collection": {"core:streams": [{"name": "j"}, {"name": "j"}]}}),
        "l.csv": 'Run 3\n\n;device 1;device 2;device 3\n0;1,5+2i;"3";-4,25\n1;5;6;7e-3\n',
        "m.csv": "time,real,imag,note\n0,1,-2,a\n1,3.5,4,\n2,5,6,b\n",
        "n.csv": "radio,port,direction,gain_db,level_dbfs,power_dbm\n"
        "d1,0,tx,-10,-12.5,3\nd1,0,rx,40,-20,-45\nd2,1,rx,0,-20,-5\n",
        "w.s2p": "! a link\n# MHz S DB R 50\n910 -18 35 -60 -20 -61 -20 -17 12\n"
        "920 -18 35 -60 -40 -61 -40 -17 12\n",
        "x.ts": "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 3\n[Number of Frequencies] 1\n"
        "[Reference] 50 50 50\n[Matrix Format] Lower\n[Network Data]\n"
        "0.915 1 2\n3 4 5 6\n7 8 9 1 2 3\n[End]\n",
        "y.csv": "site,a,b,c,Sum\nleft,1.5,2,3,6.5\nright,4,-5,6,5\nTotal,5.5,-3,9,11.5\n",
        "z.sigmf-meta": json.dumps(
            {"global": metadata | {"core:dataset": "j.sigmf-data"}, "captures": segments}
        ),
        "o.csv": "frequency_mhz,level_dbm,efficiency\n915,-5,14.5\n915,0,38\n2450,0,5\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    (folder / "p.csv").write_text(texts["l.csv"], "utf-16")
    with (
        tarfile.open(folder / "q.sigmf", "w", format=tarfile.USTAR_FORMAT) as tar,
        zipfile.ZipFile(folder / "r.sigmf.zip", "w", zipfile.ZIP_DEFLATED) as zipped,
    ):
        for name in ("j.sigmf-meta", "j.sigmf-data"):
            tar.add(folder / name, f"j/{name}")
            zipped.write(folder / name, f"j/{name}")
    names = {
        "channels": "a.npy b.npz d.mat e.mat f.mat g.mat h.txt l.csv t.nc u.nc v.npz w.s2p y.csv "
        "cells.mat cells73.mat octave.h5",
        "ports": "x.ts",
        "values": "a.npy c.npz l.csv p.csv y.csv",
        "capture": "b.npz d.mat i.bin j.sigmf-meta k.sigmf-collection m.csv q.sigmf r.sigmf.zip "
        "s.wav z.sigmf-meta packed.npy",
        "power": "n.csv",
        "harvester": "o.csv",
    }
    return [(reader, folder / name) for reader, files in names.items() for name in files.split()]


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 5)):
        at, token = rng.integers(len(content) + 1), _TOKENS[rng.integers(len(_TOKENS))]
        match rng.integers(8):
            case 0:
                del content[at:]
            case 1:
                del content[at : at + rng.integers(1, 12)]
            case 2:
                content[at:at] = token
            case 3:
                content[at:at] = content[rng.integers(len(content) + 1) :][:40]
            case 4 | 5:
                content[at : at + len(token)] = token
            case _:
                content[at : at + 1] = rng.bytes(1)
    return bytes(content)


def is_read(reader, path):
    """Whether the file is read. Raises on anything but finite numbers or a printable InputError."""
    try:
        result = READERS[reader](path)
    except InputError as error:
        assert str(error).isprintable(), error
        return False
    assert np.size(result) and np.isfinite(result).all()
    return True
