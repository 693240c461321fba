// Drawing on a stage of 160 by 100 units, with its origin at the centre and y downwards.

// Okabe and Ito's colours. No meaning rests on colour alone.
export const COLOURS = {
  ground: "#15181c",
  panel: "#242930",
  dim: "#59616b",
  soft: "#a9b1ba",
  ink: "#eef1f4",
  blue: "#56b4e9",
  orange: "#e69f00",
  green: "#009e73",
  yellow: "#f0e442",
};
export const CLASS_COLOURS = [COLOURS.blue, COLOURS.orange, COLOURS.green];
const ANGLES = { right: 0, left: Math.PI, feet: -Math.PI / 2 };

// Gives a canvas as many pixels as it covers. Returns whether that changed it.
export function fitCanvas(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) => Math.round(side * devicePixelRatio));
  if (width === canvas.width && height === canvas.height) return false;
  Object.assign(canvas, { width, height });
  return true;
}

export class Pen {
  constructor(canvas) {
    this.context = canvas.getContext("2d", { alpha: false });
  }

  // Fills the canvas, and scales it so that a stage of this width fits.
  clear(colour = COLOURS.ground, stage = 160) {
    const { context } = this;
    const { width, height } = context.canvas;
    const scale = Math.min(width / stage, height / 100);
    context.setTransform(scale, 0, 0, scale, width / 2, height / 2);
    context.lineCap = context.lineJoin = "round";
    context.textBaseline = "middle";
    // The window reaches this far from the centre, which may be beyond the stage.
    [this.right, this.bottom] = [width / scale / 2, height / scale / 2];
    this.box(-this.right, -this.bottom, 2 * this.right, 2 * this.bottom, colour);
  }

  // Fills the shape, or with a `stroke` draws its outline.
  paint(colour, stroke, shape) {
    const { context } = this;
    context.beginPath();
    shape(context);
    context.fillStyle = context.strokeStyle = colour;
    context.lineWidth = stroke || 1;
    if (stroke) context.stroke();
    else context.fill();
  }

  box(x, y, width, height, colour, { radius = 0, stroke = 0 } = {}) {
    this.paint(colour, stroke, (context) => context.roundRect(x, y, width, height, radius));
  }

  disc(x, y, radius, colour, stroke = 0) {
    this.paint(colour, stroke, (context) => context.arc(x, y, radius, 0, 2 * Math.PI));
  }

  path(points, colour, stroke = 0) {
    this.paint(colour, stroke, (context) => points.forEach(([x, y]) => context.lineTo(x, y)));
  }

  // Calls `draw` with the origin moved to x and y, and turned by `angle`.
  turned(x, y, angle, draw) {
    this.context.save();
    this.context.translate(x, y);
    this.context.rotate(angle);
    draw();
    this.context.restore();
  }

  // Writes one line, squeezed if it is wider than `width`.
  text(words, x, y, size, colour = COLOURS.ink, { align = "center", width = 150 } = {}) {
    const { context } = this;
    context.save();
    context.translate(x, y);
    context.scale(size / 40, size / 40); // browsers space very small fonts unevenly
    Object.assign(context, { font: "40px system-ui, sans-serif", fillStyle: colour, textAlign: align });
    context.fillText(words, 0, 0, (width * 40) / size);
    context.restore();
  }

  // Writes centred text, broken into lines of at most `width`.
  paragraph(words, y, size, colour, width = 110) {
    this.context.font = "40px system-ui, sans-serif";
    const lines = [""];
    for (const { segment } of new Intl.Segmenter(undefined, { granularity: "word" }).segment(words)) {
      const full = (this.context.measureText(lines.at(-1) + segment).width * size) / 40 > width;
      if (full && /[\p{L}\p{N}]/u.test(segment)) lines.push(segment);
      else lines[lines.length - 1] += segment;
    }
    lines.forEach((line, index) => this.text(line.trim(), 0, y + 1.45 * size * index, size, colour));
  }

  cross(size = 7) {
    this.path([[-size, 0], [size, 0]], COLOURS.ink, 0.7);
    this.path([[0, -size], [0, size]], COLOURS.ink, 0.7);
  }

  // Draws an arrow in the direction of the class `cue`, centred on x and y.
  arrow(cue, x, y, size, colour = COLOURS.ink) {
    const half = [[-1, 0.2], [0.25, 0.2], [0.25, 0.55], [1, 0]];
    const outline = [...half, ...half.map(([along, across]) => [along, -across]).reverse()];
    this.turned(x, y, ANGLES[cue], () => this.path(outline.map((point) => point.map((v) => v * size)), colour));
  }

  // Draws a tick for a hit, a cross for a miss, a dash for a timeout, and otherwise nothing.
  outcome(outcome, x, y, size = 5) {
    const strokes = {
      hit: [COLOURS.blue, [[-1, 0.1], [-0.3, 0.8], [1, -0.8]]],
      miss: [COLOURS.orange, [[-0.8, -0.8], [0.8, 0.8]], [[-0.8, 0.8], [0.8, -0.8]]],
      timeout: [COLOURS.soft, [[-0.8, 0], [0.8, 0]]],
    };
    const [colour, ...lines] = strokes[outcome] ?? [];
    for (const line of lines) this.path(line.map(([u, v]) => [x + u * size, y + v * size]), colour, size / 3.5);
  }
}
