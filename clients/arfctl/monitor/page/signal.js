// The channel on view: choosing it, its picture, its sound and its detector.

import { $, options, toast, write } from "./dom.js";
import { rigs } from "./link.js";
import { amend, place } from "./place.js";
import { Scope, findsSounds, unitsOf } from "./scope.js";
import { Speaker } from "./speaker.js";
import { Stack } from "./stack.js";
import { settingsOn, showTuning } from "./tuning.js";

const STACKED = 32; // as in streams.py
const VIEWS = { spectrogram: "Spectrogram", trace: "Trace", stack: "Many channels" };
const SPANS = ["0.5", "2", "5", "20"];

const scope = new Scope($("#scope")), speaker = new Speaker();
const stack = new Stack($("#stack"), (channel) => choose({ channel, view: "stack" }));
let viewed = { choice: "", stream: "", rig: "", neighbours: [] }; // what the picture is of
let units = "";

const isOn = (button) => $(button).ariaPressed === "true";
const redraw = () => document.dispatchEvent(new Event("choice"));

/** Returns what changes with the channel: a detector that does not watch it, and a recorder that does not store it. */
function following(channel) {
  const { rig, detector, recorder, view } = place(), { detectors, recorders } = rigs.get(rig).status;
  const storing = Object.keys(recorders).filter((name) => recorders[name].channels.includes(channel));
  const other = detectors[detector]?.channels.includes(channel) ? {} : { detector: "", view: view === "stack" ? view : "" };
  return { ...other, recorder: recorder === "*" || storing.includes(recorder) ? recorder : (storing[0] ?? recorder) };
}

/** Changes some choices of the place. */
export function choose(changes) {
  amend({ ...(changes.channel && following(changes.channel)), ...changes });
  redraw();
}

export function leaveSignal() {
  viewed = { choice: "", stream: "", rig: "", neighbours: [] };
  $("#listen").ariaPressed = false;
  speaker.stop();
}

/** Draws a mark, given each recorder's channels and its frame, which counts the device of the first channel. */
export function drawMark(rig, name, frames) {
  const found = frames.find(([channels]) => rig === viewed.rig && channels.includes(place().channel) && viewed.neighbours.includes(channels[0]));
  if (found && !isOn("#freeze")) scope.marks.push({ frame: found[1], name });
}

/** Fills in what the address leaves open, and writes that down, so that it never changes unasked. */
function settle({ devices, detectors }) {
  const channels = Object.values(devices).flatMap((device) => device.channels);
  const { channel = channels[0] } = place();
  const watching = Object.keys(detectors).filter((name) => detectors[name].channels.includes(channel));
  const { detector = watching[0] ?? "", view, span } = place();
  const usual = !detector || findsSounds(detectors[detector]) ? "spectrogram" : "trace";
  const chosen = { channel, detector, view: Object.hasOwn(VIEWS, view) ? view : usual, span: SPANS.includes(span) ? span : "5" };
  amend(chosen);
  options($("#channel"), channels, channel);
  options($("#detector"), watching, detector);
  options($("#view"), Object.keys(VIEWS), chosen.view, (each) => VIEWS[each]);
  options($("#span"), SPANS, chosen.span, (each) => `${each} s`);
  return { ...chosen, found: watching.includes(detector) ? detectors[detector] : undefined };
}

/** Returns the channels of the stack: up to 32 of the detector's, or of the device's, around the chosen one. */
function bankOf(channel, device, detector) {
  const all = device.channels.filter((each) => detector?.channels.includes(each) ?? true);
  const first = STACKED * Math.floor(all.indexOf(channel) / STACKED);
  return all.slice(first, first + STACKED);
}

function showLegend() {
  const { detector, about, level, events } = scope, isStack = $("#scope").hidden;
  write($("#detections"), detector ? `${isStack ? stack.eventCount : events.size} detected` : "");
  write($("#threshold"), !isStack && detector && about && level ? `threshold ${scope.describe(level)}` : "");
}

