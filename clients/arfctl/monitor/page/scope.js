// The scrolling picture: the signal above, and below it what the detector compares with its
// threshold. Columns are kept in a ring, by their number since the start of the run.

import { decibels, minus } from "./dom.js";
import { PALETTE, STOPS, blank, colour, pastAxis, print, short, ticks } from "./drawing.js";

export const COLUMNS = 1000; // as in scope.py
const [LEFT, TOP, BOTTOM, BETWEEN] = [58, 14, 20, 14];
const [DARKEST_DB, BRIGHTEST_DB] = [-88, -18];

export const unitsOf = ({ scale, units }) => (scale ? units || "units" : "steps");
export const findsSounds = (detector) => Boolean(detector) && !["spikes", "edges"].includes(detector.kind);

export class Scope {
  view = "spectrogram";
  detector = null; // its kind, and its settings on this channel
  level = null; // the current threshold, in stored steps

  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
    this.strip = document.createElement("canvas");
    this.clear();
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  clear() {
    Object.assign(this, { about: null, level: null, end: 0, ring: [], events: new Map(), marks: [] });
    this.draw();
  }

  add({ columns, events }) {
    if (columns) this.#addColumns(columns);
    for (const event of events) this.#addEvent(event);
  }

  #addColumns(update) {
    const { first, bins, envelope, raw, filtered } = update;
    if (first < this.end) this.clear(); // the daemon has restarted
    if (!this.about) Object.assign(this.strip, { width: COLUMNS, height: bins });
    const pen = this.strip.getContext("2d");
    for (let n = Math.max(this.end, first - COLUMNS); n < first; n++) {
      pen.clearRect(n % COLUMNS, 0, 1, bins);
    }
    const bytes = atob(update.spectra);
    const image = pen.createImageData(envelope.length, bins);
    envelope.forEach((rms, n) => {
      const column = { number: first + n, raw: raw[n], filtered: filtered[n], rms, level: this.level };
      this.ring[column.number % COLUMNS] = column;
      for (let bin = 0; bin < bins; bin++) {
        const db = update.lowest_db + bytes.charCodeAt(n * bins + bin) / 2;
        const step = Math.round((255 * (db - DARKEST_DB)) / (BRIGHTEST_DB - DARKEST_DB));
        image.data.set(PALETTE[Math.min(Math.max(step, 0), 255)], 4 * ((bins - 1 - bin) * image.width + n));
      }
    });
    for (let x = first % COLUMNS; x > -image.width; x -= COLUMNS) pen.putImageData(image, x, 0);
    this.about = update;
    this.end = first + envelope.length;
    const oldest = (this.end - COLUMNS) * update.hop;
    for (const [start, { kind, stop }] of this.events) {
      if (kind !== "onset" && (stop ?? start) < oldest) this.events.delete(start);
    }
    this.marks = this.marks.filter(({ frame }) => frame >= oldest);
  }

  get isSound() {
    return findsSounds(this.detector);
  }

  #addEvent(event) {
    if (event.kind === "early") return;
    // Only the newest sound can still be going on.
    for (const [start, { kind }] of this.events) if (kind === "onset") this.events.delete(start);
    this.events.set(event.start, event);
  }

  /** A value in stored steps, in the terms of the detector's panel. */
  describe(steps) {
    const { full_scale: fullScale, scale, units } = this.about;
    if (this.isSound) return `${minus(Math.round(decibels(steps / fullScale)))} dB`;
    return `${short(steps * (scale ?? 1))} ${scale ? units : ""}`;
  }

  draw() {
    const { pen, width, height } = blank(this.canvas);
    this.width = width - LEFT - 1;
    const all = height - TOP - BOTTOM;
    const upper = { top: TOP, height: this.detector ? Math.round(0.64 * all) : all };
    const lower = { top: TOP + upper.height + BETWEEN, height: all - upper.height - BETWEEN };
    const panels = this.detector ? [upper, lower] : [upper];
    pen.fillStyle = `rgb(${STOPS[0]})`;
    for (const panel of panels) pen.fillRect(LEFT, panel.top, this.width, panel.height);
    if (!this.about || !width) return;

    const columns = this.ring.filter(({ number }) => number >= this.end - COLUMNS);
    columns.sort((a, b) => a.number - b.number);
    if (this.view === "spectrogram") this.#spectrogram(upper);
    else this.#trace(upper, columns, "raw", []);
    this.#events(panels.at(-1));
    if (this.isSound) this.#envelope(lower, columns);
    else if (this.detector) {
      const signs = this.detector.settings.polarity === "both" ? [1, -1] : [1];
      this.#trace(lower, columns, "filtered", signs);
      if (this.detector.settings.band) print(this.pen, "In the detector's band", LEFT + 8, lower.top + 11, "left");
    }
    this.#marks(all);
    pastAxis(pen, (COLUMNS * this.about.hop) / this.about.rate, LEFT, this.width, height - 8);
  }

  #x(column) {
    return LEFT + this.width * Math.min(Math.max(1 - (this.end - column) / COLUMNS, 0), 1);
  }

  /** Labels the panel, and returns where a value lies in it. */
  #axis({ top, height }, low, high, label) {
    const y = (value) => top + height * Math.min(Math.max((high - value) / (high - low), 0), 1);
    for (const value of ticks(low, high, Math.max(height / 28, 3))) {
      print(this.pen, label(value), LEFT - 7, y(value), "right");
      this.pen.fillRect(LEFT - 4, Math.round(y(value)), 4, 1);
    }
    return y;
  }

  #spectrogram(panel) {
    for (const wrap of [0, 1]) {
      const at = this.end % COLUMNS;
      const [from, count] = wrap ? [0, at] : [at, COLUMNS - at];
      const x = Math.round(this.#x(this.end - (wrap ? at : COLUMNS)));
      const right = Math.round(this.#x(this.end - (wrap ? 0 : at)));
      if (count) this.pen.drawImage(this.strip, from, 0, count, this.about.bins, x, panel.top, right - x, panel.height);
    }
    this.#axis(panel, 0, this.about.top_hz, (hz) => `${short(hz / 1000)} kHz`);
  }

  #bars(columns, extent) {
    const wide = Math.max(this.width / COLUMNS, 1);
    this.pen.beginPath();
    for (const column of columns) {
      const [a, b] = extent(column);
      this.pen.rect(this.#x(column.number), Math.min(a, b), wide, Math.max(Math.abs(a - b), 1));
    }
    Object.assign(this.pen, { fillStyle: colour("accent") }).fill();
  }

  #threshold(columns, y) {
    const { pen } = this;
    pen.beginPath();
    for (const { number, level } of columns) if (level !== null) pen.lineTo(this.#x(number), y(level));
    pen.setLineDash([6, 4]);
    Object.assign(pen, { strokeStyle: colour("warn"), lineWidth: 1.5 }).stroke();
  }

  #envelope(panel, columns) {
    const db = (steps) => decibels(steps / this.about.full_scale);
    const quietest = Math.min(...columns.map(({ rms }) => db(rms)), -50);
    const low = Math.max(20 * Math.floor((quietest - 6) / 20), -120);
    const y = this.#axis(panel, low, 0, (value) => `${minus(value)} dB`);
    this.pen.globalAlpha = 0.75;
    this.#bars(columns, ({ rms }) => [y(db(rms)), y(low)]);
    this.pen.globalAlpha = 1;
    this.#threshold(columns, (level) => y(db(level)));
    print(this.pen, "RMS in the detector's band", LEFT + 8, panel.top + 11, "left");
  }

  #trace(panel, columns, which, signs) {
    const { scale, units } = this.about;
    const gain = scale ?? 1;
    const levels = signs.map((sign) => sign * this.level);
    const values = [...columns.flatMap((column) => column[which]), ...levels].map((v) => v * gain);
    const [least, most] = [Math.min(...values), Math.max(...values)];
    // Round limits keep the picture from rescaling with each new peak.
    const step = 2 ** Math.ceil(Math.log2((most - least || Math.abs(gain)) / 8));
    const [low, high] = [Math.floor(least / step - 0.3) * step, Math.ceil(most / step + 0.3) * step];
    const y = this.#axis(panel, low, high, (value) => `${short(value)}${scale ? ` ${units}` : ""}`);
    this.#bars(columns, ({ number, [which]: [min, max] }) => {
      // Reaching to the column before joins a step, and still leaves a gap open.
      const before = this.ring[(number - 1) % COLUMNS];
      const [lastMin, lastMax] = before?.number === number - 1 ? before[which] : [min, max];
      return [y(Math.min(min, lastMax) * gain), y(Math.max(max, lastMin) * gain)];
    });
    for (const sign of signs) this.#threshold(columns, (level) => y(sign * level * gain));
  }

  #events({ top, height }) {
    const { pen, about } = this;
    for (const { kind, start, stop, name } of this.events.values()) {
      if (start >= this.end * about.hop) continue;
      const x = this.#x(start / about.hop);
      const end = kind === "onset" ? this.end : (stop ?? start) / about.hop;
      const width = Math.max(this.#x(end) - x, 1.5);
      if (name) print(this.pen, name.slice(0, 8), x + width / 2, TOP + 28, "center", "text");
      pen.fillStyle = colour("good");
      pen.fillRect(x, TOP - 9, width, 6);
      pen.globalAlpha = 0.2;
      pen.fillRect(x, top, width, height);
      pen.globalAlpha = 1;
    }
  }

  #marks(height) {
    for (const { frame, name } of this.marks) {
      const x = this.#x(frame / this.about.hop);
      print(this.pen, name.slice(0, 40), x + 6, TOP + 12, "left", "text");
      this.pen.fillRect(x, TOP, 1, height);
    }
  }
}
