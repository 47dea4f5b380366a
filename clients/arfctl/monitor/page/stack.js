// The scrolling picture of many channels, one under the other on one scale, with their spikes.

import { bytesOf, clamp, shortened } from "./dom.js";
import { STOPS, blank, colour, pastAxis, print, short } from "./drawing.js";
import { COLUMNS, unitsOf } from "./scope.js";

const [LEFT, TOP, BOTTOM] = [84, 18, 20];
const ROW_IN_NOISES = 12; // a row's height, in the typical range of one column
const [TRACE, CHOSEN, EVENT] = [0xffc89a4a, 0xfff1e9e3, 0xff9bde4a]; // as ImageData holds colours

export class Stack {
  chosen = "";
  #rows = new Map();
  #end = 0;
  #rowSizes = new Map(); // for each of the channels' units

  constructor(canvas, choose) {
    this.canvas = canvas;
    this.image = document.createElement("canvas");
    canvas.onclick = ({ offsetY }) => {
      const name = [...this.#rows.keys()][Math.floor(((offsetY - TOP) / (canvas.clientHeight - TOP - BOTTOM)) * this.#rows.size)];
      if (name) choose(name);
    };
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  /** Begins an empty picture. Each row keeps its columns in a ring, by their number in the run. */
  show(channels) {
    const empty = () => ({ about: null, numbers: new Float64Array(COLUMNS).fill(-Infinity), extremes: new Float32Array(2 * COLUMNS), events: [] });
    [this.#rows, this.#end, this.#rowSizes] = [new Map(channels.map((name) => [name, empty()])), 0, new Map()];
  }

  aboutOf(channel) {
    return this.#rows.get(channel)?.about;
  }

  get eventCount() {
    return [...this.#rows.values()].reduce((sum, row) => sum + row.events.length, 0);
  }

  add({ traces, events }) {
    for (const [name, { first, extremes, ...about }] of Object.entries(traces)) {
      const row = Object.assign(this.#rows.get(name), { about }), values = new Float32Array(bytesOf(extremes).buffer);
      for (let n = 0; n < values.length; n++) {
        const number = first + (n >> 1);
        row.numbers[number % COLUMNS] = number;
        row.extremes[2 * (number % COLUMNS) + (n & 1)] = values[n] * (about.scale ?? 1);
      }
      this.#end = Math.max(this.#end, first + values.length / 2);
      row.events = row.events.filter((frame) => frame / about.hop >= this.#end - COLUMNS);
    }
    for (const [name, frame] of events) this.#rows.get(name).events.push(frame);
  }

  /** Returns a row's middle and the typical range of its columns, from some of those in sight. */
  #measure({ numbers, extremes }) {
    const [middles, ranges] = [[], []];
    for (let at = 0; at < COLUMNS; at += 10) {
      if (numbers[at] < this.#end - COLUMNS) continue;
      middles.push((extremes[2 * at] + extremes[2 * at + 1]) / 2);
      ranges.push(Math.abs(extremes[2 * at] - extremes[2 * at + 1]));
    }
    const middle = median(middles);
    return { middle, range: median(ranges.map((range, n) => range / 2 + Math.abs(middles[n] - middle))) };
  }

  #paint(rows, height) {
    const measures = rows.map(([, row]) => this.#measure(row)), rowPx = height / rows.length;
    const units = rows.map(([, { about }]) => about && unitsOf(about));
    for (const unit of new Set(units.filter(Boolean))) {
      const wanted = ROW_IN_NOISES * median(measures.filter((_, n) => units[n] === unit).map(({ range }) => range)) || 1;
      // A scale that changes seldom lets the eye compare one moment with the next.
      if (!(Math.abs(Math.log(wanted / this.#rowSizes.get(unit))) < 0.5)) this.#rowSizes.set(unit, Number(wanted.toPrecision(2)));
    }
    const data = new ImageData(COLUMNS, height), pixels = new Uint32Array(data.data.buffer), first = this.#end - COLUMNS;
    rows.forEach(([name, { about, numbers, extremes, events }], index) => {
      const centre = (index + 0.5) * rowPx, rowSize = this.#rowSizes.get(units[index]), marked = new Set(about && events.map((frame) => Math.floor(frame / about.hop)));
      const y = (value) => Math.round(clamp(centre - rowPx * clamp((value - measures[index].middle) / rowSize, -1.5, 1.5), 0, height - 1));
      for (let number = Math.max(first, 0); number < this.#end; number++) {
        const at = number % COLUMNS, x = number - first;
        if (numbers[at] !== number) continue;
        const a = y(extremes[2 * at]), b = y(extremes[2 * at + 1]);
        const tone = marked.has(number) ? EVENT : name === this.chosen ? CHOSEN : TRACE;
        for (let line = Math.min(a, b); line <= Math.max(a, b); line++) pixels[line * COLUMNS + x] = tone;
      }
    });
    Object.assign(this.image, { width: COLUMNS, height }).getContext("2d").putImageData(data, 0, 0);
  }

  draw() {
    const { pen, width, height } = blank(this.canvas), rows = [...this.#rows];
    const [across, down] = [width - LEFT - 1, height - TOP - BOTTOM];
    const about = rows.find(([, row]) => row.about)?.[1].about;
    pen.fillStyle = `rgb(${STOPS[0]})`;
    pen.fillRect(LEFT, TOP, across, down);
    if (!about || down <= 0) return;
    this.#paint(rows, down);
    pen.drawImage(this.image, LEFT, TOP, across, down);
    rows.forEach(([name, { events }], index) => {
      const y = TOP + ((index + 0.5) * down) / rows.length;
      print(pen, shortened(name, 12), LEFT - 6, y, "right", name === this.chosen ? "text" : "dim");
      pen.fillStyle = colour("good");
      for (const frame of events) pen.fillRect(LEFT + across * (1 - (this.#end - frame / about.hop) / COLUMNS) - 1, y - Math.min(down / rows.length / 2, 20), 2, 2);
    });
    const sizes = [...this.#rowSizes].map(([unit, size]) => `${short(size)} ${unit}`);
    print(pen, `${sizes.join(" or ")} between rows. Click a row to choose its channel.`, LEFT, 8, "left");
    pastAxis(pen, (COLUMNS * about.hop) / about.rate, LEFT, across, height - 8);
  }
}

function median(values) {
  return values.sort((a, b) => a - b)[values.length >> 1] ?? 0;
}
