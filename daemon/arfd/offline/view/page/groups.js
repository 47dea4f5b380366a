// The page of groups: a gallery of each group's sounds, and storing their names as labels.

import { amendAddress, readAddress } from "./address.js";
import { ask } from "./api.js";
import { isUltrasound } from "./controls.js";
import { nameColour } from "./format.js";
import { Grouping } from "./grouping.js";
import { Keyboard, watchLegend } from "./keyboard.js";
import { Player } from "./player.js";
import { $, children, clamp, count, fromTemplate, options, toast, write } from "./shared/dom.js";
import { drawSounds, placeOf } from "./thumbnails.js";

const PAGE = 32; // sounds
const MARGIN_S = 0.01;
const NO_GROUPS = "These files have no groups. Run `arfd group` on one bird's files, and reload this page.";
const lengthOf = ({ start, stop }) => stop - start;
const ORDERS = { mixed: (a, b) => a.rank - b.rank, shortest: (a, b) => lengthOf(a) - lengthOf(b), longest: (a, b) => lengthOf(b) - lengthOf(a) };

const keyboard = new Keyboard(render), inTurn = (action) => keyboard.inTurn(action);
const player = new Player((time) => time === null && showPlaying(null));
const groupings = new Map();
const unread = []; // what is wrong with each file that could not be read
let [id, grouping, group, page] = ["", null, "", 0];
let shown = []; // the sounds in the gallery
const ticked = new Set(); // of the open group, on any of its pages
let notes = [];

const milliseconds = (sound) => `${Math.round(1000 * lengthOf(sound))} ms`;

/** Returns the sound at a share of the way from a group's shortest to its longest. */
function soundAt(name, share) {
  const sorted = grouping.groups.get(name).toSorted(ORDERS.shortest);
  return sorted[Math.floor(share * sorted.length)];
}

function writeName(element, name, text = name) {
  write(element, name === null ? "noise" : text, name === null ? "dim" : "");
  element.style.color = name ? nameColour(name) : "";
}

function showPlaying(index) {
  write($("#play"), index === null ? "Play" : "Stop");
  [...$("#gallery").children].forEach((tile, n) => tile.classList.toggle("playing", n === index));
}

function play(index, goesOn) {
  const sound = shown[index];
  if (!sound) return;
  player.play(placeOf(sound), sound.start - MARGIN_S, sound.stop + MARGIN_S, isUltrasound(sound.item) ? 10 : 1, () => goesOn && play(index + 1, true));
  showPlaying(index);
}

function show(chosen, wantedPage = 0) {
  const members = grouping.groups.get(chosen), spanS = Math.max(1.2 * lengthOf(soundAt(chosen, 0.95)), 0.1);
  if (chosen !== group) ticked.clear();
  [group, page] = [chosen, clamp(wantedPage, 0, Math.ceil(members.length / PAGE) - 1)];
  shown = members.toSorted(ORDERS[$("#order").value]).slice(page * PAGE, (page + 1) * PAGE);
  player.stop();
  const tiles = shown.map((sound, n) => {
    const tile = fromTemplate("tile", milliseconds(sound)), where = `${sound.item.file.name}: ${sound.item.entry} at ${sound.start.toFixed(3)} s`;
    Object.assign($("canvas", tile), { title: where, ariaLabel: where, ariaBusy: true, onclick: () => play(n, false) });
    $("a", tile).href = `./#${new URLSearchParams({ ...placeOf(sound), start: Math.max(sound.start - 1, 0), span: 2 + lengthOf(sound), sound: [sound.start, sound.stop] })}`;
    $("input", tile).onchange = () => inTurn(() => sound.group !== group || ticked.delete(sound) || ticked.add(sound));
    return tile;
  });
  $("#gallery").replaceChildren(...tiles);
  drawSounds(tiles.map((tile, n) => ({ canvas: $("canvas", tile), sound: shown[n], spanS })), toast);
  [...$("#group-list").children].find((row) => row.dataset.name === group).scrollIntoView({ block: "nearest" });
  amendAddress({ grouping: id, group, file: grouping.items[0].file.key });
}

