// Colours and axes for pictures of signals.

import { minus } from "./dom.js";

export const STOPS = [[6, 8, 14], [38, 22, 84], [128, 36, 118], [220, 78, 78], [250, 162, 60], [253, 246, 190]];

export const PALETTE = Array.from({ length: 256 }, (_, step) => {
  const at = (step / 256) * (STOPS.length - 1);
  const [from, to] = STOPS.slice(Math.floor(at));
  return [...from.map((value, n) => value + (to[n] - value) * (at % 1)), 255];
});

export const styles = getComputedStyle(document.documentElement);
export const colour = (name) => styles.getPropertyValue(`--${name}`);
export const short = (number) => minus(Number(number.toPrecision(3)));

/** Clears a canvas, and returns its pen with its size in the page's pixels. */
export function blank(canvas, fontPx = 11) {
  const { clientWidth: width, clientHeight: height } = canvas, pen = canvas.getContext("2d");
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: `${fontPx}px ${styles.fontFamily}`, textBaseline: "middle" });
  return { pen, width, height };
}

export function print(pen, text, x, y, textAlign, tone = "dim") {
  Object.assign(pen, { fillStyle: colour(tone), textAlign }).fillText(text, x, y);
}

/** Writes the seconds before now under a scrolling picture. */
export function pastAxis(pen, spanS, left, width, y) {
  for (const second of ticks(-spanS, 0, Math.min(10, width / 70))) {
    print(pen, second ? `${short(second)} s` : "now", left + width * (1 + second / spanS), y, second ? "center" : "right");
  }
}

export function ticks(low, high, most) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = decade * [1, 2, 5, 10].find((n) => (high - low) / (decade * n) <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}
