// The span in view, and drawing it. From the top: the labels, each channel with its events, and times.

import { elapsed, nameColour } from "./format.js";
import { Lane } from "./lane.js";
import { clamp } from "./shared/dom.js";
import { blank, colour, ticks } from "./shared/drawing.js";

export const LABELS_PX = 28;
const [LEFT, TRACK_PX, LANE_TRACK_PX, AXIS_PX, BETWEEN_PX] = [84, 20, 10, 22, 3];
const NAMING_SPAN_S = 3;

export class Picture {
  entry = null;
  editor = null;
  theirs = null; // in a conflict: the labels that are stored, and their version
  range = null; // a selection that is no label
  cursor = null; // the time that is being heard
  pointer = null; // where the mouse is: {x, y}
  lanes = []; // the first is the channel that is labelled
  start = 0;
  stop = 1;
  #frame = 0;

  /** `requestFor` gives the part of a request that says how to show a channel, and its `band`. */
  constructor(canvas, changed, requestFor) {
    Object.assign(this, { canvas, changed, requestFor, pen: canvas.getContext("2d") });
    new ResizeObserver(() => this.look(this.start, this.span)).observe(canvas);
  }

  /** `look` must follow. */
  show(entry, editor) {
    const wanted = entry.channel ? [entry, ...entry.lanes] : [];
    for (const lane of this.lanes.splice(wanted.length)) lane.columns.clear();
    wanted.forEach(({ channel, tracks }, n) => Object.assign((this.lanes[n] ??= new Lane(this)), { channel, tracks }));
    Object.assign(this, { entry, editor });
  }

  get span() {
    return this.stop - this.start;
  }

  get width() {
    return clamp(this.canvas.clientWidth - LEFT, 50, 8000);
  }

  x(time) {
    return LEFT + ((time - this.start) / this.span) * this.width;
  }

  time(x) {
    return this.start + ((x - LEFT) / this.width) * this.span;
  }