function choose(chosen, wantedGroup) {
  [id, grouping, group, notes] = [chosen, groupings.get(chosen), "", []];
  const names = [...grouping.groups.keys()], typical = names.map((name) => soundAt(name, 0.5));
  const rows = children($("#group-list"), names.map((name) => [id, name]), ([, name]) =>
    Object.assign(fromTemplate("group", name), { onclick: () => inTurn(() => show(name)) }),
  );
  rows.forEach((row, n) => write($(".about", row), `${count(grouping.groups.get(names[n]).length, "sound")}, ${milliseconds(typical[n])}`));
  drawSounds(rows.map((row, n) => ({ canvas: $("canvas", row), sound: typical[n], spanS: 0.2 })), toast);
  show(names.includes(wantedGroup) ? wantedGroup : (names.find((name) => grouping.nameOfGroup(name) === "") ?? names[0]));
}

function hint() {
  const strays = ticked.size, [own, n] = group ? grouping.ownName(group) : [];
  if (strays) return `A key now names only the ${count(strays, "ticked sound")}. Delete drops only those.`;
  if (!group) return "That was the last group. Press Ctrl+S to save.";
  return `Type a name for all of ${group}, or Delete for noise. Click a sound to hear it; tick it to name it separately.${n ? ` You named ${n} of these “${own}”.` : ""}`;
}

function render() {
  write($("#notes"), [...notes, ...unread].join("\n"));
  if (!grouping) return;
  const { groups, isDirty } = grouping, named = [...groups.keys()].filter((name) => grouping.nameOfGroup(name) !== "").length;
  options($("#grouping"), [...groupings.keys()], id, (each) => {
    const [{ animal, file, channel }] = groupings.get(each).items;
    return [animal, channel, file.name].filter(Boolean).join(" · ");
  });
  Object.assign($("#grouping"), { hidden: groupings.size < 2, value: id });
  write($("#total"), `${named} of ${count(groups.size, "group")} named, in ${count(new Set(grouping.items.map((item) => item.file)).size, "file")}`);
  for (const row of $("#group-list").children) {
    row.ariaCurrent = row.dataset.name === group;
    writeName($(".given", row), grouping.nameOfGroup(row.dataset.name));
  }
  shown.forEach((sound, n) => {
    const given = $(".given", $("#gallery").children[n]), own = sound.item.own_names[sound.row];
    $("input", $("#gallery").children[n]).checked = ticked.has(sound);
    given.title = own === null ? "" : "You labelled this sound in its entry, so it keeps that label.";
    if (own !== null) writeName(given, own, `✎ ${own}`);
    else writeName(given, grouping.isApart(sound) ? grouping.nameOf(sound) : "");
  });
  const total = groups.get(group)?.length ?? 0;
  write($("#name"), [grouping.items[0].animal, group].filter(Boolean).join(" · "));
  write($("#shown"), group ? `sounds ${page * PAGE + 1} to ${page * PAGE + shown.length} of ${total}` : "");
  [$("#earlier").disabled, $("#later").disabled] = [!page || !group, (page + 1) * PAGE >= total];
  write($("#hint"), hint());
  document.title = `${isDirty ? "● " : ""}Groups · arfd view`;
  $("#state").hidden = !(isDirty || grouping.hasBeenSaved);
  write($("#state"), ...(isDirty ? ["Not saved", "warn"] : ["Saved", "good"]));
  $("#save").disabled = !isDirty;
}

function step(by) {
  const names = [...grouping.groups.keys()];
  show(names[group ? clamp(names.indexOf(group) + by, 0, names.length - 1) : names.length - 1]);
}

/** After the last group none is chosen, so that a key too many spoils no name. */
function name(text) {
  if (ticked.size) return grouping.nameApart([...ticked], text), ticked.clear();
  if (!group) return;
  grouping.nameGroup(group, text);
  if (group !== [...grouping.groups.keys()].at(-1)) return step(1);
  [group, shown] = ["", []];
  player.stop();
  $("#gallery").replaceChildren();
}

const travel = (way) => () => {
  const changed = grouping[way]();
  if (changed && changed !== group) show(changed);
};

async function saveFile(file, items) {
  const namings = items.map((item) => grouping.namingOf(item));
  const isStored = ({ known, groups }, n) => known.length === 1 && JSON.stringify({ names: known[0], groups }) === JSON.stringify(namings[n]);
  if (items.every(isStored)) return;
  const sent = items.map(({ entry, channel, known }, n) => ({ entry, channel, known, ...namings[n] }));
  items.forEach((item, n) => (item.known = [...item.known, namings[n].names])); // in case no reply comes
  const own = await ask("name-groups", { file: file.key, grouping: id, items: sent });
  items.forEach((item, n) => Object.assign(item, namings[n], { known: [namings[n].names], own_names: own[n] }));
}

