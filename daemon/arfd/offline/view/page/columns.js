// Fetching the picture of the span in view: at once, and then truly if that was only a glimpse.

import { ask } from "./api.js";
import { bytesOf, clamp } from "./shared/dom.js";
import { PALETTE } from "./shared/drawing.js";

const [LEAST_RANGE_DB, MOST_RANGE_DB] = [30, 70];
const PIXELS = new Uint32Array(Uint8ClampedArray.from(PALETTE.flat()).buffer);

const isSameSignal = (a, b) => ["file", "entry", "channel", "high_pass"].every((key) => a?.[key] === b?.[key]);

export class Columns {
  shown = null; // the request, with low, high and spectra, and how many columns are `refined`
  image = document.createElement("canvas");
  problem = "";
  contrast = 0;
  lowHz = 0; // what lies below is not shown, and so has no say in the colours
  #wanted = null;
  #isFetching = false;

  constructor(changed) {
    this.changed = changed;
  }

  get isComplete() {
    return this.shown?.request === this.#wanted && this.shown.refined === this.#wanted.columns;
  }

  clear() {
    [this.shown, this.#wanted, this.problem] = [null, null, ""];
  }

  /** One request is out at a time, so those for views that have passed are never sent. */
  async want(request) {
    if (JSON.stringify(request) === JSON.stringify(this.#wanted)) return;
    if (!isSameSignal(request, this.shown?.request)) this.shown = null;
    [this.#wanted, this.problem] = [request, ""];
    if (this.#isFetching) return;
    this.#isFetching = true;
    while (this.#wanted && !this.isComplete && !this.problem) {
      const asked = this.#wanted, refining = this.shown?.request === asked;
      try {
        const reply = await ask("picture", { ...asked, refine_from: refining ? this.shown.refined : null });
        if (isSameSignal(asked, this.#wanted)) this.#add(asked, reply, refining);
      } catch (error) {
        if (asked === this.#wanted) this.problem = error.message;
      }
      this.changed();
    }
    this.#isFetching = false;
  }

  #add(request, reply, refining) {
    const spectra = bytesOf(reply.spectra);
    if (!refining) {
      this.shown = { ...reply, request, spectra };
    } else if (this.shown) {
      this.shown.spectra.set(spectra, reply.first * reply.bins);
      for (const key of ["low", "high"]) this.shown[key].splice(reply.first, reply[key].length, ...reply[key]);
    } else {
      return;
    }
    this.shown.refined = reply.exact ? reply.first + reply.low.length : 0;
    this.paint();
  }

  /** Returns the column at a time, or undefined if none is shown there. */
  at(time) {
    const { start, stop, columns } = this.shown?.request ?? {}, column = Math.floor(((time - start) / (stop - start)) * columns);
    return (this.shown?.low[column] ?? null) === null ? undefined : column;
  }

  /** The median is the background, and so is drawn dark. */
  paint() {
    if (!this.shown?.bins) return;
    const { spectra, bins, refined, request: { columns } } = this.shown;
    const counts = new Uint32Array(256), lowest = Math.min(Math.floor(this.lowHz / this.shown.bin_hz), bins - 1);
    for (let x = 0; x < (refined || columns); x++) for (let y = lowest; y < bins; y++) counts[spectra[x * bins + y]]++;
    let [median, below] = [0, 0];
    while (below < ((refined || columns) * (bins - lowest) - counts[0]) / 2) below += counts[++median];
    const loudest = counts.findLastIndex(Boolean);
    const darkest = Math.max(median, loudest - MOST_RANGE_DB) + this.contrast;
    const range = Math.max(loudest - darkest, LEAST_RANGE_DB);
    const colours = PIXELS.map((_, level) => PIXELS[level && clamp(Math.round((255 * (level - darkest)) / range), 0, 255)]);
    const data = new ImageData(columns, bins), pixels = new Uint32Array(data.data.buffer);
    for (let x = 0; x < columns; x++) {
      for (let y = 0; y < bins; y++) pixels[(bins - 1 - y) * columns + x] = colours[spectra[x * bins + y]];
    }
    Object.assign(this.image, { width: columns, height: bins }).getContext("2d").putImageData(data, 0, 0);
  }
}
