// What each key does to the labels and to the view of the open entry.

import { toast } from "./shared/dom.js";
import { sources } from "./status.js";

const NUDGE_PX = 2;
const TOO_MANY = "This selection covers several labels, and a new label would replace them. Join them with Ctrl+J, or delete them first.";

/** Returns `keys` and `name` for the keyboard, `take` to copy a track's events, and the `source` that Enter would take. */
export function commandsFor(picture, keyboard) {
  let lastSource = "";

  function source() {
    const tracks = sources(picture.entry);
    return tracks.find((track) => track.name === lastSource) ?? tracks[0];
  }

  function follow() {
    if (!picture.editor.selected) return;
    picture.range = null;
    picture.follow(picture.editor.selected);
  }

  /** Wraps what changes labels. */
  const editing = (change, needsLabel = true) => (...values) => {
    if (picture.entry.locked) return toast(picture.entry.locked);
    if (needsLabel && !picture.editor.selected) return;
    change(picture.editor, ...values);
    follow();
  };

  const take = editing((editor, track) => {
    lastSource = track.name;
    if (!editor.take(track)) toast(`Every event of ${track.name} has a label already.`);
  }, false);

  const name = editing((editor, text) => {
    if (editor.selected) return editor.name(text);
    if (!picture.range) return;
    if (editor.add(picture.range.start, picture.range.stop, text)) picture.range = null;
    else toast(TOO_MANY);
  }, false);

  /** With no selection, the new label goes into the next free time, so that it cuts no other. */
  const add = editing((editor) => {
    if (picture.range) return editor.add(picture.range.start, picture.range.stop) || toast(TOO_MANY);
    const length = picture.span / 40;
    let start = editor.selected ? editor.selected.stop + length / 4 : picture.start + picture.span / 2;
    for (const label of editor.labels) if (label.start < start + length / 4 && label.stop > start) start = label.stop;
    const stop = Math.min(start + length, editor.labels.find((label) => label.start > start)?.start ?? Infinity, editor.channel.stop);
    if (stop > start) editor.add(start, stop);
  }, false);

  const split = editing((editor) => {
    const time = picture.pointer ? picture.time(picture.pointer.x) : NaN, holds = ({ start, stop }) => start < time && time < stop;
    editor.selected ??= editor.labels.find(holds) ?? null;
    if (editor.selected) editor.split(holds(editor.selected) ? time : picture.quietest(editor.selected));
    else toast("Select a label to split, or point at one.");
  }, false);

  const enter = editing((editor) => {
    if (editor.selected || picture.range) keyboard.askName();
    else if (!editor.labels.length && source()) take(source());
  }, false);

  const remove = editing((editor) => editor.remove());
  const redo = editing((editor) => editor.redo(), false);
  const pan = (by) => picture.look(picture.start + (by * picture.span) / 2, picture.span);
  const moveEdge = editing((editor, edge, by) => {
    const step = Math.max((NUDGE_PX * picture.span) / picture.width, 1 / editor.channel.rate);
    editor.moveEdge(edge, editor.selected[edge] + by * step);
  });
  const nudge = (edge, by) => (picture.editor.selected ? moveEdge(edge, by) : pan(by));

  function step(by) {
    if (!picture.editor.labels.length) return pan(by);
    picture.editor.step(by, by > 0 ? picture.start : picture.stop);
    follow();
  }

  function zoom(factor) {
    const { start, stop } = picture.editor.selected ?? picture.range ?? picture;
    picture.zoom(factor, (start + stop) / 2);
  }

  // No command is a letter, a digit or a sign, because each of those is a name.
  const keys = {
    Enter: enter,
    Insert: add,
    "Ctrl+Enter": add,
    Delete: remove,
    "Ctrl+Backspace": remove,
    Backspace: editing((editor) => (picture.range = editor.erase() ?? picture.range), false),
    ArrowLeft: () => step(-1),
    ArrowRight: () => step(1),
    "Shift+ArrowLeft": () => nudge("start", -1),
    "Shift+ArrowRight": () => nudge("start", 1),
    "Ctrl+ArrowLeft": () => nudge("stop", -1),
    "Ctrl+ArrowRight": () => nudge("stop", 1),
    ArrowUp: () => zoom(0.5),
    ArrowDown: () => zoom(2),
    Home: () => picture.look(0, Infinity),
    End: () => (picture.editor.nextUnnamed(), follow()),
    Escape: () => (picture.editor.selected = picture.range = null),
    "Ctrl+i": split,
    "Ctrl+j": editing((editor) => editor.join()),
    "Ctrl+z": editing((editor) => editor.undo(), false),
    "Ctrl+y": redo,
    "Ctrl+Shift+z": redo,
  };
  return { keys, name, take, source };
}
