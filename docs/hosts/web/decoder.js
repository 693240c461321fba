// A mibci decoder.onnx in a browser, with onnxruntime-web.

import * as ort from "./node_modules/onnxruntime-web/dist/ort.wasm.bundle.min.mjs";

// onnxruntime-web does not give a model's metadata, so this finds the JSON among the file's last bytes.
function readMetadata(bytes) {
  const text = new TextDecoder("latin1").decode(bytes);
  const start = text.lastIndexOf('{"format_version"');
  return JSON.parse(text.slice(start, text.lastIndexOf("}") + 1));
}

export class Decoder {
  // bytes: the content of decoder.onnx, as a Uint8Array.
  static async open(bytes) {
    ort.env.wasm.numThreads = 1;
    return new Decoder(await ort.InferenceSession.create(bytes), readMetadata(bytes));
  }

  constructor(session, info) {
    this.session = session;
    this.info = info;
    this.state = new ort.Tensor("float64", new Float64Array(info.state_size));
  }

  // chunk: a Float64Array in volts, with all samples of one channel after those of another.
  // Act on the probabilities only while the fault is "none". The commands heed it already.
  async push(chunk) {
    const { channels, classes, faults } = this.info;
    const input = new ort.Tensor("float64", chunk, [channels.length, chunk.length / channels.length]);
    const outputs = await this.session.run({ chunk: input, state: this.state });
    this.state = outputs.next_state;
    const verdict = this.state.data;
    return {
      probabilities: [...outputs.probabilities.data],
      commands: [...(outputs.commands?.data ?? [])].map((index) => classes[Number(index)]),
      fault: faults[verdict[0]],
      faultyChannels: channels.filter((_, index) => verdict[1 + index]),
    };
  }
}
