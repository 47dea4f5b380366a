// Opening and saving entries, and following the address and the files.

import { amendAddress, pushAddress, readAddress, watchAddress } from "./address.js";
import { ask } from "./api.js";
import { commandsFor } from "./commands.js";
import { Controls } from "./controls.js";
import { Editor, labelsFrom } from "./editor.js";
import { Keyboard, watchLegend } from "./keyboard.js";
import { EntryList } from "./list.js";
import { Picture } from "./picture.js";
import { Player } from "./player.js";
import { watchPointer } from "./pointer.js";
import { $, toast, write } from "./shared/dom.js";
import { showEntry, showState } from "./status.js";

const REFRESH_MS = 5000;
const FIRST_ENTRY_MS = 1500; // how long to wait for files that may hold an earlier entry
const KEPT_SAVES = 5;

const keyboard = new Keyboard(render), inTurn = (action) => keyboard.inTurn(action);
const controls = new Controls(() => picture.look(picture.start, picture.span), () => inTurn(reload));
const picture = new Picture($("#picture"), render, (channel) => controls.requestFor(channel));
const commands = commandsFor(picture, keyboard);
const list = new EntryList((item) => inTurn(() => open(item)), render);
const player = new Player((time) => {
  picture.cursor = time;
  write($("#play"), time === null ? "Play" : "Stop");
  picture.draw();
});
const editors = new Map(); // those that were saved, so that undo still works on coming back
let current = null; // the list's item
let saveProblem = "";
let visits = 0; // addresses that the user has gone to, and that are not on view yet

function address() {
  const isZoomed = picture.span < picture.entry.duration - 1e-9;
  const zoom = isZoomed && { start: picture.start.toFixed(6), span: picture.span.toPrecision(7) };
  return { ...picture.entry.place, ...zoom, search: $("#search").value, ...controls.address };
}

function render() {
  picture.draw();
  if (!picture.entry) return;
  if (!picture.editor.isDirty) [saveProblem, picture.theirs] = ["", null];
  showState(picture, commands.source(), [saveProblem, ...(current.row?.gaps ?? []).map((gap) => `Gap: ${gap}`)]);
  if (!visits) amendAddress(address());
}

/** Saves the labels, and returns whether all is saved. */
async function save() {
  const { editor, entry } = picture;
  if (!editor?.isDirty) return true;
  const { labels, version, unanswered } = editor, rows = labels.map(({ start, stop, name }) => [start, stop, name]);
  try {
    const reply = await ask("save", { ...entry.place, version, labels: rows, unanswered });
    [saveProblem, picture.theirs] = ["", reply.saved ? null : { version: reply.version, labels: labelsFrom(reply.labels) }];
    if (!reply.saved) return false;
    Object.assign(editor, { saved: labels, version: reply.version, unanswered: [] });
  } catch (error) {
    saveProblem = `Not saved: ${error.message}`;
    editor.unanswered = [...unanswered, rows].slice(-KEPT_SAVES);
    return false;
  }
  toast("");
  editors.set(JSON.stringify(entry.place), editor);
  list.reread(current);
  return !editor.isDirty;
}

/** Shows an entry. `zoom` is its start and span; by default the same entry keeps them. */
async function load(item, channel, zoom) {
  const entry = await ask("entry", { file: item.file.key, entry: item.name, channel, lanes: controls.lanes });
  entry.place = { file: item.file.key, entry: item.name, channel: entry.channel?.name ?? "" };
  const key = JSON.stringify(entry.place), isSame = key === JSON.stringify(picture.entry?.place);
  const kept = isSame ? picture.editor : editors.get(key);
  const editor = kept && (kept.isDirty || kept.version === entry.version) ? kept : new Editor(entry);
  editor.channel = entry.channel;
  // A long entry that grows would otherwise be sampled and refined again and again.
  const isLong = isSame && !picture.lanes[0]?.columns.shown?.exact;
  const showsAll = item !== current || (picture.span >= picture.entry.duration - 1e-9 && !isLong);
  zoom ??= showsAll ? [0, Infinity] : [picture.start, picture.span];
  if (!isSame) {
    const isNext = ({ start, stop, name }) => !name && start >= zoom[0] && stop <= zoom[0] + zoom[1]; // no key may change a label out of sight
    player.stop();
    [picture.range, editor.selected] = [null, entry.locked ? null : (editor.labels.find(isNext) ?? null)];
    if (current && !visits) pushAddress(entry.place);
    list.show(item);
  }
  current = item;
  showEntry(entry, (track) => inTurn(() => commands.take(track)));
  controls.show(entry);
  picture.show(entry, editor);
  picture.look(...zoom);
}

