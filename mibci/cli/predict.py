"""`mibci predict`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from mibci.cli.reading import read_options
from mibci.cli.terminal import print_lines, warn
from mibci.core.errors import MibciError, check_number
from mibci.core.storage import refuse_to_overwrite, write_csv
from mibci.decoding.exported import open_decoder
from mibci.io.read import read_recording
from mibci.io.recording import Recording
from mibci.io.trial_files import FROM_PATH, read_trials
from mibci.live.replay import cued_windows, prepare, replay_recording


def _open(path: Path, metadata: dict[str, Any], settings: list[str]) -> tuple[Recording, list[int]]:
    """With the keys that training read its files with; or without them, for a file of another kind."""
    plain = {"channels": metadata["channels"]}
    trained, alone = (read_options(settings, keys) for keys in ({**metadata.get("data", {}), **plain}, plain))
    try:
        if trained.markers == FROM_PATH:
            texts = [text for each in metadata["markers"].values() for text in each]
            recording = read_trials([path.absolute()], path.absolute().parent.parent, texts, trained)
        else:
            recording = read_recording(path, trained)
        return recording, prepare(recording, metadata, trained.unit)
    except MibciError as error:
        if trained == alone:
            raise
        try:
            recording = read_recording(path, alone)
            picks = prepare(recording, metadata, alone.unit)
        except MibciError:
            raise error from None
        recording.notes.append(f"{path.name} is read without training's data keys, which do not fit it: {error}")
        return recording, picks


def predict(arguments: Namespace) -> None:
    output = arguments.output or Path("replay.csv")
    refuse_to_overwrite(output, arguments.force)
    decoder, metadata = open_decoder(arguments.decoder)
    check_number("--hop", arguments.hop, 1 / metadata["sfreq"])
    torch.set_num_threads(1)
    hits: Counter[bool] = Counter()
    notes: dict[str, None] = {}

    def rows() -> Iterator[dict[str, Any]]:
        for path in arguments.files:
            recording, picks = _open(path, metadata, arguments.set)
            windows = cued_windows(recording, metadata, picks, arguments.decoder.resolve().parent.name)
            notes.update(dict.fromkeys(recording.notes))
            hop = None if arguments.trials else arguments.hop
            for row in replay_recording(decoder, metadata, recording, picks, windows, hop):
                if row["label"] is not None:
                    hits[row["label"] == row["predicted"]] += 1
                yield row

    columns = ["run", "trial", "end_sample", "seconds", "label", "predicted", *(f"p_{c}" for c in metadata["classes"])]
    write_csv(output, [*columns, "command"], rows())
    warn(notes)
    if hits:
        labels = ", using each trial's label after scoring it" if metadata["learns_from_labels"] else ""
        print_lines(f"Accuracy: {hits[True] / hits.total():.1%} of {hits.total()} cued windows{labels}.")
    else:
        print_lines("The files have none of the decoder's cue markers, so there is no score.")
    print_lines(f"Wrote {output}")