  #allowed(span) {
    const whole = this.entry.duration || 1;
    return clamp(span, Math.min(32 / (this.entry.channel?.rate ?? 32000), whole), whole);
  }

  look(start, span) {
    if (!this.entry) return;
    const { place, duration } = this.entry;
    span = this.#allowed(span);
    this.start = clamp(start, 0, Math.max(duration - span, 0));
    this.stop = this.start + span;
    for (const lane of this.lanes) {
      const { band, contrast, ...how } = this.requestFor(lane.channel), { columns } = lane, lowHz = band?.[0] ?? 0;
      if (columns.contrast !== contrast || columns.lowHz !== lowHz) Object.assign(columns, { contrast, lowHz }).paint();
      lane.band = band;
      columns.want({ ...place, channel: lane.channel.name, start: this.start, stop: this.stop, columns: this.width, top_hz: band?.[1] ?? 0, ...how });
    }
    this.changed();
  }

  zoom(factor, about) {
    const span = this.#allowed(this.span * factor);
    this.look(about - ((about - this.start) * span) / this.span, span);
  }

  /** Brings a label into view, large enough to judge. It turns a page, so that the picture mostly stands still. */
  follow({ start, stop }) {
    const length = stop - start;
    const isTiny = this.span > NAMING_SPAN_S && (length / this.span) * this.width < 12;
    const span = isTiny ? clamp(20 * length, NAMING_SPAN_S, this.span) : Math.max(this.span, 1.5 * length);
    if (span !== this.span || start < this.start || stop > this.stop - 0.1 * span) this.look(start - 0.15 * span, span);
  }

  /** Returns the time at the mouse, with what its channel shows there. */
  get readout() {
    const { x, y } = this.pointer ?? {}, time = this.time(x);
    if (!(time >= this.start && time <= this.stop)) return "";
    const lane = this.lanes.find(({ top, height }) => top <= y && y <= top + height);
    const decimals = clamp(Math.ceil(-Math.log10(this.span / this.width)), 3, 6);
    return [this.lanes.length > 1 && lane?.channel.name, elapsed(time, decimals), lane?.describe(time, y)].filter(Boolean).join(" \u00b7 ");
  }

  /** Returns the quietest time in the middle three fifths of a span, as far as the picture shows it. */
  quietest({ start, stop }) {
    const { columns } = this.lanes[0], times = Array.from({ length: 61 }, (_, n) => start + ((stop - start) * (20 + n)) / 100);
    const size = (time) => columns.shown?.high[columns.at(time)] - columns.shown?.low[columns.at(time)];
    const sizes = times.map(size), around = (n) => sizes[n - 1] + sizes[n] + sizes[n + 1];
    return times[times.reduce((best, _, n) => (around(n) < around(best) ? n : best), 30)];
  }

  draw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#draw();
    });
  }

  #draw() {
    const { pen, height } = blank(this.canvas, 12), { entry, lanes } = this, axis = height - AXIS_PX;
    if (!entry) return;
    let top = LABELS_PX * (this.theirs ? 2 : 1);
    // The first lane has at least two fifths of the room, and another spectrogram twice a trace's.
    const shares = lanes.map(({ band }) => (band ? 2 : 1)), others = shares.slice(1).reduce((a, b) => a + b, 0);
    shares[0] = Math.max(3, others / 1.5);
    const perShare = (axis - top) / (shares[0] + others);
    (lanes.length ? lanes : [entry]).forEach((lane, n) => {
      const room = shares[n] * perShare, { tracks } = lane;
      const trackPx = Math.min(n ? LANE_TRACK_PX : TRACK_PX, room / (n ? 4 : 2) / tracks.length);
      const signalPx = room - trackPx * tracks.length - BETWEEN_PX;
      if (lanes.length) Object.assign(lane, { top, height: signalPx }).draw(pen, lanes.length > 1);
      tracks.forEach((track, row) => {
        const y = top + signalPx + row * trackPx;
        if (!n || trackPx >= LANE_TRACK_PX) this.margin(n ? track.name.replace(`${lane.channel.name}_`, "") : track.name, y + trackPx / 2 + 1);
        this.clipped(0, height, () => this.#track(track, y + 1, trackPx - 1));
      });
      top += room;
    });
    this.#timeAxis(axis);
    this.margin(this.theirs ? "yours" : "labels", LABELS_PX / 2);
    if (this.theirs) this.margin("stored", 1.5 * LABELS_PX);
    this.clipped(0, height, () => {
      this.#labels(this.editor.labels, 0, axis);
      if (this.theirs) this.#labels(this.theirs.labels, LABELS_PX, 0);
      this.#selection(axis);
    });
  }

  clipped(top, height, draw) {
    this.pen.save();
    this.pen.beginPath();
    this.pen.rect(LEFT, top, this.width, height);
    this.pen.clip();
    draw();
    this.pen.restore();
  }

  margin(text, y) {
    Object.assign(this.pen, { fillStyle: colour("dim"), textAlign: "right" });
    this.pen.fillText(text.length > 14 ? `…${text.slice(-13)}` : text, LEFT - 7, y, LEFT - 8);
  }

  #timeAxis(y) {
    const unit = this.span > 600 ? 60 : 1;
    const times = ticks(this.start / unit, this.stop / unit, Math.max(this.width / 100, 5)).map((time) => time * unit);
    const decimals = clamp(Math.ceil(-Math.log10(times[1] - times[0]) - 1e-6), 0, 6) || 0;
    Object.assign(this.pen, { fillStyle: colour("dim"), textAlign: "center" });
    for (const time of times) {
      this.pen.fillRect(this.x(time), y, 1, 5);
      if (this.x(time) < LEFT + this.width - 24) this.pen.fillText(elapsed(time, decimals), this.x(time), y + 14);
    }
  }

  /** Draws a bar, with its name if that fits, and gives its left edge and width. */
  #bar(start, stop, name, fill, top, height) {
    const { pen } = this, left = Math.max(this.x(start), LEFT - 2);
    const width = Math.max(Math.min(this.x(stop), LEFT + this.width + 2) - left, 1.5);
    Object.assign(pen, { fillStyle: fill, textAlign: start === stop ? "left" : "center" });
    pen.fillRect(left, top, width, height);
    if (name && start === stop) {
      pen.fillText(name.slice(0, 40), left + 4, top + height / 2 + 1);
    } else if (name && width > 7) {
      pen.fillStyle = colour("back");
      pen.fillText(name.slice(0, Math.ceil(width / 6)), left + width / 2, top + height / 2 + 1, width - 1);
    }
    return [left, width];
  }

  #track({ starts, stops, names }, top, height) {
    const [plain, pixel] = [colour("good"), this.span / this.width];
    let drawn = -Infinity;
    for (let n = 0; n < starts.length && starts[n] <= this.stop; n++) {
      if (stops[n] < this.start || stops[n] < drawn + pixel) continue;
      this.#bar(starts[n], stops[n], height > LANE_TRACK_PX && names?.[n], names?.[n] ? nameColour(names[n]) : plain, top, height);
      if (starts[n] > drawn) drawn = starts[n];
    }
  }

  /** Draws a strip of labels, and their edges down to `bottom`. */
  #labels(labels, top, bottom) {
    const { pen } = this, pixel = this.span / this.width;
    pen.font = "600 14px system-ui, sans-serif";
    let drawn = -Infinity;
    for (const { start, stop, name } of labels) {
      if (stop < this.start || start > this.stop || stop < drawn + pixel) continue;
      drawn = start;
      const [left, width] = this.#bar(start, stop, name || (start < stop ? "·" : ""), nameColour(name), top + 3, LABELS_PX - 6);
      if (width < 4) continue;
      pen.fillStyle = colour("back");
      pen.fillRect(left, top + 3, 1, LABELS_PX - 6); // which parts two that touch
      pen.fillStyle = "#ffffff30";
      if (bottom) for (const x of [left, left + width - 1]) pen.fillRect(x, LABELS_PX, 1, bottom - LABELS_PX);
    }
  }

  #selection(bottom) {
    const { pen, range } = this, chosen = this.editor.selected ?? range;
    if (chosen) {
      const box = [this.x(chosen.start), 1, this.x(chosen.stop) - this.x(chosen.start), bottom - 2];
      Object.assign(pen, { fillStyle: "#5cc8ff22", strokeStyle: range ? colour("accent") : "#fff", lineWidth: 1.5 });
      pen.fillRect(...box);
      pen.strokeRect(...box);
    }
    pen.fillStyle = colour("warn");
    if (this.cursor !== null) pen.fillRect(this.x(this.cursor) - 1, 0, 2, bottom);
  }
}
