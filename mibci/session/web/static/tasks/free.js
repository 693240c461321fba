// Draws task=free: a cross or a requested movement, inside a ring.

import { COLOURS } from "../pen.js";

const ARROWS = ["left", "right", "feet"];
const RADIUS = 14;

// The ring closes as the evidence nears a command. A command that nobody asked for is marked as a miss is.
export function draw(pen, { cue, feedback, outcome, stray }, { texts }) {
  if (feedback !== undefined) {
    pen.disc(0, 0, RADIUS, COLOURS.panel, 2);
    const end = 2 * Math.PI * feedback - Math.PI / 2;
    if (feedback) pen.paint(COLOURS.blue, 2, (context) => context.arc(0, 0, RADIUS, -Math.PI / 2, end));
  }
  if (outcome || stray) pen.outcome(outcome ?? "miss", 0, 0);
  else if (!cue) pen.cross();
  else if (cue === "rest") pen.disc(0, 0, 6, COLOURS.orange, 1.5);
  else if (ARROWS.includes(cue)) pen.arrow(cue, 0, 0, 9, COLOURS.orange);
  else pen.text(texts[cue] ?? cue, 0, 0, 6.5, COLOURS.orange, { width: 22 });
}
