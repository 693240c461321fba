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
        p, self.state = self.session.run(None, {"chunk": np.ascontiguousarray(chunk), "state": self.state})
        return p

    def reset(self, keep=False):
        self.state[: self.metadata["run_state_size" if keep else "state_size"]] = 0
