// The participant's page. It draws each view, and reports when it has drawn one and whether it is visible.

import { Link } from "./link.js";
import { Screen } from "./screen.js";

const REPORT_MS = 500; // between two reports of the visibility
const FLASH_MS = 100; // of the photodiode's patch
const TONE_HZ = 1000;
const TONE_SECONDS = 0.07;
const patch = document.getElementById("patch");
const screen = new Screen(document.getElementById("screen"));
let undrawnId = null; // of the newest view, until it has been drawn
let lastReport = -Infinity;
let frame = 0;
let lastCounts = null; // the session's counts of cues and tones; a rise asks for a flash or a tone
let flashWanted = false;
let lastFlash = -Infinity;
let audio = null;

function playTone() {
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
    undrawnId = id;
    screen.show(view);
    if (lastCounts && tones > lastCounts.tones) playTone();
    flashWanted ||= Boolean(lastCounts) && cues > lastCounts.cues;
    lastCounts = { cues, tones };
  },
  connected(open) {
    lastReport = -Infinity;
    if (!open) screen.show({ scene: "text", text: "offline" });
  },
  gone: () => screen.show({ scene: "text", text: "ended" }),
});

function reportVisibility() {
  lastReport = performance.now();
  link.send({ visible: document.visibilityState === "visible" });
}

// A browser draws no frames for a page that cannot be seen, so the reports stop by themselves.
function onFrame() {
  frame += 1;
  if (screen.draw() && undrawnId !== null) {
    link.send({ drawn: undrawnId, frame });
    undrawnId = null;
    if (flashWanted) lastFlash = performance.now();
    flashWanted = false;
  }
  patch.classList.toggle("lit", performance.now() - lastFlash < FLASH_MS);
  if (screen.setup && performance.now() - lastReport > REPORT_MS) reportVisibility();
  requestAnimationFrame(onFrame);
}

// Nobody touches the mouse for many minutes, and the screen must not go dark.
function stayAwake() {
  navigator.wakeLock?.request("screen").catch(() => null);
}

function onVisibility() {
  if (screen.setup) reportVisibility();
  if (document.visibilityState === "visible") stayAwake();
}

// Browsers allow sound and full screen only within a click. In Safari that holds for the wake lock too.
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
