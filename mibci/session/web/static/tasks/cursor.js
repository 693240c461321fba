// Draws task=cursor: a cursor on a row of steps, and its target. The practice has only an arrow.

import { COLOURS } from "../pen.js";

const REACH = 57; // from the centre to either target

export function draw(pen, { cue, feedback, outcome }, { scenery: { distance } }) {
  if (feedback === undefined) {
    pen.arrow(cue, 0, 0, 12, COLOURS.orange);
    return;
  }
  const step = REACH / distance;
  const size = Math.min(5, step / 2.6);
  for (let place = -distance; place <= distance; place += 1) pen.disc(place * step, 0, 0.6, COLOURS.dim);
  const side = 2 * size + 4;
  pen.box((cue === "left" ? -REACH : REACH) - side / 2, -side / 2, side, side, COLOURS.orange, { radius: 1.5, stroke: 1.2 });
  pen.disc(feedback * step, 0, size, COLOURS.blue);
  pen.outcome(outcome, 0, -22);
}
