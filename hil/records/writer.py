"""Holds a run folder for one process, and adds each round to it whole or not at all."""

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hil.errors import InputError
from hil.host.files import remove_drafts, write_whole
from hil.host.locks import Release, lock_open_file
from hil.readers.files import checked_size
from hil.records.designs import design_row
from hil.records.iq import iq_paths
from hil.records.journal import ArrayJournal, Journal
from hil.records.layout import (
    ANSWERS,
    CALIBRATIONS,
    CONFIG,
    DESIGNS,
    DEVICES,
    IQ,
    MANIFEST,
    MATCHED_FILTER,
    ROUNDS,
    inside,
)
from hil.records.older_folders import remove_unfinished_files
from hil.records.stored import Extent
from hil.records.tables import (
    DEVICE_COLUMNS,
    NEW_ROUND_COLUMNS,
    Entry,
    csv_lines,
    device_lines,
    round_line,
)


def check_free(folder: Path) -> None:
    """A new run needs a folder that is absent or empty."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(
                f"{nearest} is not a folder, so no run can be stored there. Choose another name."
            )
        if (folder / MANIFEST).exists():
            raise InputError(
                f"{folder} already holds a run, which is never overwritten. Choose another folder, or "
                "continue it with --resume."
            )
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Choose a new folder for the run.")
    except OSError as error:
        raise _unusable(folder, error) from None


class FolderWriter:
    """The lock is on `rounds.csv`, and the system frees it however the process ends."""

    def __init__(self, folder: Path, resume: bool) -> None:
        self.folder = folder
        self.columns: Sequence[str] = NEW_ROUND_COLUMNS  # of rounds.csv
        self._journals: dict[str, Journal] = {}
        self._unlock: Release | None = None
        self._designs = 0
        self._made_folders: list[Path] = []
        if resume:
            checked_size(inside(folder, ROUNDS))
        else:
            check_free(folder)
            self._made_folders = [path for path in (folder, *folder.parents) if not path.exists()]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._journals[ROUNDS] = Journal(folder / ROUNDS, "r+" if resume else "x")
            self._unlock = lock_open_file(self._journals[ROUNDS].file)
        except (FileExistsError, BlockingIOError):
            self.close()
            raise InputError(
                f"Another process is writing to {folder}. Wait for it to end, or choose another folder."
            ) from None
        except OSError as error:
            if self._journals and not resume:
                self.discard()
            self.close()
            self._remove_made_folders()
            raise _unusable(folder, error) from None

    def begin(self) -> None:
        self._journals[DEVICES] = Journal(self.folder / DEVICES, "x")
        self._journals[DEVICES].append(csv_lines([DEVICE_COLUMNS]))
        self._journals[ROUNDS].append(csv_lines([self.columns]))

    def resume(self, extent: Extent, next_index: int) -> None:
        """Open the journals, and drop what a killed run left unfinished."""
        self.columns, self._designs = extent.round_columns, extent.designs
        self._journals[DEVICES] = Journal(inside(self.folder, DEVICES), "r+")
        self._journals[ROUNDS].cut(extent.rounds_bytes)
        self._journals[DEVICES].cut(extent.devices_bytes)
        self._remove_iq(next_index)
        for name in (".", ANSWERS, CALIBRATIONS, IQ):
            remove_drafts(self.folder / name)
        remove_unfinished_files(self.folder, next_index)

    def add(self, entry: Entry, iq_contents: Sequence[bytes | memoryview]) -> None:
        result = entry.result
        lines = {DEVICES: device_lines(result), ROUNDS: round_line(entry, self.columns)}
        if result.signals is not None:
            row = design_row(result, result.signals)
            if DESIGNS not in self._journals:
                self._journals[DESIGNS] = ArrayJournal(inside(self.folder, DESIGNS), row.dtype, self._designs)
            lines = {DESIGNS: row.tobytes()} | lines
        sizes = {name: self._journals[name].size for name in lines}
        try:
            if iq_contents:
                inside(self.folder, IQ).mkdir(exist_ok=True)
                for path, content in zip(iq_paths(self.folder, result.index), iq_contents, strict=True):
                    write_whole(path, content)
            for name, content in lines.items():  # rounds.csv comes last: its row makes the round count
                self._journals[name].append(content)
        except BaseException:
            with suppress(OSError):
                for name, size in reversed(sizes.items()):
                    self._journals[name].cut(size)
                self._remove_iq(result.index)
            raise

    def sync(self) -> None:
        for journal in self._journals.values():
            os.fsync(journal.file)

    def close(self) -> None:
        unlock, self._unlock = self._unlock, None
        if unlock:
            unlock()
        while self._journals:
            self._journals.popitem()[1].file.close()

    def discard(self) -> None:
        """Take away a new run that holds no round, and nothing that others have put beside it."""
        for name in (CALIBRATIONS, IQ):
            shutil.rmtree(self.folder / name, ignore_errors=True)
        self._remove(MANIFEST)  # first, so that nothing can resume the run once it is unlocked
        self.close()  # Windows cannot remove a file that is open
        self._remove(CONFIG, MATCHED_FILTER, DESIGNS, DEVICES, ROUNDS)
        self._remove_made_folders()

    def _remove(self, *names: str) -> None:
        for name in names:
            with suppress(OSError):
                (self.folder / name).unlink()

    def _remove_made_folders(self) -> None:
        for path in self._made_folders:
            with suppress(OSError):
                path.rmdir()

    def _remove_iq(self, index: int) -> None:
        for path in reversed(iq_paths(self.folder, index)):
            path.unlink(missing_ok=True)


def _unusable(folder: Path, error: OSError) -> InputError:
    return InputError(f"No run can be stored in {folder}: {error.strerror}. Choose another folder.")
