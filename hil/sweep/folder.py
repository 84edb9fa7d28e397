"""A sweep's folder. Each draw is appended to a journal as it finishes, and the tables are made from that."""

import csv
import io
import json
import os
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from pydantic import TypeAdapter, ValidationError

from hil.errors import InputError
from hil.host.files import remove_drafts, write_whole
from hil.host.locks import lock_open_file
from hil.records.tables import as_text
from hil.sweep.identity import FORMAT, difference, identity_of, with_edited_schemes, with_release
from hil.sweep.jobs import Outcome, Place
from hil.sweep.keys import value_text
from hil.sweep.plan import SweepPlan

MANIFEST = "sweep.json"
JOURNAL = "journal.jsonl"
RESULTS = "results.csv"
DRAWS = "draws.csv"
PLOTS = {suffix: f"plot.{suffix}" for suffix in ("png", "pdf", "svg")}

_SYNC_EVERY_S = 2.0


class Folder:
    """Open and locked. `done` holds the draws that need not run again; a failed one does."""

    def __init__(self, path: Path, plan: SweepPlan) -> None:
        self.path = path
        self._held = ExitStack()
        stored = self._stored_identity()
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._journal = self._held.enter_context((path / JOURNAL).open("a+b"))
        except OSError as error:
            raise InputError(f"Cannot write in {path}: {error.strerror}. Choose another --out.") from None
        try:
            self._lock()
            tried = self._read_journal()
            self.done = {place: outcome for place, outcome in tried.items() if outcome.mse is not None}
            wanted, with_results = identity_of(plan), {place[1] for place in self.done}
            if stored and (cause := difference(stored, wanted, plan.config, with_results)):
                raise InputError(
                    f"{path} holds a different sweep: {cause}. Choose another --out, or delete the folder."
                )
            self._refuse_fewer_draws(plan, tried)
            self._identity, self._release = stored or {}, wanted["release"]
            identity = with_edited_schemes(stored, wanted, with_results) if stored else wanted
            self._save_identity(identity | {"draws": wanted["draws"]})
            remove_drafts(path)
        except BaseException as error:
            self._held.close()
            if isinstance(error, OSError) and not stored:  # a new sweep that could not begin
                (path / JOURNAL).unlink(missing_ok=True)
            raise
        self._synced_s = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def append(self, outcomes: list[Outcome]) -> None:
        if outcomes:
            self._save_identity(with_release(self._identity, self._release))
        self._journal.write("".join(json.dumps(asdict(each)) + "\n" for each in outcomes).encode())
        self._journal.flush()
        if time.monotonic() > self._synced_s + _SYNC_EVERY_S:
            os.fsync(self._journal.fileno())
            self._synced_s = time.monotonic()

    def write(self, name: str, content: bytes) -> None:
        write_whole(self.path / name, content)

    def write_table(self, name: str, records: Iterable[dict[str, Any]]) -> None:
        text = io.StringIO()
        writer = csv.writer(text)
        for index, record in enumerate(records):
            if not index:
                writer.writerow(record)
            writer.writerow(map(_cell, record.values()))
        self.write(name, text.getvalue().encode(errors="backslashreplace"))

    def _save_identity(self, identity: dict[str, Any]) -> None:
        """Only a change is written, so a finished sweep stays as its own release left it."""
        if identity != self._identity:
            self.write(MANIFEST, json.dumps(identity, indent=1).encode() + b"\n")
            self._identity = identity

    def _stored_identity(self) -> dict[str, Any] | None:
        manifest = self.path / MANIFEST
        if not manifest.is_file():
            refuse_to_overwrite(
                (self.path / name for name in (JOURNAL, RESULTS, DRAWS, *PLOTS.values())), MANIFEST
            )
            return None
        try:
            stored = json.loads(manifest.read_bytes())
        except (ValueError, RecursionError):
            stored = None
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise InputError(f"{manifest} is damaged, or does not describe a sweep. Choose another --out.")
        return stored

    def _refuse_fewer_draws(self, plan: SweepPlan, tried: Iterable[Place]) -> None:
        """Only draws that have run count, so that a number given in error can be taken back."""
        asked = {index: point.draws for index, point in enumerate(plan.points)}
        left_out = [draw for index, _, draw in tried if index in asked and draw >= asked[index]]
        if left_out:
            held = max(left_out) + 1
            raise InputError(
                f"{self.path} already holds up to {held} draws a point, and {max(asked.values())} would "
                f"drop some from its tables. Nothing was changed. Give --draws {held} or more, or choose "
                "another --out."
            )

    def _lock(self) -> None:
        try:
            self._lock_like_first_release("F_TEST")
            self._held.callback(lock_open_file(self._journal))
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"Another sweep is running in {self.path}. Wait for it, or choose another --out."
            ) from None
        with suppress(OSError):  # on macOS and NFS the two kinds of lock are one, and we hold it
            self._lock_like_first_release("F_TLOCK")

    def _lock_like_first_release(self, command: str) -> None:
        """Release 0.1.0 takes another kind of lock, which on Linux does not see ours."""
        if hasattr(os, "lockf"):
            os.lockf(self._journal.fileno(), getattr(os, command), 0)

    def _read_journal(self) -> dict[Place, Outcome]:
        """Each draw's result, or else its failure."""
        tried: dict[Place, Outcome] = {}
        line, reader = b"\n", TypeAdapter(Outcome)
        self._journal.seek(0)
        for line in self._journal:
            try:
                outcome = reader.validate_json(line)
            except ValidationError:  # cut short by a kill: its draw runs again
                continue
            if outcome.mse is not None or outcome.place not in tried:
                tried[outcome.place] = outcome
        if not line.endswith(b"\n"):
            self._journal.write(b"\n")
        return tried


def refuse_to_overwrite(files: Iterable[Path], absent_manifest: str) -> None:
    """Without a sweep's manifest, files with these names are the user's own."""
    for file in files:
        if file.is_file() and file.stat().st_size:
            raise InputError(f"{file} exists, but {absent_manifest} does not. Choose another --out.")


def _cell(value: Any) -> Any:
    if value is None or (isinstance(value, int | float) and not isinstance(value, bool)):
        return value
    return as_text(value_text(value))
