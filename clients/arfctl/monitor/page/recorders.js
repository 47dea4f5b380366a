// One rig's recorders, and the orders for them: start, stop, split and mark.

import { $, children, duration, fromTemplate, make, options, write } from "./dom.js";
import { order } from "./link.js";
import { amend, place } from "./place.js";
import { drawMark } from "./signal.js";

const TONES = { recording: "good", failed: "bad", stopping: "warn", stopped: "warn" };
const DAY_S = 86400;

export function showState(element, { state, mode }) {
  const atRest = mode === "manual" && state === "stopped";
  write(element, state.replace("_", " "), (!atRest && TONES[state]) || "dim");
}

const withAnimal = (name, { today }) => (today?.animal ? `${name} (${today.animal})` : name);

/** Only a manual recorder is stopped in everyday work. Any other would miss all that follows. */
function stop(rig, name, recorder) {
  const send = () => order(rig, "stop", { recorder: name });
  if (recorder.mode === "manual") return send();
  const feedback = Object.keys(recorder.today?.feedback ?? {}).length ? " and give no feedback" : "";
  write($("#question"), `Stop ${withAnimal(name, recorder)} on ${rig}? It will record nothing${feedback} until you start it again, even after a restart of the rig.`);
  $("#agree").onclick = send;
  $("#confirm").showModal();
}

function showRecorder(card, rig, name, recorder, outputs) {
  const { state, mode, metadata, stimuli, file, entry, today, seconds_left: leftS, free_bytes: freeBytes } = recorder;
  write($(".mode", card), mode);
  showState($(".state", card), recorder);
  const chips = Object.entries(metadata).map(([key, value]) => `${key}: ${value}`);
  const playing = (recorder.outputs ?? []).flatMap((output) => outputs[output].playing ?? []);
  chips.push(...[...new Set([...stimuli, ...playing])].map((sound) => `\u25b6 ${sound}`));
  children($(".metadata", card), chips, (text) => make("span", text));
  write($(".file", card), file?.split("/").slice(-2).join("/") ?? "\u2013");
  $(".file", card).title = file ?? "";
  write($(".entry", card), entry ?? "\u2013");
  const lost = today?.lost_s ? `, ${duration(today.lost_s)} lost` : "";
  const listened = today && `${duration(today.recorded_s)} recorded, ${duration(today.listened_s)} listened`;
  write($(".today", card), (listened ?? "\u2013") + lost, lost && "bad");
  const left = leftS === null ? "" : `${duration(leftS)} left, `;
  write($(".disk", card), left + (freeBytes === null ? "\u2013" : `${(freeBytes / 1e9).toFixed(1)} GB`), left && leftS < DAY_S ? "warn" : "");
  const stopped = state === "stopped" || state === "stopping";
  Object.assign($(".start", card), { disabled: !stopped && state !== "failed", onclick: () => order(rig, "start", { recorder: name }) });
  Object.assign($(".stop", card), { disabled: stopped, onclick: () => stop(rig, name, recorder) });
  Object.assign($(".split", card), { disabled: stopped || !entry, onclick: () => order(rig, "split", { recorder: name }) });
}

/** Drops a half-typed mark and an open question, which were meant for another rig. */
export function forgetOrders() {
  $("#mark-name").value = "";
  $("#confirm").close();
}

export function showRecorders(rig, { recorders, outputs }) {
  const names = Object.keys(recorders);
  for (const card of children($("#recorders"), names, (name) => fromTemplate("recorder", name))) {
    showRecorder(card, rig, card.dataset.name, recorders[card.dataset.name], outputs);
  }
  // The first choice is written down, so that a reload of the rig cannot put another box in its place.
  const { channel, recorder = names.find((name) => recorders[name].channels.includes(channel)) ?? names[0] } = place();
  amend({ recorder });
  const targets = names.length > 1 || recorder === "*" ? [...names, "*"] : names;
  options($("#mark-recorder"), targets, recorder, (name) => (name === "*" ? "all recorders" : withAnimal(name, recorders[name])));
  $("#mark").onsubmit = async (event) => {
    event.preventDefault();
    const name = $("#mark-name").value, reply = await order(rig, "mark", { name, recorder: place().recorder });
    if (!reply) return;
    if ($("#mark-name").value === name) $("#mark-name").select(); // unless the next mark has been begun
    drawMark(rig, name, Object.entries(reply.frames).map(([each, frame]) => [recorders[each]?.channels ?? [], frame]));
  };
}

$("#mark-recorder").onchange = ({ target }) => amend({ recorder: target.value });
