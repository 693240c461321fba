// Draws task=evidence: a bar between two thresholds, of which the cued one is coloured.

import { COLOURS } from "../pen.js";

const REACH = 55; // from the centre to either threshold

export function draw(pen, { cue, feedback, outcome }) {
  pen.box(-REACH, -5, 2 * REACH, 10, COLOURS.panel);
  pen.box(0, -5, feedback * REACH, 10, COLOURS.blue);
  pen.path([[0, -7], [0, 7]], COLOURS.ink, 0.5);
  for (const [side, x] of [["left", -REACH], ["right", REACH]]) {
    pen.path([[x, -9], [x, 9]], side === cue ? COLOURS.orange : COLOURS.dim, 1.2);
  }
  if (outcome) pen.outcome(outcome, 0, -22);
  else pen.arrow(cue, 0, -22, 9, COLOURS.orange);
}
