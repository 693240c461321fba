// Draws task=menu: the list of rooms or of a room's devices, in a frame that lights up at a prompt.

import { COLOURS } from "../pen.js";

const WIDTH = 70;
const TOP = -24;
const HEIGHT = 64;

function drawEntries(pen, { room, entry, on, selects }, { rooms, selectAfter }, texts) {
  const devices = rooms.find(([name]) => name === room)?.[1];
  const names = devices ? [...devices, texts.back] : rooms.map(([name]) => name);
  const pitch = Math.min(13, HEIGHT / names.length);
  names.forEach((name, index) => {
    const y = TOP + HEIGHT / 2 + (index - (names.length - 1) / 2) * pitch;
    const ink = index === entry ? COLOURS.ground : COLOURS.ink;
    const box = [-WIDTH / 2, y - 0.43 * pitch, WIDTH, 0.86 * pitch];
    pen.box(...box, index === entry ? COLOURS.blue : COLOURS.panel, { radius: 1.5 });
    if (index === entry && selects) pen.box(box[0], y + 0.3 * pitch, (WIDTH * selects) / selectAfter, 1, COLOURS.ink);
    pen.text(name, 4 - WIDTH / 2, y, 4.2, ink, { align: "left", width: WIDTH - 24 });
    if (index < (devices?.length ?? 0)) {
      const lit = on.includes(`${room}/${name}`);
      pen.text(lit ? texts.device_on : texts.device_off, WIDTH / 2 - 9, y, 3, ink, { align: "right", width: 10 });
      pen.disc(WIDTH / 2 - 5, y, 1.8, lit && index !== entry ? COLOURS.yellow : ink, lit ? 0 : 0.4);
    }
  });
}

export function draw(pen, view, { scenery, texts }) {
  if (view.scene === "imagine") {
    if (view.cue === "rest") pen.disc(0, 0, 8, COLOURS.orange, 2);
    else pen.arrow(view.cue, 0, 0, 12, COLOURS.orange);
    return;
  }
  const { request, prompt, feedback, outcome } = view;
  if (request) pen.text(`${texts.request}:  ${request.replace("/", " › ")}`, 0, -42, 4.6, COLOURS.orange);
  const colour = prompt ? COLOURS.ink : COLOURS.dim;
  pen.box(-WIDTH / 2 - 4, TOP - 9, WIDTH + 8, HEIGHT + 12, colour, { radius: 3, stroke: prompt ? 1.4 : 0.3 });
  pen.text(feedback.room ?? texts.home, 0, TOP - 3, 3.6, COLOURS.soft, { width: WIDTH });
  drawEntries(pen, feedback, scenery, texts);
  for (const [side, x, words] of [["left", -59, texts.cycle], ["right", 59, texts.select]]) {
    pen.arrow(side, x, 4, 6, colour);
    pen.text(words, x, 13, 3.6, prompt ? COLOURS.ink : COLOURS.soft, { width: 34 });
  }
  pen.outcome(outcome, 59, -22);
}
