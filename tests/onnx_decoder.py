"""An ONNX export with the calls of the TorchScript one. This needs onnxruntime alone."""

import json

import numpy as np
import onnxruntime


class OnnxDecoder:
    def __init__(self, path):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(path, options)
        self.metadata = json.loads(self.session.get_modelmeta().custom_metadata_map["decoder.json"])
        self.state = np.zeros(self.metadata["state_size"])

    def __call__(self, chunk):
        inputs = {"chunk": np.ascontiguousarray(chunk), "state": self.state}
        p, self.state, *self.more = self.session.run(None, inputs)
        return p

    def commands(self):
        (commands,) = self.more
        return commands.tolist()

    def fault(self):
        return int(self.state[0])

    def faulty_channels(self):
        return np.flatnonzero(self.state[1 : 1 + len(self.metadata["channels"])]).tolist()

    def reset(self, keep=False):
        self.state[: self.metadata["run_state_size" if keep else "state_size"]] = 0
