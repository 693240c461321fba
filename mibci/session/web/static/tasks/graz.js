// Draws task=graz: a cross, the cue's arrow and the feedback bar.

import { COLOURS } from "../pen.js";

const REACH = 60; // the bar's greatest length

export function draw(pen, { scene, cue, feedback, outcome }) {
  if (feedback) pen.box(0, -3.5, feedback * REACH, 7, COLOURS.blue);
  pen.cross();
  if (scene === "arrow") pen.arrow(cue, cue === "left" ? -21 : 21, 0, 12, COLOURS.orange);
  pen.outcome(outcome, 0, -22);
}
