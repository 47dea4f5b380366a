// One channel's labels while they are edited. Knows no page and no server.
// A label is {start, stop, name}, in seconds. Neither it nor a list of them is ever changed in place.

import { clamp } from "./shared/dom.js";

const byTime = (a, b) => a.start - b.start || a.stop - b.stop;

export const labelsFrom = (rows) => rows.map(([start, stop, name]) => ({ start, stop, name }));

export class Editor {
  selected = null;
  unanswered = []; // labels that were sent to be saved, with no word that they were
  #undo = [];
  #redo = [];
  #typed = []; // for each name that was typed: the labels and the selection before and after it

  constructor({ labels, version, channel }) {
    this.labels = this.saved = labelsFrom(labels);
    this.version = version;
    this.channel = channel;
  }

  get isDirty() {
    return this.labels !== this.saved;
  }

  get index() {
    return this.labels.indexOf(this.selected);
  }

  #inside(time) {
    return clamp(time, this.channel.start, this.channel.stop);
  }

  #change(removed, added, continues = false) {
    if (!continues) this.#undo.push([this.labels, this.selected]);
    this.#redo = [];
    this.labels = this.labels.filter((label) => !removed.includes(label)).concat(added).sort(byTime);
    this.selected = added[0] ?? null;
  }

  #travel(from, to) {
    if (!from.length) return;
    to.push([this.labels, this.selected]);
    [this.labels, this.selected] = from.pop();
  }

  undo() {
    this.#travel(this.#undo, this.#redo);
  }

  redo() {
    this.#travel(this.#redo, this.#undo);
  }

  /** This too can be undone. */
  discard() {
    this.#change([], []);
    this.labels = this.saved;
  }

  /** With nothing selected, it starts at that time. */
  step(by, time) {
    const { labels } = this;
    if (this.selected) this.selected = labels[this.index + by] ?? this.selected;
    else if (by > 0) this.selected = labels.find((label) => label.start >= time) ?? labels.at(-1) ?? null;
    else this.selected = labels.findLast((label) => label.start <= time) ?? labels[0] ?? null;
  }

  nextUnnamed() {
    const unnamed = (label) => !label.name;
    this.selected = this.labels.slice(this.index + 1).find(unnamed) ?? this.labels.find(unnamed) ?? this.selected;
  }

  /** After the last label nothing is selected, so that a key too many spoils no name. */
  name(name) {
    const before = [this.labels, this.selected], next = this.labels[this.index + 1] ?? null;
    if (name !== this.selected.name) this.#change([this.selected], [{ ...this.selected, name }]);
    this.selected = next;
    this.#typed.push({ before, labels: this.labels, selected: next });
  }

  /**
   * Takes back the name that was just typed, and otherwise empties the selected label's name.
   * If that name had made a new label, it returns the label's span.
   */
  erase() {
    const last = this.#typed.at(-1);
    if (last?.labels === this.labels && last.selected === this.selected) {
      if (last.before[0] !== this.labels) this.#change([], []);
      [this.labels, this.selected] = this.#typed.pop().before;
      return last.span;
    }
    if (this.selected?.name) this.#change([this.selected], [{ ...this.selected, name: "" }]);
  }

  /** Adds a label, and cuts its span out of those that it overlaps. Returns false if that would remove several. */
  add(start, stop, name = "") {
    [start, stop] = [this.#inside(start), this.#inside(stop)];
    const before = [this.labels, this.selected];
    const hit = this.labels.filter((label) => label.start < label.stop && label.start < stop && label.stop > start);
    if (hit.filter((label) => label.start >= start && label.stop <= stop).length > 1) return false;
    const rests = hit.flatMap((label) => [{ ...label, stop: start }, { ...label, start: stop }]);
    this.#change(hit, [{ start, stop, name }, ...rests.filter((rest) => rest.stop - rest.start >= 1 / this.channel.rate)]);
    if (name) this.#typed.push({ before, labels: this.labels, selected: (this.selected = null), span: { start, stop } });
    return true;
  }

  /** Splits the selected label. The later part has no name, and the first part without one is selected. */
  split(time) {
    const label = this.selected, sample = 1 / this.channel.rate;
    if (time - label.start < sample || label.stop - time < sample) return;
    const parts = [{ ...label, stop: time }, { start: time, stop: label.stop, name: "" }];
    this.#change([label], label.name ? parts.reverse() : parts);
  }

  remove() {
    const { index } = this;
    this.#change([this.selected], []);
    this.selected = this.labels[index] ?? null;
  }

  join() {
    const [first, next] = [this.selected, this.labels[this.index + 1]];
    if (!next) return;
    this.#change([first, next], [{ start: first.start, stop: Math.max(first.stop, next.stop), name: first.name || next.name }]);
  }

  /** Moves an edge, no further than the next label. A drag `continues` its first move, and so is undone as one. */
  moveEdge(edge, time, continues = false) {
    const label = this.selected, sample = 1 / this.channel.rate;
    const spans = this.labels.filter(({ start, stop }) => start < stop);
    const earliest = spans.findLast(({ stop }) => stop <= label.start)?.stop ?? -Infinity;
    const latest = spans.find(({ start }) => start >= label.stop)?.start ?? Infinity;
    const within = edge === "start" ? clamp(time, earliest, label.stop - sample) : clamp(time, label.start + sample, latest);
    const isPoint = label.start === label.stop; // which moves as a whole
    const moved = isPoint ? { start: this.#inside(time), stop: this.#inside(time) } : { [edge]: this.#inside(within) };
    this.#change([label], [{ ...label, ...moved }], continues);
  }

  /** Copies those events that no label overlaps, and says how many. */
  take({ starts, stops, names }) {
    const added = [];
    let at = 0;
    starts.forEach((start, n) => {
      const stop = stops[n], passed = (label) => label.stop <= start && label.start < start;
      while (this.labels[at] && passed(this.labels[at])) at++;
      const near = this.labels[at];
      if (near && (near.start < stop || near.start === start)) return;
      if (stop < this.channel.start || start > this.channel.stop) return;
      added.push({ start: this.#inside(start), stop: this.#inside(stop), name: names?.[n] ?? "" });
    });
    if (added.length) this.#change([], added);
    return added.length;
  }
}
