// Draws task=bars: three bars around an arrow, or a robot and its ball on a grid.

import { CLASS_COLOURS, COLOURS } from "../pen.js";

const CLASSES = ["left", "right", "feet"];
const ANGLES = [Math.PI, 0, -Math.PI / 2]; // in which each class's bar grows
const CELL = 14; // the side of a cell of the robot's field

// Three bars that grow away from x and y.
function drawBars(pen, heights, x, y, length, breadth) {
  const gap = 1.3 * breadth;
  heights.forEach((height, index) => {
    pen.turned(x, y, ANGLES[index], () => {
      pen.box(gap, -breadth / 2, length, breadth, COLOURS.panel);
      pen.box(gap, -breadth / 2, length * height, breadth, CLASS_COLOURS[index]);
    });
  });
}

function drawRobot(pen, { ball, feedback: { place, turns, bars }, outcome }, [[left, right], [near, far]]) {
  const centreOf = ([column, row]) => [column * CELL, (far - row) * CELL - 40];
  for (let column = left; column <= right; column += 1) {
    for (let row = near; row <= far; row += 1) {
      const [x, y] = centreOf([column, row]);
      pen.box(x - CELL / 2 + 0.4, y - CELL / 2 + 0.4, CELL - 0.8, CELL - 0.8, COLOURS.panel, { radius: 1 });
    }
  }
  pen.turned(...centreOf(place), (-turns * Math.PI) / 2, () => {
    for (const x of [-5.2, 3.4]) pen.box(x, -1, 1.8, 5.6, COLOURS.soft, { radius: 0.7 });
    pen.path([[0, -5.6], [3.6, -1.6], [3.6, 4], [-3.6, 4], [-3.6, -1.6]], COLOURS.ink);
    for (const x of [-1.4, 1.4]) pen.disc(x, -1.2, 0.7, COLOURS.ground);
  });
  pen.disc(...centreOf(ball), outcome === "hit" ? 2 : 3.5, COLOURS.yellow);
  if (outcome) pen.outcome(outcome, 0, 36);
  else drawBars(pen, bars, 0, 44, 15, 3);
}

export function draw(pen, view, { scenery }) {
  if (view.scene === "robot") {
    drawRobot(pen, view, scenery.field);
    return;
  }
  drawBars(pen, view.feedback.bars, 0, 20, 44, 9);
  if (view.outcome) pen.outcome(view.outcome, 0, 20);
  else pen.arrow(view.cue, 0, 20, 7.5, CLASS_COLOURS[CLASSES.indexOf(view.cue)]);
}
