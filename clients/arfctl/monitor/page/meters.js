// Level meters, and the devices that they belong to.

import { $, children, decibels, duration, fromTemplate, minus, shortened, write } from "./dom.js";

const METER_DB = 72;
const PEAK_FALL_DB = 2; // for each report; there are ten a second
const CLIP_HOLD_MS = 3000;
const STALE_MS = 1500;

/** Fills `parent` with the meters of those channels of one device. Returns the stream that moves them. */
export function showMeters(parent, rig, device, channels, choose) {
  const meters = children(parent, channels.map((name) => [rig, name]), ([, name]) => {
    const meter = Object.assign(fromTemplate("meter", name), { title: name, onclick: () => choose({ channel: name }) });
    write($(".name", meter), shortened(name, 10));
    return meter;
  });
  // A meter that stands still must not look like a microphone that works.
  for (const meter of meters) if (!(performance.now() - meter.heardAt < STALE_MS)) showLevel(meter, []);
  const receive = (updates) => {
    const reports = updates.flatMap(({ levels }) => levels ?? []);
    for (const meter of meters) showLevel(meter, reports.flatMap((report) => report.channels[meter.dataset.name] ?? []));
  };
  return { stream: { kind: "levels", rig, device }, receive };
}

function showLevel(meter, levels) {
  const fill = (bar, db) => (bar.style.clipPath = `inset(0 ${(-100 * db) / METER_DB}% 0 0)`);
  const level = levels.at(-1), now = performance.now();
  meter.peakDb = level ? levels.reduce((db, { peak }) => Math.max(decibels(peak), db - PEAK_FALL_DB), meter.peakDb ?? -999) : -999;
  fill($(".peak", meter), meter.peakDb);
  fill($(".rms", meter), decibels(level?.rms ?? 0));
  write($(".value", meter), !level ? "\u2013" : minus(level.peak ? Math.round(meter.peakDb) : "-\u221e"));
  if (level) meter.heardAt = now;
  if (levels.some(({ clipped }) => clipped)) meter.clippedAt = now;
  meter.classList.toggle("clipping", now - meter.clippedAt < CLIP_HOLD_MS);
}

/** Shows a rig's devices with all their meters, and returns their streams. */
export function showDevices(rig, { devices }, chosen, choose) {
  return children($("#devices"), Object.keys(devices), (name) => fromTemplate("device", name)).map((panel) => {
    const { name } = panel.dataset, { state, rate, lost_frames: lost, channels } = devices[name];
    const running = state === "running";
    write($(".rate", panel), running ? `${rate / 1000} kHz` : state, running ? "dim" : "bad");
    write($(".gaps", panel), lost ? `${duration(lost / rate)} lost` : "no gaps", lost ? "bad" : "dim");
    $(".gaps", panel).title = `${lost} frames lost in this run`;
    const stream = showMeters($(".meters", panel), rig, name, channels, choose);
    for (const meter of $(".meters", panel).children) meter.ariaPressed = meter.dataset.name === chosen;
    return stream;
  });
}
