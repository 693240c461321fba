"""A session's folders in a BIDS data set: claiming them, locking them, and keeping session.json up to date."""

import json
import re
import shutil
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

import mibci
from mibci.core.errors import MibciError
from mibci.core.storage import atomic, replace_file, write_and_sync, write_text
from mibci.data.sources.session import DERIVATIVES, MANIFEST, NEXT_MANIFEST, has_manifest
from mibci.session.appending import GrowingTable
from mibci.session.plan import Progress

_DESCRIPTION = "dataset_description.json"
_RETRY_SECONDS = 0.5  # between two attempts to replace session.json
_QUIET_FAILURES = 6  # of those attempts, before the operator is told
_SPACE_MARGIN = 1.5  # times the signal's expected size must be free
_SPARE_BYTES = 50e6  # for the decoders, the tables and the report
_README = """\
Motor-imagery sessions, recorded with mibci. Each run is one block, unfiltered, with every channel of its source.
Dropped samples are NaN, and are marked BAD_dropped. derivatives/mibci has each session's plan, trials, decisions,
decoders and report. Where the participant was not a live person, each run's sidecar says so.
"""
_EVENTS_SIDECAR = {
    "trial_type": {"Description": "A cue, step, command or outcome, or BAD_ with the reason. See mibci's manual."},
    "sample": {"Description": "The first sample after the event, counted from 0."},
}


