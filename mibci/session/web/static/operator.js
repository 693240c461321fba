// The operator's page. It shows the session's status (session/messages.py), and sends each button's act.

import { drawHead } from "./head.js";
import { Link } from "./link.js";
import { CLASS_COLOURS } from "./pen.js";
import { Screen } from "./screen.js";
import { Traces } from "./traces.js";

const CONFIRM_MS = 4000; // how long a button waits for its second click
const DOUBLE_CLICK_MS = 600; // a second click that comes sooner confirms nothing
const MIRROR_MS = 50; // between two drawings of the mirror; the participant's page needs the processor more
const byId = (id) => document.getElementById(id);
const mirror = new Screen(byId("mirror"));
const buttons = [...document.querySelectorAll("[data-act]")];
const shown = new Map(); // the JSON that each part of the page last showed
let setup = null;
let traces = null;
let allowedActs = [];

// Makes an element. Names come from files and streams, so they become text and never HTML.
function element(tag, text = "", children = []) {
  const made = Object.assign(document.createElement(tag), { textContent: text });
  made.append(...children);
  return made;
}

function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// Calls `update` only if the value differs from the last one under this name.
function whenChanged(name, value, update) {
  const text = JSON.stringify(value);
  if (shown.get(name) !== text) update(value);
  shown.set(name, text);
}

function onSetup(message) {
  setup = message;
  shown.clear();
  mirror.setUp(setup);
  traces = new Traces(byId("traces"), setup.electrodes.length, setup.traceRate);
  write("title", setup.title);
  write("source", setup.source);
  write("meaning", setup.threshold);
  write("setting", setup.budget ? "Budget for the next block: allow" : "Threshold for the next block");
  write("unit", setup.budget ? "false commands a minute" : "");
  [byId("threshold").min, byId("threshold").max] = setup.limits;
  if (setup.label) write("simulated", `${setup.label}: it cannot react to feedback`);
  byId("simulated").hidden = !setup.simulated;
  byId("labels").replaceChildren(...setup.electrodes.map((name) => element("li", name)));
  byId("labels").style.fontSize = `min(0.85rem, ${68 / setup.electrodes.length}vh)`;
  const rows = setup.classes.map((name, index) => {
    const bar = element("div");
    bar.style.background = CLASS_COLOURS[index % CLASS_COLOURS.length];
    return [element("span", name), element("div", "", [bar]), element("span")];
  });
  byId("probabilities").replaceChildren(...rows.flat());
}

// Returns what stands at the top: a headline, and a line below it.
function describe({ state, plan, failure, verdict, closing, hold, aborting, lost, missing }) {
  const block = plan.find((entry) => entry.state === "current")?.label;
  if (closing && block) return ["The session has stopped.", closing.join("\n")];
  if (closing) return [missing ? "The session has ended with trials missing." : "The session is complete.", closing.join("\n")];
  if (state === "over") return ["Finishing.", "The report is being written."];
  if (state === "training") return ["Training the decoder.", "The signal is still being read."];
  if (state === "starting") return [`Waiting for the signal: ${block}.`, "The block starts when the signal comes."];
  if (state === "running" && (hold || lost)) return [`Waiting: ${block}.`, ""];
  if (state === "running") return [`${aborting ? "Every trial is being aborted" : "Recording"}: ${block}.`, ""];
  if (failure) return ["Training failed. The recording is safe.", failure];
  if (state === "check") return ["Signal check.", `Fix any electrode that is marked. Then comes: ${block}.`];
  return [block ? `Next: ${block}.` : "Finishing.", verdict?.text ?? ""];
}

// Returns the sentences of the alert, which is hidden when there is none.
function problems({ state, hold, aborting, lost, watched, output }) {
  if (state === "over") return [];
  const unseen = "The participant's page is closed or hidden. Open it in a window of its own.";
  const general = lost ? "The signal is lost." : !watched && unseen;
  const ofTask = hold ? `The task waits: ${hold}.` : aborting && `No trial counts while there is: ${aborting}.`;
  return [general || ofTask, output].filter(Boolean);
}

// Each button keeps its place while it is absent, so that none ever moves under the pointer.
function showActs(acts) {
  allowedActs = acts;
  const field = byId("threshold");
  field.disabled = !acts.includes("threshold");
  const refused = !field.disabled && !field.validity.valid;
  write("refusal", refused ? `Give a number from ${field.min} to ${field.max}. Until then, no block starts.` : "");
  for (const button of buttons) {
    const allowed = acts.includes(button.dataset.act);
    button.classList.toggle("absent", !allowed);
    button.disabled = !allowed || (refused && button.dataset.act === "start");
  }
}

