// Traces that sweep across and overwrite themselves, so that only the new samples are drawn.

import { fitCanvas } from "./pen.js";

const SECONDS = 8;
const MICROVOLTS = 100; // from one line to the next
const GAP = 14; // pixels cleared ahead

export class Traces {
  constructor(canvas, channels, rate) {
    const length = Math.round(SECONDS * rate);
    Object.assign(this, { canvas, channels, length, position: 0, context: canvas.getContext("2d") });
    this.sweep = new Float32Array(length * channels).fill(NaN);
  }

  // Draws new samples. They are in microvolts, with the channels of each sample side by side.
  add(samples) {
    const { channels, length } = this;
    if (fitCanvas(this.canvas)) this.draw(0, length);
    for (let rest = samples; rest.length; ) {
      const count = Math.min(rest.length / channels, length - this.position);
      this.sweep.set(rest.subarray(0, count * channels), this.position * channels);
      this.draw(this.position, this.position + count);
      this.position = (this.position + count) % length;
      rest = rest.subarray(count * channels);
    }
  }

  // Draws the sweep's samples from `start` up to `stop`, with a break at each NaN.
  draw(start, stop) {
    const { context, canvas, channels, sweep } = this;
    const [step, row] = [canvas.width / this.length, canvas.height / channels];
    context.clearRect(Math.ceil(start * step), 0, (stop - start) * step + GAP, canvas.height);
    context.beginPath();
    for (let channel = 0; channel < channels; channel += 1) {
      let joined = false;
      for (let index = Math.max(0, start - 1); index < stop; index += 1) {
        const y = (channel + 0.5 - Math.max(-2, Math.min(2, sweep[index * channels + channel] / MICROVOLTS))) * row;
        if (!Number.isNaN(y)) context[joined ? "lineTo" : "moveTo"]((index + 1) * step, y);
        joined = !Number.isNaN(y);
      }
    }
    Object.assign(context, { strokeStyle: "#24486b", lineWidth: Math.max(1, devicePixelRatio * 0.8) });
    context.stroke();
  }
}
