"""Sample files of every kind that the readers take, and damage to do to them."""

import json
import tarfile
import zipfile

import h5py
import numpy as np
from scipy import io

from hil import readers
from hil.errors import InputError

READERS = {
    "channels": lambda path: readers.read_channels(path, mean_gain_db=-60),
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


def save_mat73(path, **arrays):
    """As MATLAB's -v7.3 writes: a 512-byte header, reversed axes, and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.ascontiguousarray(np.atleast_2d(array).T)
            if np.iscomplexobj(stored):
                stored = stored.astype(complex).view([("real", "f8"), ("imag", "f8")])
            file.create_dataset(name, data=stored, compression="gzip").attrs["MATLAB_class"] = np.bytes_(
                "double"
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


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
    metadata = {"core:datatype": "ci16_le", "core:num_channels": 3, "core:sample_rate": 1e6}
    texts = {
        "j.sigmf-meta": json.dumps({"global": metadata, "captures": [{"core:header_bytes": 0}]}),
        "k.sigmf-collection": json.dumps({"collection": {"core:streams": [{"name": "j"}, {"name": "j"}]}}),
        "l.csv": 'Run 3\n\n;device 1;device 2;device 3\n0;1,5+2i;"3";-4,25\n1;5;6;7e-3\n',
        "m.csv": "time,real,imag,note\n0,1,-2,a\n1,3.5,4,\n2,5,6,b\n",
        "n.csv": "radio,port,direction,gain_db,level_dbfs,power_dbm\n"
        "d1,0,tx,-10,-12.5,3\nd1,0,rx,40,-20,-45\nd2,1,rx,0,-20,-5\n",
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
        "channels": "a.npy b.npz d.mat e.mat f.mat g.mat h.txt l.csv",
        "values": "a.npy c.npz l.csv p.csv",
        "capture": "b.npz d.mat i.bin j.sigmf-meta k.sigmf-collection m.csv q.sigmf r.sigmf.zip",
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