function showPlan(plan) {
  const rows = plan.map(({ label, state, result }) => {
    return Object.assign(element("li", "", [element("span", label), element("span", result)]), { className: state });
  });
  byId("plan").replaceChildren(...rows);
  rows.find((row) => row.className === "current")?.scrollIntoView({ block: "nearest" });
}

function showElectrodes([states]) {
  const poor = Object.entries(states).filter(([, state]) => state !== "good");
  const list = poor.slice(0, 6).map(([name, state]) => `${name} ${state}`).join(", ");
  const more = poor.length > 6 ? ` and ${poor.length - 6} more` : "";
  write("poor", Object.keys(states).length ? list + more || "all good" : "no signal");
  drawHead(byId("head"), setup.electrodes, setup.positions, states);
}

function showProbabilities(probabilities) {
  const cells = byId("probabilities").children;
  setup.classes.forEach((_, index) => {
    cells[3 * index + 1].firstChild.style.transform = `scaleX(${probabilities?.[index] ?? 0})`;
    cells[3 * index + 2].textContent = probabilities?.[index].toFixed(2) ?? "-";
  });
}

function onStatus(status) {
  const [headline, detail] = describe(status);
  const minutes = Math.ceil(status.secondsLeft / 60);
  document.body.dataset.state = status.state;
  write("headline", headline);
  write("detail", detail);
  write("problem", problems(status).join(" "));
  byId("alert").hidden = !problems(status).length;
  byId("control").classList.toggle("doubtful", Boolean(status.failure || status.verdict?.usable === false));
  write("hits", status.hits);
  write("false", status.falseCommands ?? "");
  byId("false-commands").hidden = !status.falseCommands;
  write("loss", `${status.lostPercent} %`);
  write("lag", `${status.lagMs} ms`);
  write("frame", status.frameMs === null ? "-" : `${status.frameMs} ms`);
  write("left", minutes ? `up to ${minutes} min left, without the breaks` : "");
  whenChanged("plan", status.plan, showPlan);
  whenChanged("electrodes", [status.electrodes, innerWidth, byId("head").clientHeight], showElectrodes);
  whenChanged("probabilities", status.probabilities, showProbabilities);
  whenChanged("threshold", [status.threshold, status.state], ([value]) => (byId("threshold").value = value));
  showActs(status.acts);
  whenChanged("notices", status.notices, (notices) => {
    byId("notices").replaceChildren(...notices.map((text) => element("li", text)).reverse());
  });
}

const link = new Link("operator", {
  setup: onSetup,
  status: onStatus,
  view: ({ view }) => mirror.show(view),
  traces: (samples) => traces?.add(samples),
  connected(open) {
    if (open) return;
    write("headline", "The session does not answer.");
    write("detail", "If it has ended, its terminal says why. What was recorded is on disk.");
    showActs([]);
  },
  gone() {
    write("headline", "The session has ended unexpectedly.");
    write("detail", `What was recorded is on disk. ${setup?.resume ?? ""} That opens new pages; close these.`);
  },
  report({ html }) {
    byId("report").href = URL.createObjectURL(new Blob([html], { type: "text/html" }));
    byId("report").hidden = false;
  },
});

// An act that cannot be undone takes a second click.
for (const button of buttons) {
  const label = button.textContent;
  let askedAt = 0;
  let timer = null;
  const restore = () => {
    clearTimeout(timer);
    button.textContent = label;
    button.classList.remove("asking");
    button.style.minWidth = "";
  };
  button.addEventListener("click", () => {
    if (button.dataset.confirm && !button.classList.contains("asking")) {
      button.style.minWidth = `${button.offsetWidth}px`;
      button.textContent = button.dataset.confirm;
      button.classList.add("asking");
      askedAt = performance.now();
      timer = setTimeout(restore, CONFIRM_MS);
    } else if (performance.now() - askedAt > DOUBLE_CLICK_MS) {
      restore();
      link.send({ act: button.dataset.act });
    }
  });
}
byId("threshold").addEventListener("input", () => showActs(allowedActs));
byId("threshold").addEventListener("change", ({ target }) => {
  if (target.validity.valid) link.send({ act: "threshold", value: target.valueAsNumber });
});
byId("open").addEventListener("click", () => window.open("participant", "participant", "popup,width=960,height=600"));
setInterval(() => mirror.draw(), MIRROR_MS);
