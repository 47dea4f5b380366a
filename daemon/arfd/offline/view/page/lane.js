// One channel's part of the picture: its spectrogram or trace. The picture gives it its place in time.

import { Columns } from "./columns.js";
import { clamp, minus } from "./shared/dom.js";
import { colour, print, short, ticks } from "./shared/drawing.js";

const TRACE_PX = 56; // under a spectrogram that has the room

export class Lane {
  channel = null;
  tracks = [];
  band = null; // the spectrogram's lowest and highest frequency, or null for a trace alone
  top = 0;
  height = 0;

  constructor(picture) {
    this.picture = picture;
    this.columns = new Columns(picture.changed);
  }

  get #spectrogramPx() {
    return !this.band ? 0 : this.height - (this.height > 3 * TRACE_PX ? TRACE_PX : 0);
  }

  /** Returns the frequency and the level at a point, or the samples' values there. */
  describe(time, y) {
    const column = this.columns.at(time), { shown } = this.columns;
    if (column === undefined) return "";
    if (y - this.top > this.#spectrogramPx || !shown.bins) {
      const values = [...new Set([shown.low[column], shown.high[column]].sort((a, b) => a - b).map(short))];
      return `${values.join(" to ")} ${this.channel.units}`;
    }
    const hz = this.band[1] - ((y - this.top) / this.#spectrogramPx) * (this.band[1] - this.band[0]);
    const level = shown.spectra[column * shown.bins + Math.min(Math.round(hz / shown.bin_hz), shown.bins - 1)];
    return `${Math.round(hz).toLocaleString("en")} Hz \u00b7 ${minus(shown.lowest_db + level)} dB`;
  }

  draw(pen, isNamed) {
    const { picture, top, height } = this, spectrogramPx = this.#spectrogramPx;
    pen.fillStyle = "#06080e";
    pen.fillRect(picture.x(picture.start), top, picture.width, height);
    if (this.columns.shown?.bins && this.band) this.#spectrogram(pen, spectrogramPx);
    if (this.columns.shown && height > spectrogramPx) this.#trace(pen, top + spectrogramPx + 3, height - spectrogramPx - 6);
    if (!isNamed) return;
    const name = this.channel.name + (this.columns.shown?.request.high_pass ? ", high-pass" : ""), left = picture.x(picture.start);
    pen.fillStyle = "#06080ec0";
    pen.fillRect(left, top, pen.measureText(name).width + 8, 15);
    print(pen, name, left + 4, top + 8, "left", "text");
  }

  /** Until the new picture comes, the last one is stretched to its place in time. */
  #spectrogram(pen, height) {
    const { picture, top, band: [lowHz, highHz] } = this, { request, bins, bin_hz: binHz } = this.columns.shown;
    const y = (hz) => top + (height * (highHz - hz)) / (highHz - lowHz);
    const [left, upper] = [picture.x(request.start), y((bins - 0.5) * binHz)];
    picture.clipped(top, height, () => pen.drawImage(this.columns.image, left, upper, picture.x(request.stop) - left, y(-binHz / 2) - upper));
    for (const hz of ticks(lowHz, highHz, Math.max(height / 30, 2))) {
      if (y(hz) > top + 4 && y(hz) < top + height - 6) picture.margin(`${minus(Number((hz / 1000).toPrecision(6)))} kHz`, y(hz));
    }
  }

  #trace(pen, top, height) {
    const { picture } = this, { request, low, high } = this.columns.shown;
    const values = [...low, ...high].filter((value) => value !== null);
    if (!values.length) return;
    const [least, most] = [Math.min(...values), Math.max(...values)];
    const y = (value) => top + height * (most > least ? (most - value) / (most - least) : 0.5);
    const marks = height < 24 ? [least] : height < 150 || most === least ? [least, most] : ticks(least, most, 6);
    for (const value of marks) picture.margin(`${short(value)} ${this.channel.units}`.trim(), clamp(y(value), top + 4, top + height - 4));
    const left = picture.x(request.start), step = (picture.x(request.stop) - left) / request.columns;
    picture.clipped(top - 1, height + 2, () => {
      pen.fillStyle = colour("accent");
      low.forEach((value, n) => {
        if (value === null) return;
        // Reaching to the column before keeps the line whole.
        const ends = [value, high[n], clamp(value, low[n - 1] ?? value, high[n - 1] ?? value)].map(y);
        pen.fillRect(left + n * step, Math.min(...ends), Math.max(step, 1), Math.max(...ends) - Math.min(...ends) + 1);
      });
    });
  }
}