const reload = () => load(current, picture.entry.place.channel);

/** Saves before the user leaves, and returns whether they may. */
async function mayLeave() {
  keyboard.settleName();
  toast("");
  if (await save()) return true;
  $("#channel").value = picture.entry.place.channel;
  toast("Your labels are not saved. Save or discard them before you continue.");
  return false;
}

async function open(item, channel = picture.entry?.place.channel ?? "") {
  if (!item) return toast("There is no further entry.");
  if (await mayLeave()) return load(item, channel);
}

async function turn(by) {
  const item = list.neighbour(by);
  if (!item) await save();
  // Past an entry that cannot be read, the next key goes on.
  await open(item).catch((error) => {
    list.show(item);
    throw error;
  });
}

/** Shows what an address names. */
async function showAddress(fields) {
  if (!(await mayLeave())) return pushAddress(address());
  list.search(fields.search ?? "");
  if (!fields.file) return;
  const item = await list.find(fields.file, fields.entry);
  if (!item) return toast(`This viewer does not have the entry "${fields.entry}" from that link.`);
  controls.address = fields;
  await load(item, fields.channel ?? "", [Number(fields.start) || 0, Number(fields.span) || Infinity]);
  list.show(item);
  if (!fields.sound) return;
  // A link from the gallery names one sound, by its start and stop.
  const [start, stop] = fields.sound.split(",").map(Number), middle = (start + stop) / 2, { editor } = picture;
  editor.selected = editor.labels.find((label) => label.start <= middle && middle <= label.stop) ?? null;
  picture.range = editor.selected || !(start < stop) ? null : { start, stop };
}

function visit(fields) {
  visits++;
  inTurn(() => showAddress(fields).finally(() => visits--));
}

function play() {
  if (player.isPlaying || !picture.entry?.channel) return player.stop();
  const { place, channel } = picture.entry, { high_pass } = controls.requestFor(channel);
  const chosen = picture.editor.selected ?? picture.range, { start, stop } = chosen?.stop > chosen?.start ? chosen : picture;
  player.play({ ...place, high_pass }, Math.max(start, channel.start), stop, Number($("#slower").value));
}

const openFirst = () => !current && list.first && load(list.first, "");

function fileChanged(file) {
  inTurn(() => {
    if (file === current?.file) return picture.editor.isDirty || keyboard.isNaming || reload();
    return performance.now() > FIRST_ENTRY_MS && openFirst();
  });
}

async function refresh() {
  if (!document.hidden || !current) await list.refresh(fileChanged).catch((error) => toast(error.message));
  if (!current) inTurn(openFirst);
  if (!current) write($("#hint"), list.files.size ? "" : "There are no .arf files yet. New files will appear here.");
  setTimeout(refresh, current ? REFRESH_MS : REFRESH_MS / 5);
}

keyboard.listen({ ...commands.keys, " ": play, PageUp: () => turn(-1), PageDown: () => turn(1), "Ctrl+s": save }, commands.name, () => picture.entry);
window.onbeforeunload = (event) => {
  if (picture.editor?.isDirty || keyboard.hasUnfinishedName) event.preventDefault();
};
$("#play").onclick = play;
$("#save").onclick = () => inTurn(save);
$("#discard").onclick = $("#theirs").onclick = () => inTurn(() => {
  const { editor, theirs } = picture;
  if (theirs) Object.assign(editor, { saved: theirs.labels, version: theirs.version, unanswered: [] });
  editor.discard();
  toast("");
  return reload();
});
$("#mine").onclick = () => inTurn(() => {
  picture.editor.version = picture.theirs?.version ?? picture.editor.version;
  return save();
});
$("#groups").onclick = (event) => {
  event.preventDefault();
  inTurn(async () => (await mayLeave()) && location.assign($("#groups").href));
};
$("#channel").onchange = ({ target: { value } }) => inTurn(() => open(current, value));
$("#scroll").oninput = ({ target }) => picture.entry && picture.look(target.value * (picture.entry.duration - picture.span), picture.span);
watchLegend();
watchPointer(picture, () => !picture.entry.locked && !keyboard.waiting);
watchAddress(visit);
visit(readAddress());
inTurn(() => void refresh().then(() => current && list.show(current)));
