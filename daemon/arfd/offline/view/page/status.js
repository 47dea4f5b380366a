// The words around the picture: what is open, what is saved, and what a key would do.

import { elapsed, nameColour } from "./format.js";
import { $, children, count, dateAndTime, make, write } from "./shared/dom.js";

const MOST_NAMES = 60;
const MOST_DIFFERENCES = 8;

export function showEntry(entry, take) {
  write($("#name"), entry.name);
  write($("#when"), `${dateAndTime(entry.time)} · ${elapsed(entry.duration, 2)}`);
  children($("#metadata"), entry.metadata, (pair) => make("span", pair.join(": ")));
  const buttons = sources(entry).map((track) => Object.assign(make("button", `Start from ${track.name}`), { onclick: () => take(track) }));
  $("#sources").replaceChildren(...buttons);
  const grouping = entry.tracks.find((track) => track.grouping)?.grouping;
  $("#groups").href = `groups.html${grouping ? `#${new URLSearchParams({ grouping })}` : ""}`;
  $("#groups").classList.toggle("primary", Boolean(grouping));
}

/** The events that labels can be copied from, likeliest first. */
export function sources({ tracks, locked }) {
  const rank = (track) => (track.is_detected ? 2 : 0) + (track.names ? 1 : 0);
  return tracks.filter((track) => !locked && track.is_source && track.starts.length).sort((a, b) => rank(b) - rank(a));
}

function hint({ entry, editor, range }, source) {
  const { selected, labels } = editor, chosen = selected ?? range;
  if (chosen) {
    const times = `${elapsed(chosen.start, 3)}, ${((chosen.stop - chosen.start) * 1000).toFixed(1)} ms long`;
    if (selected) return `${editor.index + 1} of ${labels.length}: ${selected.name.slice(0, 60) || "no name"}, at ${times}`;
    return `From ${times}. ${entry.locked ? "" : "Type a name to label it."}`;
  }
  if (entry.locked) return "Drag to select, and press Space to hear it.";
  if (labels.length) return "Press → or click to select a label, or PgDn for the next entry.";
  return source ? `Press Enter to start from ${source.name}, or drag over a sound.` : "Drag over a span, and type its name.";
}

/** Lists the labels of one version that the other lacks. */
function differences(labels, others, rate) {
  const key = ({ start, stop, name }) => `${Math.round(start * rate)} ${Math.round(stop * rate)} ${name}`;
  const known = new Set(others.map(key)), own = labels.filter((label) => !known.has(key(label)));
  const listed = own.slice(0, MOST_DIFFERENCES).map(({ start, stop, name }) => `${name.slice(0, 20) || "no name"} at ${start.toFixed(3)}–${stop.toFixed(3)} s`);
  if (own.length > MOST_DIFFERENCES) listed.push(`${own.length - MOST_DIFFERENCES} more`);
  return `${count(labels.length, "label")}. ${own.length ? `Only here: ${listed.join(", ")}` : "The other version has all of these."}`;
}

function showConflict({ theirs, editor: { labels, channel } }) {
  $("#conflict").hidden = !theirs;
  if (!theirs) return;
  write($("#yours"), differences(labels, theirs.labels, channel.rate));
  write($("#stored"), differences(theirs.labels, labels, channel.rate));
}

export function showState(picture, source, notes) {
  const { entry, editor } = picture, fetched = picture.lanes.map((lane) => lane.columns), { isDirty, labels } = editor;
  document.title = `${isDirty ? "● " : ""}${entry.name} · arfd view`;
  $("#state").hidden = !(isDirty || entry.locked || labels.length);
  write($("#state"), ...(isDirty ? ["Not saved", "warn"] : entry.locked ? ["Read only", "dim"] : ["Saved", "good"]));
  $("#save").disabled = $("#discard").hidden = !isDirty;
  write($("#hint"), hint(picture, source));
  write($("#readout"), picture.readout);
  write($("#notes"), [...new Set([...notes, ...fetched.map((columns) => columns.problem), entry.locked, ...entry.notes])].filter(Boolean).join("\n"));
  showConflict(picture);

  const share = Math.min(...fetched.map(({ shown }) => (shown ? shown.refined / shown.request.columns : 1)));
  write($("#progress"), share < 1 ? `Preview: short sounds may be missing. Refining, ${Math.floor(100 * share)}%` : "");
  picture.canvas.ariaBusy = fetched.some((columns) => !columns.isComplete);
  const spare = entry.duration - picture.span;
  Object.assign($("#scroll"), { disabled: spare < 1e-9, value: spare < 1e-9 ? 0 : picture.start / spare });

  const counts = new Map();
  for (const { name } of labels) counts.set(name, (counts.get(name) ?? 0) + 1);
  children($("#tally"), [...counts].sort().slice(0, MOST_NAMES), ([name, n]) => {
    const chip = make("span", name ? `${name.slice(0, 40)} × ${n}` : `${count(n, "label")} without a name`, name ? "" : "warn");
    if (name) chip.style.color = nameColour(name);
    return chip;
  });
}
