// The overview's two small charts.

import { clamp } from "./dom.js";
import { blank, colour, print } from "./drawing.js";

const AXIS_PX = 13;
const MARGIN_PX = 38;

/** Draws a bar for each hour. `most` is the count that fills the height. */
export function drawHours(canvas, counts, most) {
  const { pen, width, height } = blank(canvas, 10), [step, floor] = [width / counts.length, height - AXIS_PX];
  counts.forEach((sounds, hour) => {
    const tall = sounds ? Math.max((floor * sounds) / most, 3) : 1;
    pen.fillStyle = colour(sounds ? "good" : "line");
    pen.fillRect(hour * step, floor - tall, step - 2, tall);
    if (hour % 6 === 0) print(pen, `${hour}:00`, hour * step, height - 5, "left");
  });
  canvas.ariaLabel = counts.flatMap((sounds, hour) => (sounds ? [`${hour}:00 ${sounds}`] : [])).join(", ") || "No song";
  canvas.onpointermove = ({ offsetX }) => {
    const hour = clamp(Math.floor(offsetX / step), 0, counts.length - 1);
    canvas.title = `${counts[hour]} from ${hour}:00 to ${hour + 1}:00`;
  };
}

/** Draws pitches from the oldest to the newest, and the edges of the rule's `range` that lie near them. */
export function drawPitches(canvas, pitches, range) {
  const { pen, width, height } = blank(canvas, 10), sorted = pitches.toSorted((a, b) => a - b);
  const [low, middle, high] = [0.03, 0.5, 0.97].map((share) => sorted[Math.floor(share * sorted.length)]);
  const edges = (range ?? []).toSorted((a, b) => Math.abs(a - middle) - Math.abs(b - middle));
  const near = edges.filter((edge, n) => !n || (edge > low && edge < high));
  const [least, most] = [Math.min(low, ...near), Math.max(high, ...near)];
  const y = (hz) => clamp(5 + (height - 10) * (most > least ? (most - hz) / (most - least) : 0.5), 1, height - 1);
  const across = width - MARGIN_PX - 3;
  pitches.forEach((hz, n) => {
    pen.fillStyle = colour(!range || (range[0] <= hz && hz <= range[1]) ? "bad" : "accent");
    pen.fillRect(MARGIN_PX + (across * (n + 0.5)) / pitches.length, y(hz) - 1, 2.5, 2.5);
  });
  for (const hz of [least, most]) if (near.every((edge) => Math.abs(y(edge) - y(hz)) > 10)) print(pen, Math.round(hz), MARGIN_PX - 5, y(hz), "right");
  for (const edge of near) {
    print(pen, Math.round(edge), MARGIN_PX - 5, y(edge), "right", "warn");
    for (let x = MARGIN_PX; x < width; x += 8) pen.fillRect(x, y(edge) - 0.5, 5, 1.5);
  }
  const against = near.length ? `, against the threshold of ${near.join(" and ")} Hz` : "";
  canvas.title = canvas.ariaLabel = `The last ${pitches.length} pitches, with a median of ${Math.round(middle)} Hz${against}`;
}
