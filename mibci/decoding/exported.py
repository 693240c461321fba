"""Opening, saving and replaying an exported decoder. This needs torch, and neither Lightning nor Hydra."""

import io
import json
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from mibci.core.errors import MibciError
from mibci.core.storage import atomic, check_version
from mibci.decoding.rules import NONE

DECODER_FORMAT = 1
METADATA_FILE = "decoder.json"


@contextmanager
def torchscript() -> Iterator[None]:
    """TorchScript announces its deprecation on every call. The checkpoint, not the export, is the durable format."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", "`torch.jit", FutureWarning)  # since torch 2.14
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        yield


def open_decoder(path: Path) -> tuple[Any, dict[str, Any]]:
    """The TorchScript module and its `decoder.json`. The file is code: open only one that you trust."""
    if not path.is_file():
        raise MibciError(f"{path} is not a file. Name a run's <subject>/decoder.pt.")
    extra = {METADATA_FILE: ""}
    try:
        with torchscript(), path.open("rb") as file:
            decoder = torch.jit.load(file, _extra_files=extra)
        metadata = json.loads(extra[METADATA_FILE])
    except (RuntimeError, ValueError) as error:
        raise MibciError(
            f"{path} is not a mibci decoder. Name a run's <subject>/decoder.pt, or make one with `mibci export`."
        ) from error
    check_version(metadata.get("format_version"), DECODER_FORMAT, path)
    return decoder, metadata


def save_decoder(decoder: Any, metadata: dict[str, Any], path: Path) -> None:
    buffer = io.BytesIO()
    with torchscript():
        torch.jit.save(decoder, buffer, _extra_files={METADATA_FILE: json.dumps(metadata, indent=1)})
    with atomic(path) as temporary, zipfile.ZipFile(buffer) as saved, zipfile.ZipFile(temporary, "w") as archive:
        for name in saved.namelist():
            if not name.endswith(".debug_pkl"):  # these hold the paths of this computer's source files
                archive.writestr(name, saved.read(name), zipfile.ZIP_DEFLATED)


def check_rate(metadata: dict[str, Any], sfreq: float, where: str) -> None:
    if abs(sfreq / metadata["sfreq"] - 1) > 1e-3:
        raise MibciError(
            f"{where} has a rate of {sfreq:g} Hz, but the decoder expects {metadata['sfreq']:g} Hz. "
            "Export one for this rate from the checkpoint beside it, which in a session is model-N.ckpt: "
            f"mibci export FOLDER/model.ckpt --sfreq {sfreq:g}"
        )


def hop_stops(n_samples: int, hop_samples: float) -> list[int]:
    """The sample counts at which decisions fall. They follow the count, so a hop of 7.8 samples does not drift."""
    stops = np.round(np.arange(1, n_samples / hop_samples + 2) * hop_samples).astype(int)
    return sorted(set(stops[(stops > 0) & (stops <= n_samples)].tolist()))


def replay(decoder: Any, pieces: Iterable[np.ndarray], stops: Iterable[int]) -> Iterator[np.ndarray]:
    """Feed consecutive pieces (channels, samples), and yield the output at each of the ascending sample counts."""
    upcoming, fed = iter(stops), 0
    stop = next(upcoming, None)
    for piece in pieces:
        chunk = torch.from_numpy(piece)
        while stop is not None and stop - fed <= chunk.shape[1]:
            yield decoder(chunk[:, : stop - fed]).numpy()
            chunk, fed, stop = chunk[:, stop - fed :], stop, next(upcoming, None)
        decoder(chunk)
        fed += chunk.shape[1]


class Reading(NamedTuple):
    """A decoder's answer to a chunk. command: the last that its own rule gave. evidence: 1 at that rule's threshold."""

    probabilities: np.ndarray
    command: int = NONE
    evidence: float = 0.0


def read_out(decoder: Any, metadata: Mapping[str, Any], samples: np.ndarray) -> Reading:
    """samples: (channels, n) in volts."""
    probabilities = decoder(torch.from_numpy(samples)).numpy()
    if "control" not in metadata:
        return Reading(probabilities)
    return Reading(probabilities, [NONE, *decoder.commands()][-1], decoder.evidence())
