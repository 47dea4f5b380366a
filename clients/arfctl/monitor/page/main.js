// Wires the page to the monitor: status once a second, a stream for the chosen channel, orders.

import { $, children, duration, fromTemplate, make, options, write } from "./dom.js";
import * as panels from "./panels.js";
import { Scope } from "./scope.js";

const STATUS_MS = 1000;
const GONE = "The monitor does not answer. Is `arfctl monitor` still running?";
const DONE = { start: "Started", stop: "Stopped", split: "Split" };

const scope = new Scope($("#scope"));
let rigs = new Map(); // each rig's last reply to `status`, by its label
let label = null;
let stream = null;
let streamKey = "";
let viewedChannel = "";
let toastTimer = null;

const failure = (message) => ({ ok: false, error: { message } });
const isFrozen = () => $("#freeze").ariaPressed === "true";

async function ask(path, request = {}) {
  try {
    return await (await fetch(path, { ...request, signal: AbortSignal.timeout(20000) })).json();
  } catch {
    return failure(GONE);
  }
}

async function refresh() {
  const replies = await ask("api/status");
  const labels = rigs.size ? [...rigs.keys()] : [""];
  rigs = new Map(replies.error ? labels.map((each) => [each, replies]) : replies);
  render();
}

async function order(op, fields, done) {
  const body = JSON.stringify({ rig: label, op, fields });
  const reply = await ask("api/order", { method: "POST", body });
  $("#toast").hidden = reply.ok;
  if (reply.ok) {
    panels.note(done);
  } else {
    panels.note(reply.error.message, "bad");
    write($("#toast"), reply.error.message);
    clearTimeout(toastTimer);
    toastTimer = setTimeout(() => ($("#toast").hidden = true), 8000);
  }
  refresh();
  return reply;
}

function chooseRig(chosen) {
  label = chosen;
  // Nothing typed for one rig may be sent to another.
  panels.forgetEdits();
  $("#activity").replaceChildren();
  panels.showDevices({});
  freeze(false);
}

function chooseChannel(name) {
  $("#channel").value = name;
  freeze(false);
}

function freeze(frozen) {
  $("#freeze").ariaPressed = frozen;
  if (!frozen) streamKey = "";
  render();
}

function render() {
  if (!rigs.has(label)) [label] = rigs.keys();
  const tabs = children($("#rigs"), [...rigs.keys()], (each) =>
    Object.assign(fromTemplate("rig-tab", each), { onclick: () => chooseRig(each) }),
  );
  for (const tab of tabs) {
    const { name } = tab.dataset;
    const { rig, healthy } = rigs.get(name);
    write($(".name", tab), name || rig || "rig");
    write($(".dot", tab), "", healthy ? "good" : "bad");
    tab.title = healthy ? "Healthy" : "Needs attention";
    tab.ariaPressed = name === label;
  }
  const allWell = [...rigs.values()].every(({ healthy }) => healthy);
  document.title = `${allWell ? "" : "\u26a0 "}arfd monitor`;

  const status = rigs.get(label);
  const verdict = !status.ok ? "No answer" : status.healthy ? "Healthy" : "Unhealthy";
  write($("#health"), verdict, status.healthy ? "good" : "bad");
  children($("#problems"), status.problems ?? [status.error.message], (text) => make("li", text));
  $("#rig").inert = !status.ok;
  if (status.ok) renderRig(status);
  else $("#rig").hidden ||= $("#rig").label !== label;
  listen(status);
}

function renderRig({ devices, detectors, recorders, outputs }) {
  Object.assign($("#rig"), { hidden: false, label });
  options($("#channel"), Object.values(devices).flatMap(({ channels }) => channels));
  const channel = $("#channel").value;
  const watching = Object.keys(detectors).filter((name) => detectors[name].channels.includes(channel));
  const before = $("#detector").value;
  options($("#detector"), watching);
  if ($("#detector").value !== before) panels.forgetEdits();
  scope.detector = detectors[$("#detector").value] ?? null;
  if (channel !== viewedChannel && scope.detector) {
    $("#view").value = scope.isSound ? "spectrogram" : "trace";
  }
  viewedChannel = channel;
  scope.view = $("#view").value;
  const names = Object.keys(recorders);
  const targets = names.length > 1 ? [...names, "*"] : names;
  options($("#mark-recorder"), targets, (name) => (name === "*" ? "all recorders" : name));
  panels.showRecorders({ recorders, outputs }, (op, recorder) => order(op, { recorder }, `${DONE[op]} ${recorder}`));
  panels.showDevices(devices, channel, chooseChannel);
  panels.showSettings(scope.detector);
  scope.draw();
}

