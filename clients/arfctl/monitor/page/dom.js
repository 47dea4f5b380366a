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

/** Keeps the choice if it is still there. */
export function options(select, values, label = (value) => value) {
  const chosen = select.value;
  children(select, values, (value) => new Option(label(value), value, false, value === chosen));
}

export function duration(seconds) {
  for (const [unit, size] of [["years", 31557600], ["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * size) return `${Math.round(seconds / size)} ${unit}`;
  }
  return `${Number(seconds.toPrecision(3))} s`;
}

export const decibels = (share) => 20 * Math.log10(Math.max(share, 1e-9));
export const minus = (number) => String(number).replace("-", "\u2212");
