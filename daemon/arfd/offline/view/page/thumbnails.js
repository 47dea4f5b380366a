// Small spectrograms of single sounds. They are fetched one at a time, so that a save or a sound never waits long.

import { Columns } from "./columns.js";
import { usualTopHz } from "./controls.js";

const COLUMNS = 120;
const queue = [];
let isWorking = false;

export const placeOf = ({ item }) => ({ file: item.file.key, entry: item.entry, channel: item.channel });

/** Draws a sound in the middle of `spanS` seconds, or of more if it is longer. The newest call is served first. */
export function drawSounds(jobs, failed) {
  queue.unshift(...jobs);
  if (!isWorking) work(failed);
}

async function work(failed) {
  isWorking = true;
  for (let job; (job = queue.shift()); ) {
    const { canvas, sound, spanS } = job, columns = new Columns(() => {});
    if (!canvas.isConnected) continue;
    const span = Math.max(spanS, 1.1 * (sound.stop - sound.start)), start = (sound.start + sound.stop - span) / 2;
    await columns.want({ ...placeOf(sound), start, stop: start + span, columns: COLUMNS, top_hz: usualTopHz(sound.item) });
    if (!columns.shown) {
      failed(columns.problem);
      continue;
    }
    const { height } = columns.image, pen = Object.assign(canvas, { width: COLUMNS, height }).getContext("2d");
    const before = (COLUMNS * (sound.start - start)) / span;
    pen.drawImage(columns.image, 0, 0);
    pen.fillStyle = "#151b24c8"; // over the neighbours
    for (const x of [0, COLUMNS - before]) pen.fillRect(x, 0, before, height);
    canvas.ariaBusy = false;
  }
  isWorking = false;
}
