// Draws task=driving: the road from behind the car, and a map of the track. Its calibration is drawn as task=graz.

import { COLOURS } from "../pen.js";
import { draw as drawCued } from "./graz.js";

// The camera follows the car, in metres. FOCUS and HORIZON are in the stage's units.
const BEHIND = 14;
const ABOVE = 8;
const NEAREST = 3; // the least depth that is drawn
const SIGHT = 130; // how much of the road ahead is drawn
const FOCUS = 80; // the focal length
const HORIZON = -22;
const MAX_EXTRAPOLATION = 0.1; // seconds by which the car moves on between two of the session's states

// Returns x, y and heading at a distance along the centre line, and `offset` to its left.
function placeAt({ line, spacing }, along, offset = 0) {
  const index = (((along / spacing) % line.length) + line.length) % line.length;
  const [from, to] = [line[Math.floor(index)], line[Math.ceil(index) % line.length]];
  const [x, y] = [0, 1].map((axis) => from[axis] + (index % 1) * (to[axis] - from[axis]));
  const heading = from[2] + (index % 1) * Math.asin(Math.sin(to[2] - from[2]));
  return [x - offset * Math.sin(heading), y + offset * Math.cos(heading), heading];
}

function drawRoad(pen, scenery, along, [carX, carY, heading]) {
  const [cos, sin] = [Math.cos(heading), Math.sin(heading)];
  // From a point of the road to its place on the stage, in perspective.
  const project = (distance, offset) => {
    const [x, y] = placeAt(scenery, distance, offset);
    const depth = Math.max(NEAREST, (x - carX) * cos + (y - carY) * sin + BEHIND);
    return [(FOCUS * ((x - carX) * sin - (y - carY) * cos)) / depth, HORIZON + (FOCUS * ABOVE) / depth];
  };
  const { spacing, width } = scenery;
  const first = Math.floor((along - 2 * BEHIND) / spacing);
  const marks = Array.from({ length: (SIGHT + 2 * BEHIND) / spacing }, (_, index) => (first + index) * spacing);
  const strip = (distances, left, right, colour) => {
    const sides = [distances.map((d) => project(d, left)), distances.map((d) => project(d, right)).reverse()];
    pen.path(sides.flat(), colour);
  };
  strip(marks, width / 2 + 0.35, -width / 2 - 0.35, COLOURS.soft);
  strip(marks, width / 2, -width / 2, "#363c44");
  for (const distance of marks) {
    // The dashes of the centre line, and the finish line.
    if (distance % (4 * spacing) === 0) strip([distance, distance + 1.5 * spacing], 0.15, -0.15, COLOURS.soft);
    if (distance % (scenery.line.length * spacing) === 0) strip([distance, distance + 1], width / 2, -width / 2, COLOURS.ink);
  }
}

function drawCar(pen, steering, offRoad) {
  const y = HORIZON + (FOCUS * ABOVE) / BEHIND;
  for (const x of [-5.6, 3.4]) pen.box(x, y - 1, 2.2, 3, "#000", { radius: 0.6 });
  pen.path([[-4.6, y - 4], [-3.4, y - 8], [3.4, y - 8], [4.6, y - 4]], COLOURS.ink);
  pen.path([[-3.7, y - 4.6], [-2.9, y - 7.2], [2.9, y - 7.2], [3.7, y - 4.6]], COLOURS.panel);
  pen.box(-6, y - 4.4, 12, 4.8, offRoad ? COLOURS.orange : COLOURS.blue, { radius: 1.2 });
  if (steering !== "rest") pen.arrow(steering, steering === "left" ? -11 : 11, y - 2, 3);
}

function drawMap(pen, { line }, [carX, carY]) {
  const spans = [0, 1].map((axis) => [Math.min, Math.max].map((edge) => edge(...line.map((point) => point[axis]))));
  const scale = 18 / Math.max(...spans.map(([low, high]) => high - low));
  const onMap = ([x, y]) => [pen.right - 4 + (x - spans[0][1]) * scale, 4 - pen.bottom - (y - spans[1][1]) * scale];
  pen.path([...line.filter((_, index) => index % 4 === 0), line[0]].map(onMap), COLOURS.dim, 0.7);
  pen.disc(...onMap([carX, carY]), 1.1, COLOURS.blue);
}

export function draw(pen, view, { scenery, texts, age }) {
  if (view.scene !== "drive") return drawCued(pen, view);
  const { along, offset, skew, speed, turn } = view.car;
  const seconds = Math.min(age, MAX_EXTRAPOLATION);
  const [x, y, road] = placeAt(scenery, along, offset);
  const heading = road + skew + turn * seconds;
  const pose = [x + speed * seconds * Math.cos(heading), y + speed * seconds * Math.sin(heading), heading];
  pen.box(-pen.right, HORIZON, 2 * pen.right, pen.bottom - HORIZON, "#1b2723");
  drawRoad(pen, scenery, along, pose);
  drawCar(pen, view.feedback, Math.abs(offset) > scenery.width / 2);
  drawMap(pen, scenery, pose);
  const lap = Math.floor(along / (scenery.line.length * scenery.spacing)) + 1;
  if (speed) pen.text(`${texts.lap} ${lap}`, 0, 7 - pen.bottom, 3.6, COLOURS.soft);
  return speed > 0 && age < MAX_EXTRAPOLATION;
}
