import { Link } from "./link.js";
import { Screen } from "./screen.js";

const REPORT_MS = 500;
const FLASH_MS = 100;
const TONE_HZ = 1000;
const TONE_SECONDS = 0.07;
const patch = document.getElementById("patch");
const screen = new Screen(document.getElementById("screen"));
let undrawn = null;
let reported = -Infinity;
let frame = 0;
let counted = null;
let flashWanted = false;
let flashed = -Infinity;
let audio = null;

function sound() {
  if (!audio) return;
  const tone = new OscillatorNode(audio, { frequency: TONE_HZ });
  const gain = new GainNode(audio, { gain: 0.2 });
  gain.gain.setTargetAtTime(0, audio.currentTime + TONE_SECONDS, 0.01); // an abrupt end would click
  tone.connect(gain).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 2 * TONE_SECONDS);
}

const link = new Link("participant", {
  setup(setup) {
    patch.hidden = !setup.patch;
    screen.setUp(setup);
  },
  view({ id, view, cues, tones }) {
    undrawn = id;
    screen.show(view);
    if (counted && tones > counted.tones) sound();
    flashWanted ||= Boolean(counted) && cues > counted.cues;
    counted = { cues, tones };
  },
  connected(open) {
    reported = -Infinity;
    if (!open) screen.show({ scene: "text", text: "offline" });
  },
});

function report() {
  reported = performance.now();
  link.send({ visible: document.visibilityState === "visible" });
}

// A browser draws no frames for a page that cannot be seen, so the reports stop by themselves.
function onFrame() {
  frame += 1;
  if (screen.draw() && undrawn !== null) {
    link.send({ drawn: undrawn, frame });
    undrawn = null;
    if (flashWanted) flashed = performance.now();
    flashWanted = false;
  }
  patch.classList.toggle("lit", performance.now() - flashed < FLASH_MS);
  if (screen.setup && performance.now() - reported > REPORT_MS) report();
  requestAnimationFrame(onFrame);
}

// Nobody touches the mouse for many minutes, and the screen must not go dark.
function stayAwake() {
  navigator.wakeLock?.request("screen").catch(() => null);
}

function onVisibility() {
  if (screen.setup) report();
  if (document.visibilityState === "visible") stayAwake();
}

// Browsers grant these only within a click, and Safari the wake lock too.
function onClick() {
  stayAwake();
  audio ??= new AudioContext();
  document.documentElement.requestFullscreen?.().catch(() => null);
}

function onFullscreen() {
  screen.hint = document.fullscreenElement ? null : "fullscreen";
  screen.stale = true;
}

document.addEventListener("visibilitychange", onVisibility);
document.addEventListener("fullscreenchange", onFullscreen);
document.addEventListener("click", onClick);
onFullscreen();
onVisibility();
requestAnimationFrame(onFrame);
