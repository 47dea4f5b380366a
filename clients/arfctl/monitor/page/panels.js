// Recorders, level meters and detector settings, drawn from what the rig reports.

import { $, children, decibels, duration, fromTemplate, make, minus, write } from "./dom.js";

const TONES = { recording: "good", failed: "bad", stopping: "warn", stopped: "warn" };
const METER_DB = 72;
const PEAK_FALL_DB = 2; // for each report; there are ten a second
const CLIP_HOLD_MS = 3000;
const DAY_S = 86400;
const SOUND = ["threshold", "level", "band", "min_duration", "min_gap"];
const SETTINGS = {
  sound: SOUND,
  song: SOUND,
  spikes: ["threshold", "level", "band", "polarity", "dead_time"],
  edges: ["level", "hysteresis", "polarity"],
};

export function showRecorders({ recorders, outputs }, order) {
  const cards = children($("#recorders"), Object.keys(recorders), (name) => {
    const card = fromTemplate("recorder", name);
    for (const op of ["start", "stop", "split"]) $(`.${op}`, card).onclick = () => order(op, name);
    return card;
  });
  for (const card of cards) {
    const { state, mode, metadata, stimuli, file, entry, today, ...disk } = recorders[card.dataset.name];
    write($(".mode", card), mode);
    const atRest = mode === "manual" && state === "stopped";
    write($(".state", card), state.replace("_", " "), (!atRest && TONES[state]) || "dim");
    const chips = Object.entries(metadata).map(([key, value]) => `${key}: ${value}`);
    const playing = (disk.outputs ?? []).flatMap((name) => outputs[name].playing ?? []);
    chips.push(...[...new Set([...stimuli, ...playing])].map((name) => `\u25b6 ${name}`));
    children($(".metadata", card), chips, (text) => make("span", text));
    write($(".file", card), file?.split("/").slice(-2).join("/") ?? "\u2013");
    $(".file", card).title = file ?? "";
    write($(".entry", card), entry ?? "\u2013");
    const lost = today?.lost_s ? `, ${duration(today.lost_s)} lost` : "";
    const listened = today && `${duration(today.recorded_s)} recorded, ${duration(today.listened_s)} listened`;
    write($(".today", card), (listened ?? "\u2013") + lost, lost && "bad");
    const left = disk.seconds_left === null ? "" : `${duration(disk.seconds_left)} left, `;
    const free = disk.free_bytes === null ? "\u2013" : `${(disk.free_bytes / 1e9).toFixed(1)} GB`;
    write($(".disk", card), left + free, left && disk.seconds_left < DAY_S ? "warn" : "");
    const stopped = state === "stopped" || state === "stopping";
    $(".start", card).disabled = !stopped && state !== "failed";
    $(".stop", card).disabled = $(".split", card).disabled = stopped;
  }
}

export function showDevices(devices, chosen, choose) {
  for (const panel of children($("#devices"), Object.keys(devices), (n) => fromTemplate("device", n))) {
    const { state, rate, lost_frames: lost, channels } = devices[panel.dataset.name];
    const running = state === "running";
    write($(".rate", panel), running ? `${rate / 1000} kHz` : state, running ? "dim" : "bad");
    write($(".gaps", panel), lost ? `${duration(lost / rate)} lost` : "no gaps", lost ? "bad" : "dim");
    $(".gaps", panel).title = `${lost} frames lost in this run`;
    const meters = children($(".meters", panel), channels, (name) =>
      Object.assign(fromTemplate("meter", name), { title: name, onclick: () => choose(name) }),
    );
    for (const meter of meters) {
      meter.ariaPressed = meter.dataset.name === chosen;
      // A meter that stands still must not look like a microphone that works.
      if (!(performance.now() - meter.heardAt < 1500)) showLevel(meter, null);
    }
  }
}

export function showLevels({ device, channels }) {
  for (const meter of document.querySelectorAll(`.device[data-name="${CSS.escape(device)}"] .meter`)) {
    meter.heardAt = performance.now();
    showLevel(meter, channels[meter.dataset.name]);
  }
}

function showLevel(meter, level) {
  const fill = (bar, db) => (bar.style.clipPath = `inset(0 ${(-100 * db) / METER_DB}% 0 0)`);
  meter.peakDb = Math.max(decibels(level?.peak ?? 0), level ? (meter.peakDb ?? -999) - PEAK_FALL_DB : -999);
  fill($(".peak", meter), meter.peakDb);
  fill($(".rms", meter), decibels(level?.rms ?? 0));
  write($(".value", meter), !level ? "\u2013" : minus(level.peak ? Math.round(meter.peakDb) : "-\u221e"));
  if (level?.clipped) meter.clippedAt = performance.now();
  meter.classList.toggle("clipping", performance.now() - meter.clippedAt < CLIP_HOLD_MS);
}

export function showSettings(detector) {
  $("#tune").hidden = !detector;
  const names = SETTINGS[detector?.kind] ?? Object.keys(detector?.settings ?? {}).filter((key) => !key.startsWith("model"));
  const labels = children($("#settings"), names, (name) => {
    const label = fromTemplate("setting", name);
    const input = Object.assign($("input", label), { name });
    input.oninput = () => input.classList.add("edited");
    return label;
  });
  for (const input of labels.map((label) => $("input", label))) {
    const value = [detector.settings[input.name] ?? []].flat().join(", ");
    if (!input.matches(".edited, :focus")) input.value = value;
  }
}

/** Only what was typed, so that the other settings keep following their defaults. */
export function editedSettings() {
  const settings = {};
  for (const { name, value } of document.querySelectorAll("#settings .edited")) {
    const numbers = value.trim().split(/[\s,]+/).map(Number);
    if (!value.trim()) settings[name] = null;
    else if (!numbers.every(Number.isFinite)) settings[name] = value.trim();
    else settings[name] = numbers.length > 1 ? numbers : numbers[0];
  }
  return settings;
}

export function forgetEdits() {
  for (const input of document.querySelectorAll("#settings .edited")) input.classList.remove("edited");
}

export function note(text, tone = "") {
  const line = make("li", "");
  line.append(make("time", new Date().toTimeString().slice(0, 8)), make("span", text, tone));
  $("#activity").prepend(line);
  $("#activity").children[200]?.remove();
}