/** Shows the chosen channel of a rig, and returns the streams that it needs. */
export function showSignal(rig, status) {
  const { channel, detector: name, view, span, found } = settle(status), isStack = view === "stack";
  const [deviceName, device] = Object.entries(status.devices).find(([, each]) => each.channels.includes(channel)) ?? [];
  if (rig !== viewed.rig) leaveSignal();
  const choice = JSON.stringify([rig, channel, name, span, isStack]), isNew = choice !== viewed.choice;
  if (isNew) {
    [$("#freeze").ariaPressed, units] = [false, ""];
    if (!isStack || !device) [viewed.stream, scope.detector] = ["", null], scope.clear(), stack.show([]);
  }
  Object.assign(viewed, { choice, rig, neighbours: device?.channels ?? [] });
  [$("#scope").hidden, $("#stack").hidden, $("#volume").hidden] = [isStack, !isStack, !isOn("#listen")];
  Object.assign(scope, { view });
  stack.chosen = channel;
  showTuning(rig, name, found, channel, units);
  const picture = isStack ? stack : scope, note = (text) => write($("#scope-note"), text);
  if (!device) note(`Channel ${channel} is no longer on this rig.${scope.about ? " This is its last picture." : ""}`);
  else if (name && !found) note(`Detector ${name} no longer watches ${channel}.`);
  else note(isOn("#freeze") ? `Frozen: ${channel} as it was.` : "");
  showLegend();
  picture.draw();
  if (!device) return [];

  const settings = found && settingsOn(found, isStack ? null : channel), streams = [];
  // A reply can come after the user has chosen something else.
  const isHeard = () => isOn("#listen") && choice === viewed.choice;
  const hear = (updates) => updates.forEach((update) => update.samples && isHeard() && speaker.add(update, found?.kind === "spikes"));
  if (isOn("#listen")) streams.push({ stream: { kind: "sound", rig, channel }, receive: hear });
  if (isOn("#freeze")) return streams;

  const stream = {
    kind: isStack ? "stack" : "signal",
    rig,
    channels: isStack ? bankOf(channel, device, found) : [channel],
    detector: found ? name : "",
    band: settings?.band ?? null,
    span: Number(span),
    source: `${status.run} ${deviceName} ${device.rate} ${device.format}`,
  };
  const key = JSON.stringify(stream);
  if (key !== viewed.stream) (viewed.stream = key), scope.clear(), stack.show(stream.channels);
  scope.detector = found ? { kind: found.kind, settings } : null;
  const ifCurrent = (receive) => (updates) => key === viewed.stream && !isOn("#freeze") && receive(updates);
  const draw = (updates) => {
    for (const update of updates) if (!update.error) picture.add(update);
    if (updates.at(-1).error) note(updates.at(-1).error.message);
    const about = isStack ? stack.aboutOf(channel) : scope.about;
    if (about) units = unitsOf(about);
    picture.draw();
    showLegend();
  };
  const setThreshold = (updates) => {
    for (const { thresholds } of updates.flatMap(({ levels }) => levels ?? [])) scope.level = thresholds[name]?.[channel] || scope.level;
  };
  return [...streams, { stream: { kind: "levels", rig, device: deviceName }, receive: ifCurrent(setThreshold) }, { stream, receive: ifCurrent(draw) }];
}

for (const key of ["channel", "detector", "view", "span"]) $(`#${key}`).onchange = ({ target }) => choose({ [key]: target.value });
$("#freeze").onclick = () => {
  $("#freeze").ariaPressed = !isOn("#freeze");
  redraw();
};
$("#listen").onclick = () => {
  $("#listen").ariaPressed = !isOn("#listen");
  speaker.stop();
  redraw();
};
$("#volume").oninput = ({ target }) => (speaker.gainDb = Number(target.value));
speaker.gainDb = Number($("#volume").value);
speaker.onsilent = () => toast("The browser is not playing the sound. Check this computer's sound output.");
