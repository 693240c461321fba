// Each electrode's state on a head seen from above. A state has its own shape as well as its own colour.

import { Pen, fitCanvas } from "./pen.js";

// Returns a function that traces a regular polygon. `turn` is in radians, and `radius` is relative to the size.
const polygon = (corners, turn, radius) => (context, size) => {
  for (let index = 0; index < corners; index += 1) {
    const angle = turn + (2 * Math.PI * index) / corners;
    context.lineTo(radius * size * Math.sin(angle), -radius * size * Math.cos(angle));
  }
};
const STATES = {
  good: ["#cfe6f5", polygon(32, 0, 1)],
  flat: ["#9aa1a9", (context, size) => context.rect(-1.2 * size, -0.55 * size, 2.4 * size, 1.1 * size)],
  noisy: ["#e69f00", polygon(3, 0, 1.5)],
  mains: ["#f0e442", polygon(4, 0, 1.3)],
  saturated: ["#cc79a7", polygon(4, Math.PI / 4, 1.3)],
};
const RADIUS = 40;
const CENTRE = [-16, 2];

function drawElectrode(pen, x, y, size, state) {
  const [colour, shape] = STATES[state] ?? ["#eef0f3", STATES.good[1]];
  pen.turned(x, y, 0, () => pen.paint(colour, 0, (context) => shape(context, size)));
}

// Draws the electrodes and a legend.
// positions: of the electrodes with a known site, with the ears at radius 1. Without any, all stand in a grid.
export function drawHead(canvas, names, positions, states) {
  fitCanvas(canvas);
  const pen = new Pen(canvas);
  pen.clear("#fff", 136);
  const placed = names.filter((name) => Object.hasOwn(positions, name));
  const others = names.filter((name) => !placed.includes(name));
  const size = Math.min(5.5, 25 / Math.sqrt(names.length));
  const draw = (name, x, y) => {
    drawElectrode(pen, x, y, size, states[name]);
    pen.text(name, x, y + 0.2, 0.82 * size, "#1a1a1a", { width: 2.1 * size });
  };
  if (placed.length) {
    const [x, y] = CENTRE;
    const scale = RADIUS / Math.max(0.9, ...placed.map((name) => Math.hypot(...positions[name])));
    pen.disc(x, y, RADIUS + 6, "#8a929c", 0.5);
    pen.path([[x - 4, y - RADIUS - 5.8], [x, y - RADIUS - 10.5], [x + 4, y - RADIUS - 5.8]], "#8a929c", 0.5);
    for (const name of placed) draw(name, x + scale * positions[name][0], y - scale * positions[name][1]);
  }
  const [left, top, width] = placed.length ? [38, 8, 28] : [-58, -40, 88];
  const columns = Math.max(1, Math.floor(width / (2.5 * size)));
  others.forEach((name, index) => draw(name, left + 2.5 * size * (index % columns), top + 2.5 * size * Math.floor(index / columns)));
  Object.keys(STATES).forEach((state, index) => {
    drawElectrode(pen, 38, -42 + 8.5 * index, 2.4, state);
    pen.text(state, 43.5, -42 + 8.5 * index, 4.4, "#555", { align: "left" });
  });
}
