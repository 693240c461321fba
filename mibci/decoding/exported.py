"""Opening, saving and replaying an exported decoder. This needs torch, and neither Lightning nor Hydra."""

import io
import json
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mibci.core.errors import MibciError
from mibci.core.storage import atomic, check_version
from mibci.decoding.records import DecoderMetadata

DECODER_FORMAT = 1
METADATA_FILE = "decoder.json"
_RATE_TOLERANCE = 1e-3  # the relative difference up to which two rates count as the same


@contextmanager
def torchscript() -> Iterator[None]:
    """Silence the tracer's warnings, and the notice of deprecation that TorchScript gives on every call.

    The checkpoint, not the export, is the durable format, so a user has nothing to do about the deprecation.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", "`torch.jit", FutureWarning)  # since torch 2.14
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        yield


def open_decoder(path: Path) -> tuple[Any, DecoderMetadata]:
    """Load a `decoder.pt`, and return the TorchScript module and its metadata. The file is code, so trust it first."""
    if not path.is_file():
        raise MibciError(f"{path} is not a file. Name a run's <subject>/decoder.pt.")
    extra_files = {METADATA_FILE: ""}
    try:
        with torchscript(), path.open("rb") as file:
            decoder = torch.jit.load(file, _extra_files=extra_files)
        metadata = json.loads(extra_files[METADATA_FILE])
    except (RuntimeError, ValueError) as error:
        raise MibciError(
            f"{path} is not a mibci decoder. Name a run's <subject>/decoder.pt, or make one with `mibci export`."
        ) from error
    check_version(metadata.get("format_version"), DECODER_FORMAT, path)
    return decoder, metadata


def save_decoder(decoder: Any, metadata: DecoderMetadata, path: Path) -> None:
    """Write a TorchScript module, in its current state, to `path` together with its metadata."""
    buffer = io.BytesIO()
    with torchscript():
        torch.jit.save(decoder, buffer, _extra_files={METADATA_FILE: json.dumps(metadata, indent=1)})
    with atomic(path) as temporary, zipfile.ZipFile(buffer) as saved, zipfile.ZipFile(temporary, "w") as archive:
        for name in saved.namelist():
            if not name.endswith(".debug_pkl"):  # these hold the paths of this computer's source files
                archive.writestr(name, saved.read(name), zipfile.ZIP_DEFLATED)


def check_rate(metadata: DecoderMetadata, sfreq: float, where: str) -> None:
    """Refuse a signal at `sfreq` Hz if the decoder was exported for another rate. `where` names the file or stream."""
    if abs(sfreq / metadata["sfreq"] - 1) > _RATE_TOLERANCE:
        raise MibciError(
            f"{where} has a rate of {sfreq:g} Hz, but the decoder expects {metadata['sfreq']:g} Hz. "
            "Export one for this rate from the checkpoint beside it, which in a session is model-N.ckpt: "
            f"mibci export FOLDER/model.ckpt --sfreq {sfreq:g}"
        )


def hop_stops(n_samples: int, hop_samples: float) -> list[int]:
    """Return the sample counts up to `n_samples` at which decisions fall.

    Each is a rounded multiple of the hop, so a hop of 7.8 samples does not drift.
    """
    stops = np.round(np.arange(1, n_samples / hop_samples + 2) * hop_samples).astype(int)
    inside = (stops > 0) & (stops <= n_samples)
    return sorted(set(stops[inside].tolist()))


def replay(decoder: Any, pieces: Iterable[np.ndarray], stops: Iterable[int]) -> Iterator[np.ndarray]:
    """Feed a signal to a decoder, and yield its probabilities (classes,) at each stop.

    pieces: the signal in consecutive parts (channels, samples), in volts.
    stops: ascending sample counts from the start of the signal.
    """
    upcoming = iter(stops)
    stop = next(upcoming, None)
    n_fed = 0
    for piece in pieces:
        chunk = torch.from_numpy(piece)
        while stop is not None and stop - n_fed <= chunk.shape[1]:
            until_stop = stop - n_fed
            yield decoder(chunk[:, :until_stop]).numpy()
            chunk = chunk[:, until_stop:]
            n_fed = stop
            stop = next(upcoming, None)
        decoder(chunk)
        n_fed += chunk.shape[1]