/** Saves each file whole or not at all, and returns whether all are saved. */
async function save() {
  if (!grouping?.isDirty) return true;
  const problems = [], { items } = grouping;
  for (const file of new Set(items.map((item) => item.file))) {
    write($("#state"), `Saving ${file.name}`, "warn");
    await saveFile(file, items.filter((item) => item.file === file)).catch((error) => problems.push(`${file.name} is not saved: ${error.message}`));
  }
  grouping.noteSaved(!problems.length);
  const sounds = items.flatMap((item) => item.members), free = sounds.filter(({ item, row }) => item.own_names[row] === null);
  const [unnamed, noise] = ["", null].map((each) => free.filter((sound) => grouping.nameOf(sound) === each).length);
  const parts = [[noise, "dropped as noise"], [unnamed, "stored without a name"], [sounds.length - free.length, "left as you had labelled them"]];
  const rest = parts.filter(([n]) => n).map(([n, what]) => ` ${count(n, "sound")} ${what}.`).join("");
  notes = problems.length ? problems : [`${count(free.length - unnamed - noise, "sound")} named in ${count(items.length, "entry", "entries")}.${rest}`];
  return !problems.length;
}

async function mayLeave() {
  keyboard.settleName();
  return (await save()) || toast("Your names are not saved. Save them, or reload the page to discard them.");
}

async function readFiles() {
  const files = await ask("files"), items = [];
  for (const [n, file] of files.entries()) {
    write($("#total"), `Reading file ${n + 1} of ${files.length}`);
    const found = await ask("groups", { file: file.key }).catch((error) => (unread.push(`Left out ${file.name}: ${error.message}`), []));
    for (const item of found) items.push(Object.assign(item, { file }));
  }
  for (const each of new Set(items.map((item) => item.grouping))) groupings.set(each, new Grouping(items.filter((item) => item.grouping === each)));
  write($("#total"), "");
  const wanted = readAddress();
  if (!groupings.size) return (notes = [NO_GROUPS]);
  if (groupings.has(wanted.grouping)) return choose(wanted.grouping, wanted.group);
  choose((items.find((item) => item.file.key === wanted.file) ?? items[0]).grouping);
  if (wanted.grouping) notes = ["The groups in that link are gone. These are different groups."];
}

const turn = (by) => () => group && show(group, page + by);
const keys = {
  " ": () => (player.isPlaying ? player.stop() : play(0, true)),
  Enter: () => group && keyboard.askName(),
  Delete: () => name(null),
  "Ctrl+Backspace": () => name(null),
  Backspace: travel("undo"),
  "Ctrl+z": travel("undo"),
  "Ctrl+y": travel("redo"),
  ArrowUp: () => step(-1),
  ArrowDown: () => step(1),
  ArrowLeft: turn(-1),
  ArrowRight: turn(1),
  PageUp: turn(-1),
  PageDown: turn(1),
  Escape: () => ticked.clear(),
  "Ctrl+s": save,
};
keyboard.listen(keys, name, () => grouping);
for (const [button, key] of Object.entries({ play: " ", earlier: "PageUp", later: "PageDown", noise: "Delete", save: "Ctrl+s" })) {
  $(`#${button}`).onclick = () => inTurn(() => grouping && keys[key]());
}
$("#gallery").onmousedown = (event) => void (keyboard.isNaming && event.preventDefault()); // a tick or a listen does not end a name
$("#order").onchange = () => inTurn(() => group && show(group));
$("#grouping").onchange = ({ target: { value } }) => inTurn(async () => (await mayLeave()) && choose(value));
$("#entries").onclick = (event) => {
  event.preventDefault();
  inTurn(async () => (await mayLeave()) && location.assign(`./#${new URLSearchParams(shown[0] && placeOf(shown[0]))}`));
};
window.onbeforeunload = (event) => {
  if (grouping?.isDirty || keyboard.hasUnfinishedName) event.preventDefault();
};
watchLegend();
inTurn(readFiles);
