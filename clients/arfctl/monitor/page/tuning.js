// The form with a detector's settings, for one channel or for all.

import { $, children, count, fromTemplate, options, write } from "./dom.js";
import { order } from "./link.js";

const SOUND = ["threshold", "level", "band", "min_duration", "min_gap"];
const SETTINGS = {
  sound: SOUND,
  song: SOUND,
  ultrasound: ["threshold", "band", "min_duration", "min_gap", "max_duration"],
  spikes: ["threshold", "level", "band", "polarity", "dead_time"],
  edges: ["level", "hysteresis", "polarity"],
};
const UNITS = { threshold: "\u00d7 noise", band: "Hz", min_duration: "s", min_gap: "s", max_duration: "s", dead_time: "s", polarity: "" };

let shown = ""; // what the form is about. Nothing that was typed for one thing may be sent to another
let isForAll = false;

export const settingsOn = (detector, channel) => detector.channel_in_force?.[channel] ?? detector.settings;

const editedInputs = () => [...document.querySelectorAll("#settings .edited")];

/** Returns only what was typed, so that the other settings keep following their defaults. */
function editedSettings() {
  const settings = {};
  for (const { name, value } of editedInputs()) {
    const numbers = value.trim().split(/[\s,]+/).map(Number);
    if (!value.trim()) settings[name] = null;
    else if (!numbers.every(Number.isFinite)) settings[name] = value.trim();
    else settings[name] = numbers.length > 1 ? numbers : numbers[0];
  }
  return settings;
}

function forgetEdits() {
  for (const input of editedInputs()) input.classList.remove("edited");
  if (document.activeElement.matches("#settings input")) document.activeElement.blur();
}

function noteOn(detector, channel) {
  const own = detector.channel_settings ?? {}, others = Object.keys(own);
  if (channel) return own[channel] ? `${channel} has its own ${Object.keys(own[channel]).join(", ")}. Clear a field to use the detector's setting again.` : "";
  const keeping = others.length ? ` ${count(others.length, "channel keeps its", "channels keep their")} own settings: ${others.slice(0, 8).join(", ")}` : "";
  return `A level is in each channel's own units.${keeping}`;
}

/** `detector` is undefined if the channel has none of that name. `units` are the channel's. */
export function showTuning(rig, name, detector, channel, units) {
  const subject = JSON.stringify([rig, name, channel]);
  if (subject !== shown) [shown, isForAll] = [subject, false], forgetEdits();
  const hasChoice = detector?.channels.length > 1 || Boolean(detector?.channel_settings?.[channel]);
  const only = hasChoice && !isForAll ? channel : null;
  $("#tune").hidden = !name;
  $("#reach").parentElement.hidden = !hasChoice;
  options($("#reach"), ["one", "all"], isForAll ? "all" : "one", (each) => (each === "one" ? `${channel} only` : `all ${count(detector?.channels.length ?? 0, "channel")}`));
  write($("#tune-note"), hasChoice ? noteOn(detector, only) : "");
  const labels = children($("#settings"), SETTINGS[detector?.kind] ?? [], (key) => {
    const label = fromTemplate("setting", key), input = Object.assign($("input", label), { name: key });
    input.oninput = () => input.classList.add("edited");
    return label;
  });
  for (const label of labels) {
    const input = $("input", label), value = [settingsOn(detector, only)[input.name] ?? []].flat().join(", ");
    if (!input.matches(".edited") && input.value !== value) input.value = value;
    input.classList.toggle("own", input.name in (detector.channel_settings?.[only] ?? {}));
    write($(".unit", label), UNITS[input.name] ?? (SETTINGS[detector.kind] === SOUND ? `${units} RMS` : units));
  }
  $("#reach").onchange = ({ target }) => {
    isForAll = target.value === "all";
    showTuning(rig, name, detector, channel, units);
  };
  $("#tune").onsubmit = async (event) => {
    event.preventDefault();
    const sent = editedInputs().map((input) => [input, input.value]);
    if (!sent.length || !(await order(rig, "tune", { detector: name, channel: only, settings: editedSettings() }))) return;
    // What was typed while the order was on its way is still to be sent.
    for (const [input, value] of sent) if (input.value === value) input.classList.remove("edited");
  };
}
