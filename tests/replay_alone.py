"""Replays exported decoders in a process that cannot import mibci. Reads jobs from stdin and answers on stdout."""

import json
import sys
import warnings

sys.modules["mibci"] = None
warnings.simplefilter("ignore")

import numpy as np  # noqa: E402
import torch  # noqa: E402
from onnx_decoder import OnnxDecoder  # noqa: E402


def load(path):
    if path.endswith(".onnx"):
        decoder = OnnxDecoder(path)
        return decoder, decoder.metadata
    extra = {"decoder.json": ""}
    return torch.jit.load(path, _extra_files=extra), json.loads(extra["decoder.json"])


rng = np.random.default_rng(0)
for line in sys.stdin:
    job = json.loads(line)
    decoder, metadata = load(job["decoder"])
    outputs = []
    for run in job["runs"]:
        signal, fed = torch.from_numpy(np.load(run["signal"])), 0
        decoder.reset(run["keep"])
        for end, label in run["windows"]:
            while fed < end:
                size = min(end - fed, int(rng.choice([1, 2, 7, 63, 64, 65, 400, 1000])))
                p = decoder(signal[:, fed : fed + size])
                fed += size
            outputs.append(p.tolist())
            if metadata["learns_from_labels"] and label is not None:
                decoder.update(label)
        decoder(signal[:, fed:])
    print(json.dumps(outputs), flush=True)
