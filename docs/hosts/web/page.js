// Plays a file of samples through a decoder, and prints each chunk's result. The file stands in for an amplifier.

import { Decoder } from "./decoder.js";

const CHUNK_SAMPLES = 25;
const byId = (id) => document.getElementById(id);

// samples: float64 volts, one sample of all channels after another.
function chunkAt(samples, start, nChannels) {
  return Float64Array.from({ length: nChannels * CHUNK_SAMPLES }, (_, index) => {
    const channel = Math.floor(index / CHUNK_SAMPLES);
    return samples[(start + (index % CHUNK_SAMPLES)) * nChannels + channel];
  });
}

async function play() {
  const decoder = await Decoder.open(new Uint8Array(await byId("decoder").files[0].arrayBuffer()));
  const samples = new Float64Array(await byId("samples").files[0].arrayBuffer());
  const nChannels = decoder.info.channels.length;
  const lines = [];
  for (let start = 0; (start + CHUNK_SAMPLES) * nChannels <= samples.length; start += CHUNK_SAMPLES) {
    lines.push(JSON.stringify(await decoder.push(chunkAt(samples, start, nChannels))));
  }
  return lines.join("\n");
}

byId("play").addEventListener("click", async () => {
  byId("output").textContent = await play().catch((error) => `Error: ${error.message}`);
});