/** A page that nobody sees has no stream, and so costs the rig next to nothing. */
function listen(status) {
  const [channel, detector, span] = ["#channel", "#detector", "#span"].map((id) => $(id).value);
  const query = new URLSearchParams({ rig: label, channel, detector, span });
  const wanted = status.ok && !document.hidden;
  const signals = wanted && Object.entries(status.devices).map(([name, { rate, format }]) => [name, rate, format]);
  const key = wanted ? `${query} ${status.run} ${signals} ${scope.detector?.settings.band}` : "";
  if (key === streamKey && stream?.readyState !== EventSource.CLOSED) return;
  stream?.close();
  [stream, streamKey] = [null, key];
  if (!wanted) return;
  if (!isFrozen()) scope.clear();
  showLegend();
  stream = new EventSource(`api/stream?${query}`);
  stream.onmessage = ({ data }) => receive(JSON.parse(data), channel, detector, status.devices);
}

function receive(update, channel, detector, devices) {
  write($("#scope-note"), update.error?.message ?? "");
  if (update.error) return;
  update.level.forEach(panels.showLevels);
  for (const { entry, state } of update.entry) panels.note(`Entry ${entry} ${state === "open" ? "opened" : state}`);
  for (const { device, lost_frames: lost, cause } of update.gap) {
    panels.note(`Gap of ${duration(lost / devices[device].rate)} on ${device}: ${cause}`, "bad");
  }
  for (const { output, name, state } of update.stimulus.filter(({ state }) => state !== "ended")) {
    panels.note(`${name} on ${output}: ${state}`, ["cut", "missed"].includes(state) ? "warn" : "");
  }
  if (isFrozen()) return;
  for (const { thresholds } of update.level) scope.level = thresholds[detector]?.[channel] || scope.level;
  if (update.columns) scope.addColumns(update.columns);
  for (const event of update.event) scope.addEvent(event);
  scope.draw();
  showLegend();
}

function showLegend() {
  const { detector, about, level, events } = scope;
  write($("#detections"), detector ? `${events.size} detected` : "");
  write($("#threshold"), detector && about && level ? `threshold ${scope.describe(level)}` : "");
}

$("#mark").onsubmit = async (event) => {
  event.preventDefault();
  const [name, recorder] = [$("#mark-name").value, $("#mark-recorder").value];
  const { devices, recorders } = rigs.get(label);
  const where = $("#mark-recorder").selectedOptions[0].text;
  const reply = await order("mark", { name, recorder }, `Marked \u201c${name}\u201d on ${where}`);
  if (!reply.ok) return;
  $("#mark-name").select();
  // A frame counts the recorder's primary device, which need not be the one in the picture.
  const shown = Object.values(devices).find(({ channels }) => channels.includes(viewedChannel));
  const same = Object.keys(reply.frames).find((n) => shown.channels.includes(recorders[n].channels[0]));
  if (same) scope.marks.push({ frame: reply.frames[same], name });
};

$("#tune").onsubmit = async (event) => {
  event.preventDefault();
  const [detector, settings] = [$("#detector").value, panels.editedSettings()];
  const changes = Object.entries(settings).map(([key, value]) => `${key} ${value ?? "unset"}`);
  if (!changes.length) return;
  const reply = await order("tune", { detector, settings }, `Tuned ${detector}: ${changes.join(", ")}`);
  if (!reply.ok) return;
  panels.forgetEdits();
  document.activeElement.blur();
};

$("#freeze").onclick = () => freeze(!isFrozen());
$("#view").onchange = render;
$("#channel").onchange = $("#span").onchange = () => freeze(false);
$("#detector").onchange = () => {
  panels.forgetEdits();
  freeze(false);
};
document.onvisibilitychange = () => rigs.size && render();

for (;;) {
  await refresh().catch(console.error);
  await new Promise((resolve) => setTimeout(resolve, STATUS_MS));
}
