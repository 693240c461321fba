// The participant's screen, which the operator's page mirrors. A task's drawing in tasks/ exports
// `draw(pen, view, {scenery, texts, age})`, and returns true if it wants to be drawn again in the next frame.
// `age` is the seconds since the view arrived.

import { COLOURS, Pen, fitCanvas } from "./pen.js";

export class Screen {
  constructor(canvas) {
    this.canvas = canvas;
    this.pen = new Pen(canvas);
    this.hint = null; // the key of a text for the foot of the screen
    new ResizeObserver(() => (this.stale = true)).observe(canvas);
  }

  async setUp(setup) {
    this.drawing = await import(`./tasks/${setup.drawing}.js`);
    this.setup = setup;
    this.stale = true;
  }

  show(view) {
    Object.assign(this, { view, since: performance.now(), stale: true });
  }

  // Draws the view if it is stale, and returns whether it did.
  draw() {
    if (!this.stale || !this.setup || !this.view) return false;
    const { pen, view, canvas } = this;
    const { texts, scenery, simulated } = this.setup;
    this.stale = false;
    fitCanvas(canvas);
    pen.clear();
    if (view.text) {
      pen.paragraph(texts[view.text], view.instruction ? -12 : 0, 5, COLOURS.ink, 140);
      if (view.instruction) pen.paragraph(texts[view.instruction] ?? "", 4, 3.6, COLOURS.soft);
    } else if (view.scene === "cross") {
      pen.cross();
    } else if (view.scene !== "blank") {
      this.stale = this.drawing.draw(pen, view, { scenery, texts, age: (performance.now() - this.since) / 1000 });
    }
    if (simulated) pen.text(texts.simulated, 3 - pen.right, 3.5 - pen.bottom, 2.3, COLOURS.soft, { align: "left" });
    if (this.hint && view.scene === "break") pen.text(texts[this.hint], 0, pen.bottom - 3.5, 2.3, COLOURS.soft);
    if (canvas.dataset.scene !== view.scene || view.text) {
      canvas.dataset.scene = view.scene;
      canvas.ariaLabel = view.text ? texts[view.text] : view.scene;
    }
    return true;
  }
}
