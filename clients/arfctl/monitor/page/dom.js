// Small helpers. Text enters the page only through textContent, so a label is never markup.

export const $ = (selector, within = document) => within.querySelector(selector);

export function make(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** Leaves unchanged text alone, so that a selection survives and a screen reader stays quiet. */
export function write(element, text, tone) {
  if (element.textContent !== text) element.textContent = text;
  if (tone === undefined) return;
  for (const each of ["good", "warn", "bad", "dim"]) element.classList.toggle(each, each === tone);
}

/** One child for each key. They are made anew only when the keys change, so focus stays. */
export function children(parent, keys, create) {
  const signature = JSON.stringify(keys);
  if (parent.signature !== signature) {
    parent.signature = signature;
    parent.replaceChildren(...keys.map(create));
  }
  return [...parent.children];
}

export function fromTemplate(id, name) {
  const element = $(`template#${id}`).content.firstElementChild.cloneNode(true);
  element.dataset.name = $(".name", element).textContent = name;
  return element;
}

/** Fills a select. A choice that is no longer among the values stays, so that no other takes its place unasked. */
export function options(select, values, chosen, label = (value) => value) {
  const items = values.map((value) => [value, label(value)]);
  if (chosen && !values.includes(chosen)) items.unshift([chosen, `${chosen} (removed)`]);
  children(select, items, ([value, text]) => new Option(text, value));
  // Setting it again would undo a choice that is being made in the open list.
  const shown = JSON.stringify([items, chosen]);
  if (select.shown !== shown || document.activeElement !== select) select.value = chosen;
  select.shown = shown;
}

let toastTimer = null;

/** Shows a message for a while. An empty one hides the last. */
export function toast(message, tone = "") {
  write($("#toast"), message, tone);
  $("#toast").hidden = !message;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => ($("#toast").hidden = true), 10000);
}

/** Returns the bytes of a base64 text. */
export function bytesOf(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return bytes;
}

const two = (number) => String(number).padStart(2, "0");

/** Returns "2026-05-01 06:20:00", in the browser's time zone. */
export function dateAndTime(unix) {
  if (unix === null) return "no valid time";
  const at = new Date(unix * 1000);
  const day = [at.getFullYear(), at.getMonth() + 1, at.getDate()].map(two).join("-");
  return `${day} ${[at.getHours(), at.getMinutes(), at.getSeconds()].map(two).join(":")}`;
}

/** Cuts a long name in the middle, since names mostly differ at one of their ends. */
export const shortened = (name, most) => (name.length > most ? `${name.slice(0, (most - 1) >> 1)}\u2026${name.slice(-(most >> 1))}` : name);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const count = (n, one, many = `${one}s`) => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;

export function duration(seconds) {
  for (const [unit, size] of [["years", 31557600], ["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * size) return `${Number((seconds / size).toFixed(unit === "h" ? 1 : 0))} ${unit}`;
  }
  return `${Number(seconds.toPrecision(3))} s`;
}

export const decibels = (share) => 20 * Math.log10(Math.max(share, 1e-9));
export const minus = (number) => String(number).replace("-", "\u2212");