class SessionFolder:
    """The folders of the participant's next session, or with `resume` of the latest. No recording is replaced.

    The session is locked against other processes until `close`.

    root: the BIDS data set, which is made if it does not exist.
    participant: the label, without `sub-`.
    """

    def __init__(self, root: Path, participant: str, resume: bool) -> None:
        self.root = root
        self.subject = f"sub-{participant}"
        self._tables: list[GrowingTable] = []
        self._unsaved_manifest = ""  # the text of session.json, while it waits to be written
        self._next_try = 0.0
        self._failures = 0
        self._check_root()
        self.number = self._latest_number()
        if resume and not has_manifest(self.derived):
            raise MibciError(f"{root} has no session of {self.subject} to resume. Check session.participant.")
        self._is_new = not resume
        try:
            if self._is_new:
                self._claim_next_number()
            self.eeg.mkdir(parents=True, exist_ok=True)
            self._check_writable()
            self._lock = FileLock(self.derived / ".lock", blocking=False)
            self._lock.acquire()
        except Timeout:
            raise MibciError(f"{self.derived} is in use by a session that is still running.") from None
        except OSError as error:
            raise MibciError(f"{root} cannot be written ({error.strerror}). Choose another output_dir.") from error

    def _check_root(self) -> None:
        """Refuse a root that is not a BIDS data set, or that has the participant's label in other capitals."""
        if self.root.exists() and not self.root.is_dir():
            raise MibciError(f"output_dir={self.root} is a file. Name a folder.")
        if not self.root.exists():
            return
        names = [path.name for path in self.root.iterdir() if not path.name.startswith(".")]
        has_other_files = any(not name.startswith("sub-") and name != "derivatives" for name in names)
        if has_other_files and _DESCRIPTION not in names:
            raise MibciError(f"{self.root} holds other files, and is no BIDS data set. Choose another output_dir.")
        for name in names:
            if name != self.subject and name.casefold() == self.subject.casefold():
                raise MibciError(f"{self.root} has {name}, and BIDS labels must differ by more than capitals.")

    def _latest_number(self) -> int:
        """Return the highest number among the participant's sessions, or 0 if there is none."""
        folders = [*(self.root / self.subject).glob("ses-*"), *(self.root / DERIVATIVES / self.subject).glob("ses-*")]
        matches = [re.fullmatch("ses-([0-9]+)", folder.name) for folder in folders]
        return max((int(match[1]) for match in matches if match), default=0)

    def _claim_next_number(self) -> None:
        """Raise `number` to the next free one, and claim it by making its derivatives folder."""
        while True:
            self.number += 1
            with suppress(FileExistsError):  # another session has just taken this number
                self.derived.mkdir(parents=True)
                return

    def _check_writable(self) -> None:
        """Raise an OSError unless a file can be written where the recordings go."""
        with atomic(self.eeg / ".probe") as probe:
            probe.write_bytes(b"0")
        (self.eeg / ".probe").unlink()

    @property
    def derived(self) -> Path:
        """Return the folder of the session's tables, decoders and report."""
        return self.root / DERIVATIVES / self.subject / f"ses-{self.number}"

    @property
    def eeg(self) -> Path:
        """Return the folder of the session's recordings."""
        return self.root / self.subject / f"ses-{self.number}" / "eeg"

    def next_run_number(self) -> int:
        """Return the number after the highest that any file of this session's runs has."""
        matches = [re.search(r"_run-(\d+)_", path.name) for path in self.eeg.iterdir()]
        return max((int(match[1]) for match in matches if match), default=0) + 1

    def run_stem(self, task: str, number: int) -> Path:
        """Return the path of a run's files, up to endings such as `_eeg.vhdr`."""
        return self.eeg / f"{self.subject}_ses-{self.number}_task-{task}_run-{number}"

    def check_space(self, signal_bytes: float) -> None:
        """Refuse a disk without room for a session whose signal takes so many bytes."""
        needed = _SPACE_MARGIN * signal_bytes + _SPARE_BYTES
        free = shutil.disk_usage(self.eeg).free
        if free < needed:
            raise MibciError(
                f"The session needs about {needed / 1e6:.0f} MB, and the disk of {self.root} has {free / 1e6:.0f} MB "
                "free. Make room, or choose another output_dir."
            )

    def describe_dataset(self, progress: Progress) -> None:
        """Write any missing file that BIDS wants at the top of a data set, and list the participant."""
        origin = {"BIDSVersion": "1.10.0", "GeneratedBy": [{"Name": "mibci", "Version": mibci.__version__}]}
        name = "Motor imagery"
        if not progress.is_live:
            name += ", simulated" if progress.simulated else ", played again from recordings"
        files: dict[str | Path, str] = {
            _DESCRIPTION: json.dumps({"Name": name, "DatasetType": "raw", **origin}, indent=1),
            DERIVATIVES / _DESCRIPTION: json.dumps({"Name": name, "DatasetType": "derivative", **origin}, indent=1),
            "participants.tsv": "participant_id\n",
        }
        if not (self.root / _DESCRIPTION).exists():
            files |= {"README": _README, "events.json": json.dumps(_EVENTS_SIDECAR, indent=1)}
        for path, text in files.items():
            if not (self.root / path).exists():
                write_text(self.root / path, text)
        self._list_participant()

    def _list_participant(self) -> None:
        """Append the participant's row to participants.tsv unless it is there, with n/a in any further column."""
        path = self.root / "participants.tsv"
        table = path.read_bytes()
        header, *rows = [line.split(b"\t") for line in table.splitlines()] or [[]]
        if any(row[0] == self.subject.encode() for row in rows):
            return
        line = self.subject + "\tn/a" * (len(header) - 1) + "\n"
        if not table.endswith(b"\n"):
            line = "\n" + line
        with path.open("ab") as file:
            file.write(line.encode())

    def save_manifest(self, text: str) -> None:
        """Write session.json. This never fails: `retry_manifest` and `close` try again.

        While another program holds session.json, the new text lies beside it, in the file that readers try first.
        """
        self._unsaved_manifest = text
        self._next_try = 0.0
        self.retry_manifest()

    def retry_manifest(self) -> str | None:
        """Try to write session.json if it is out of date. Return a warning for the operator if that keeps failing."""
        if self._unsaved_manifest and time.perf_counter() >= self._next_try:
            try:
                write_and_sync(self.derived / NEXT_MANIFEST, self._unsaved_manifest)
                (self.derived / NEXT_MANIFEST).replace(self.derived / MANIFEST)
            except OSError:
                self._next_try = time.perf_counter() + _RETRY_SECONDS
                self._failures += 1
            else:
                self._unsaved_manifest = ""
                self._failures = 0
        if self._failures > _QUIET_FAILURES:
            return f"{MANIFEST} cannot be replaced; another program may have it open. The recording goes on."
        return None

    def table(self, name: str, columns: Sequence[str]) -> GrowingTable:
        """Open one of the session's CSV files, which `close` closes."""
        table = GrowingTable(self.derived / name, columns)
        self._tables.append(table)
        return table

    def close(self) -> None:
        """Close the tables and unlock the session. A new session that recorded nothing is removed."""
        for table in self._tables:
            table.close()
        with suppress(OSError):
            if self._unsaved_manifest:
                write_and_sync(self.derived / NEXT_MANIFEST, self._unsaved_manifest)
                replace_file(self.derived / NEXT_MANIFEST, self.derived / MANIFEST)
        self._lock.release()
        with suppress(OSError):
            (self.derived / ".lock").unlink(missing_ok=True)
            if self._is_new and not any(self.eeg.iterdir()):
                self._remove_empty_session()

    def _remove_empty_session(self) -> None:
        """Remove this session's folders, and each folder above them, up to the root, that is then empty."""
        shutil.rmtree(self.derived)
        self.eeg.rmdir()
        for parent in (*self.eeg.parents[:2], *self.derived.parents[:3], self.root):
            with suppress(OSError):
                parent.rmdir()
