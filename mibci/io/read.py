"""Opening a recording in any supported format: choose the reader, run it, and interpret what it found."""

import hashlib
import pkgutil
from pathlib import Path
from typing import Any

from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.core.storage import natural_key
from mibci.io.contents import Arranged, Contents, Streams, Table, Variables
from mibci.io.formats.bci2000 import is_bci2000
from mibci.io.formats.integrity import check_present, fingerprint
from mibci.io.formats.mne_formats import raw_contents
from mibci.io.formats.text import holds_table_of_numbers
from mibci.io.meaning.interpret import as_arranged, interpret
from mibci.io.meaning.parts import join_runs
from mibci.io.meaning.people import one_persons_table, one_persons_variables
from mibci.io.meaning.sidecars import apply_bids_channels, apply_label_file, bids_events
from mibci.io.meaning.streams import arrange_streams
from mibci.io.meaning.variables import arrange_variables
from mibci.io.recording import Recording

# For each ending: its reader in mibci.io.formats, and the largest file in GB.
# Formats that cannot be read in pieces have the lower limits.
READERS = {
    ".edf": ("edf:read_edf", 256),
    ".bdf": ("edf:read_edf", 256),
    ".gdf": ("mne_formats:read_gdf", 256),
    ".vhdr": ("brainvision:read_brainvision", 256),
    ".dat": ("bci2000:read_bci2000", 256),
    ".set": ("arrays:read_eeglab", 8),
    ".fif": ("mne_formats:read_fif", 256),
    ".fif.gz": ("mne_formats:read_fif", 8),
    ".xdf": ("xdf:read_xdf", 8),
    ".xdfz": ("xdf:read_xdf", 8),
    ".mat": ("arrays:read_mat", 8),
    ".npz": ("arrays:read_npz", 8),
    ".csv": ("table:read_table", 2),
    ".tsv": ("table:read_table", 2),
    ".txt": ("table:read_table", 2),
}
# What to do with a file that mibci does not read.
_CONVERSIONS = {
    ".ov": "In OpenViBE Designer, connect a Generic Stream Reader to a CSV or GDF File Writer and play it.",
    ".eeg": "Name the .vhdr file that belongs to it.",
    ".vmrk": "Name the .vhdr file that belongs to it.",
    ".fdt": "Name the .set file that belongs to it.",
    ".npy": "Save it with numpy.savez, together with its rate, channel names and markers.",
    ".xlsx": "Save the sheet as CSV.",
}
Parsed = Contents | Table | Variables | Streams
_RATE_TOLERANCE = 1e-3  # by which data.sfreq may differ from the file's own rate, as a share of it


def ending(path: Path) -> str:
    """Return the file's ending in lower case. `.fif.gz` counts as one ending."""
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def format_of(path: Path) -> str | None:
    """Return the key of READERS for this file, or None. A plain table of numbers is read whatever its ending."""
    has_open_ending = ending(path) == ".dat" or ending(path) not in (*READERS, *_CONVERSIONS)
    if has_open_ending and path.is_file() and not is_bci2000(path) and holds_table_of_numbers(path):
        return ".txt"
    return ending(path) if ending(path) in READERS else None


def file_order(path: object) -> list[Any]:
    """Return a sort key that puts `run-2` before `run-10`, and a split FIF's first part before its part `-1`."""
    return natural_key(str(path).removesuffix(".fif"))


def read_recording(path: Path, options: ReadOptions | None = None) -> Recording:
    """Open a file, and apply its BIDS tables and its file of labels.

    The unit is not yet checked against the amplitude: `mibci.io.units.settle_unit` does that.
    """
    options = options or ReadOptions()
    check_present(path)
    reader = _choose_reader(path)
    try:
        parsed = pkgutil.resolve_name(f"mibci.io.formats.{reader}")(path)
        one_person = _one_person(parsed, path, options)
        recording = _to_recording(one_person or parsed, path, options)
    except MibciError:
        raise
    except Exception as error:  # parsers fail in every way on a damaged file
        detail = str(error).strip().split("\n")[0] or type(error).__name__
        raise MibciError(
            f"{path.name} cannot be read as {ending(path)}; it may be damaged or cut short ({detail})."
        ) from error
    recording.files = recording.files or [path]
    signal_file = recording.files[-1] if ending(path) in (".vhdr", ".set") else path
    recording.fingerprint = fingerprint(signal_file)
    if one_person is not None:  # the people of one file have different recordings
        recording.fingerprint += f"-{hashlib.sha256(str(options.person).encode()).hexdigest()[:8]}"
    if isinstance(options.sfreq, int | float) and abs(options.sfreq / recording.sfreq - 1) > _RATE_TOLERANCE:
        raise MibciError(
            f"{path.name} states {recording.sfreq:g} Hz, but data.sfreq={options.sfreq:g}. Remove data.sfreq."
        )
    apply_label_file(recording, path, options)
    return recording


def from_raw(raw: Any, name: str, options: ReadOptions) -> Recording:
    """Turn an `mne.io.Raw` into a recording, by the same rules as a file."""
    return interpret(as_arranged(raw_contents(raw)), name, options)


def _choose_reader(path: Path) -> str:
    """Return the file's reader as `module:function`. Refuse an unknown format, or a file that is too large."""
    kind = format_of(path)
    if kind is None:
        advice = _CONVERSIONS.get(ending(path), "Convert it to FIF, for example with mne.io.read_raw(...).save(...).")
        raise MibciError(
            f"{path.name} is in a format that mibci does not read. {advice} It reads plain tables of numbers, and: "
            f"{' '.join(READERS)}"
        )
    reader, gigabytes = READERS[kind]
    if path.stat().st_size > gigabytes * 2**30:
        raise MibciError(f"{path.name} is larger than {gigabytes} GB, the limit for its format. Split it into runs.")
    return reader


def _one_person(parsed: Parsed, path: Path, options: ReadOptions) -> Parsed | None:
    """Return the part of a file that `data.person` chooses, or None if the file does not tell people apart."""
    chosen: Parsed | None = None
    if isinstance(parsed, Table):
        chosen = one_persons_table(parsed, options.person, path.name)
    elif isinstance(parsed, Variables):
        chosen = one_persons_variables(parsed, options.person, path.name)
    if chosen is None and options.person is not None:
        raise MibciError(f"{path.name} has no column or variable that names several people. Remove data.person.")
    return chosen


def _to_recording(parsed: Parsed, path: Path, options: ReadOptions) -> Recording:
    """Find the runs in what a reader returned, interpret each run, and join them."""
    runs: list[tuple[str, Arranged]]
    if isinstance(parsed, Variables):
        runs = arrange_variables(parsed, path.name, options)
    elif isinstance(parsed, Streams):
        runs = [("", arrange_streams(parsed, path.name, options))]
    elif isinstance(parsed, Table):
        from mibci.io.meaning.tables import arrange_table  # pandas is slow to import

        contents, options = arrange_table(parsed, path, options)
        runs = [("", contents)]
    else:
        runs = [("", as_arranged(parsed))]
    if len(runs) == 1:
        _, contents = runs[0]
        apply_bids_channels(contents, path)
        contents.corrections = [] if contents.epoched else bids_events(path)
    return join_runs([(name, interpret(contents, path.name, options)) for name, contents in runs])
