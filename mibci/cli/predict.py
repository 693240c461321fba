"""`mibci predict`: replaying recordings through an exported decoder, into a CSV file."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import torch

from mibci.cli.reading import read_options
from mibci.cli.terminal import print_lines, warn
from mibci.core.errors import MibciError, check_number
from mibci.core.storage import refuse_to_overwrite, write_csv
from mibci.decoding.exported import open_decoder
from mibci.decoding.guard import FILLING
from mibci.decoding.records import DecoderMetadata
from mibci.io.meaning.people import SeveralPeople
from mibci.io.read import read_recording
from mibci.io.recording import Recording
from mibci.io.trial_files import FROM_PATH, read_trials
from mibci.live.replay import check_and_scale, cued_windows, replay_recording

_LISTED_REASONS = 5


def _open_recording(path: Path, metadata: DecoderMetadata, settings: list[str]) -> tuple[Recording, list[int]]:
    """Read a file for a decoder, and return the recording and the indices of the decoder's channels in it.

    The file is read with the `data.` keys that training used. If they do not fit, it is read again without them,
    since it may be of another kind than the training files.

    settings: the user's `--set` words, which apply either way.
    """
    channels = {"channels": metadata["channels"]}
    as_trained = read_options(settings, {**metadata.get("data", {}), **channels})
    plain = read_options(settings, channels)
    try:
        if as_trained.markers == FROM_PATH:
            cues = [cue for of_class in metadata["markers"].values() for cue in of_class]
            recording = read_trials([path.absolute()], path.absolute().parent.parent, cues, as_trained)
        else:
            recording = read_recording(path, as_trained)
        return recording, check_and_scale(recording, metadata, as_trained.unit)
    except MibciError as error:
        if as_trained == plain:
            raise
        try:
            recording = read_recording(path, plain)
            picks = check_and_scale(recording, metadata, plain.unit)
        except MibciError:
            raise error from None
        recording.notes.append(f"{path.name} is read without training's data keys, which do not fit it: {error}")
        return recording, picks


def predict(arguments: Namespace) -> None:
    """Write the decoder's output for each hop or each trial of the files, and print its accuracy on their cues."""
    output = arguments.output or Path("replay.csv")
    refuse_to_overwrite(output, arguments.force)
    decoder, metadata = open_decoder(arguments.decoder)
    check_number("--hop", arguments.hop, 1 / metadata["sfreq"])
    torch.set_num_threads(1)
    subject = arguments.decoder.resolve().parent.name
    hop = None if arguments.trials else arguments.hop
    hits: Counter[bool] = Counter()
    reasons: Counter[str | None] = Counter()  # for withholding, of all rows
    notes: list[str] = []

    def rows() -> Iterator[Mapping[str, object]]:
        """Replay one file after the other, and gather their hits and notes on the way."""
        for path in arguments.files:
            try:
                recording, picks = _open_recording(path, metadata, arguments.set)
            except SeveralPeople as several:
                if subject not in several.people:
                    raise
                recording, picks = _open_recording(path, metadata, [*arguments.set, f"person={subject}"])
            windows = cued_windows(recording, metadata, picks, subject)
            notes.extend(recording.notes)
            for row in replay_recording(decoder, metadata, recording, windows, hop):
                if row["label"] is not None:
                    hits[row["label"] == row["predicted"]] += 1
                reasons[row["withheld"]] += 1
                yield row

    probabilities = [f"p_{name}" for name in metadata["classes"]]
    columns = ["run", "trial", "end_sample", "seconds", "label", "predicted", *probabilities, "command", "withheld"]
    columns += ["cue_trial", "cue_label", "since_cue"]
    write_csv(output, columns, rows())
    for reason, count in reasons.most_common(_LISTED_REASONS):
        if reason not in (None, FILLING):
            notes.append(f"The guard withholds commands in {count} of {reasons.total()} rows: {reason}.")
    warn(dict.fromkeys(notes))
    if hits:
        labels = ", using each trial's label after scoring it" if metadata["learns_from_labels"] else ""
        print_lines(f"Accuracy: {hits[True] / hits.total():.1%} of {hits.total()} cued windows{labels}.")
    else:
        print_lines("The files have none of the decoder's cue markers, so there is no score.")
    print_lines(f"Wrote {output}")
