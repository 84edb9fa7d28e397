"""Files that grow by a round at a time, and can be cut back to the last whole one."""

import io
import os
from pathlib import Path

import numpy as np

from hil.host.files import write_whole
from hil.records.layout import damaged


class Journal:
    """Nothing is buffered, so what `append` has returned from survives the process."""

    def __init__(self, path: Path, mode: str) -> None:
        self.file = io.FileIO(path, mode)
        self.size = self.file.seek(0, os.SEEK_END)

    def append(self, content: bytes) -> None:
        self._write(self.size, content)
        self.size += len(content)

    def cut(self, size: int) -> None:
        self.size = self.file.truncate(size)

    def _write(self, position: int, content: bytes) -> None:
        self.file.seek(position)
        while content:  # a disk that is filling takes a part, and refuses the rest
            content = content[self.file.write(content) :]


class ArrayJournal(Journal):
    """A `.npy` file that NumPy can open at any moment. Its header leaves room for the length to grow."""

    def __init__(self, path: Path, dtype: np.dtype, rows: int) -> None:
        self._descr, self._row_bytes = np.lib.format.dtype_to_descr(dtype), dtype.itemsize
        self._header_bytes = len(self._header(0))
        if not rows:
            write_whole(path, self._header(0))
        super().__init__(path, "r+")
        self.file.seek(8)  # past the magic word and the version, to the header's length
        if 10 + int.from_bytes(self.file.read(2), "little") != self._header_bytes:
            self.file.close()
            raise damaged(path, "another program has rewritten its header")
        self.cut(self._header_bytes + rows * self._row_bytes)

    def append(self, content: bytes) -> None:
        super().append(content)
        self._declare(self.size)

    def cut(self, size: int) -> None:
        self._declare(size)
        super().cut(size)

    def _declare(self, size: int) -> None:
        self._write(0, self._header((size - self._header_bytes) // self._row_bytes))

    def _header(self, rows: int) -> bytes:
        buffer = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            buffer, {"descr": self._descr, "fortran_order": False, "shape": (rows,)}
        )
        return buffer.getvalue()
