"""A session's place in a BIDS data set, and the tables of its derivatives."""

import json
import re
import shutil
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import mibci
from mibci.core.errors import MibciError
from mibci.core.storage import atomic, replace_file, write_text, write_through
from mibci.data.sources.session import DERIVATIVES, MANIFEST, NEXT_MANIFEST, has_manifest
from mibci.session.appending import GrowingTable

TRIAL_COLUMNS = ("run", "trial", "phase", "feedback", "target", "outcome", "seconds")
_DESCRIPTION = "dataset_description.json"
_RETRY_SECONDS = 0.5
_QUIET_FAILURES = 6
_SPARE_BYTES = 50e6  # for the decoders, the tables and the report
_README = """\
Motor-imagery sessions, recorded with mibci. Each run is one block, unfiltered, with every channel of its source.
Dropped samples are NaN, and are marked BAD_dropped. derivatives/mibci has each session's plan, trials, decisions,
decoders and report. Sessions of the virtual participant are simulated, and their files say so.
"""
_EVENTS = {
    "trial_type": {"Description": "A cue, step, command or outcome, or BAD_ with the reason. See mibci's manual."},
    "sample": {"Description": "The first sample after the event, counted from 0."},
}


class SessionFolder:
    """Claims the participant's next session, or with `resume` the latest. Nothing that exists is replaced."""

    def __init__(self, root: Path, participant: str, resume: bool) -> None:
        self.root, self.subject = root, f"sub-{participant}"
        self._tables: list[GrowingTable] = []
        self._manifest = ""  # while it waits to be written
        self._next_try = 0.0
        self._failures = 0
        self._check_root()
        taken = [path.name for base in (root, root / DERIVATIVES) for path in (base / self.subject).glob("ses-*")]
        self.number = max((int(name[4:]) for name in taken if re.fullmatch("ses-[0-9]+", name)), default=0)
        if resume and not has_manifest(self.derived):
            raise MibciError(f"{root} has no session of {self.subject} to resume. Check session.participant.")
        self._new = not resume
        try:
            while self._new:
                self.number += 1
                with suppress(FileExistsError):  # another session has just taken this number
                    self.derived.mkdir(parents=True)
                    break
            self.eeg.mkdir(parents=True, exist_ok=True)
            with atomic(self.eeg / ".probe") as probe:
                probe.write_bytes(b"0")
            (self.eeg / ".probe").unlink()
            self._lock = FileLock(self.derived / ".lock", blocking=False)
            self._lock.acquire()
        except Timeout:
            raise MibciError(f"{self.derived} is in use by a session that is still running.") from None
        except OSError as error:
            raise MibciError(f"{root} cannot be written ({error.strerror}). Choose another output_dir.") from error

    def _check_root(self) -> None:
        if self.root.exists() and not self.root.is_dir():
            raise MibciError(f"output_dir={self.root} is a file. Name a folder.")
        names = [path.name for path in self.root.iterdir() if path.name[0] != "."] if self.root.exists() else []
        if _DESCRIPTION not in names and [name for name in names if not re.match("sub-|derivatives$", name)]:
            raise MibciError(f"{self.root} holds other files, and is no BIDS data set. Choose another output_dir.")
        if twins := [name for name in names if name.casefold() == self.subject.casefold() and name != self.subject]:
            raise MibciError(f"{self.root} has {twins[0]}, and BIDS labels must differ by more than capitals.")

    @property
    def derived(self) -> Path:
        return self.root / DERIVATIVES / self.subject / f"ses-{self.number}"

    @property
    def eeg(self) -> Path:
        return self.root / self.subject / f"ses-{self.number}" / "eeg"

    def next_stem(self, task: str) -> tuple[int, Path]:
        """The next run's number, and its path up to the `_eeg`."""
        taken = [int(found[1]) for path in self.eeg.iterdir() if (found := re.search(r"_run-(\d+)_", path.name))]
        number = max(taken, default=0) + 1
        return number, self.eeg / f"{self.subject}_ses-{self.number}_task-{task}_run-{number}"

    def check_space(self, signal_bytes: float) -> None:
        needed, free = 1.5 * signal_bytes + _SPARE_BYTES, shutil.disk_usage(self.eeg).free
        if free < needed:
            raise MibciError(
                f"The session needs about {needed / 1e6:.0f} MB, and the disk of {self.root} has {free / 1e6:.0f} MB "
                "free. Make room, or choose another output_dir."
            )

    def describe_dataset(self, simulated: bool) -> None:
        """The files that BIDS wants at the top, where they are missing, and the participant's row."""
        made = {"BIDSVersion": "1.10.0", "GeneratedBy": [{"Name": "mibci", "Version": mibci.__version__}]}
        name = f"Motor imagery{', simulated' if simulated else ''}"
        files: dict[str | Path, str] = {
            _DESCRIPTION: json.dumps({"Name": name, "DatasetType": "raw", **made}, indent=1),
            DERIVATIVES / _DESCRIPTION: json.dumps({"Name": name, "DatasetType": "derivative", **made}, indent=1),
            "participants.tsv": "participant_id\n",
        }
        if not (self.root / _DESCRIPTION).exists():
            files |= {"README": _README, "events.json": json.dumps(_EVENTS, indent=1)}
        for path, text in files.items():
            if not (self.root / path).exists():
                write_text(self.root / path, text)
        table = (self.root / "participants.tsv").read_bytes()
        header, *rows = [line.split(b"\t") for line in table.splitlines()] or [[]]
        if self.subject.encode() not in [row[0] for row in rows]:
            row = "\t".join([self.subject, *["n/a"] * (len(header) - 1)])
            with (self.root / "participants.tsv").open("ab") as file:
                file.write(b"\n" * (not table.endswith(b"\n")) + f"{row}\n".encode())

    def save_manifest(self, manifest: dict[str, Any]) -> None:
        """It never fails. Until it can replace session.json, the new one lies beside it, where readers look first."""
        self._manifest = json.dumps(manifest, indent=1)
        self._next_try = 0.0
        self.retry_manifest()

    def retry_manifest(self) -> str | None:
        """Returns what the operator should know, while session.json is out of date."""
        if self._manifest and time.perf_counter() >= self._next_try:
            try:
                write_through(self.derived / NEXT_MANIFEST, self._manifest)
                (self.derived / NEXT_MANIFEST).replace(self.derived / MANIFEST)
            except OSError:
                self._next_try = time.perf_counter() + _RETRY_SECONDS
                self._failures += 1
            else:
                self._manifest = ""
                self._failures = 0
        held = f"{MANIFEST} cannot be replaced; another program may have it open. The recording goes on."
        return held if self._failures > _QUIET_FAILURES else None

    def table(self, name: str, columns: Sequence[str]) -> GrowingTable:
        self._tables.append(GrowingTable(self.derived / name, columns))
        return self._tables[-1]

    def close(self) -> None:
        """A new session that recorded nothing gives its number back."""
        for table in self._tables:
            table.close()
        with suppress(OSError):
            if self._manifest:
                write_through(self.derived / NEXT_MANIFEST, self._manifest)
                replace_file(self.derived / NEXT_MANIFEST, self.derived / MANIFEST)
        self._lock.release()
        with suppress(OSError):
            (self.derived / ".lock").unlink(missing_ok=True)
            if self._new and not any(self.eeg.iterdir()):
                shutil.rmtree(self.derived)
                self.eeg.rmdir()
                for parent in (*self.eeg.parents[:2], *self.derived.parents[:3], self.root):
                    with suppress(OSError):
                        parent.rmdir()
