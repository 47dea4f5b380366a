// Which entries a search finds. Knows no page.

import { dateAndTime } from "./shared/dom.js";

/** Writes "animal: G402", as the list prints it, as "animal=g402". A time of day keeps its colons. */
const plain = (text) => text.toLowerCase().replaceAll("\u00b7", " ").replace(/(?<=[^\s\d])\s*[:=]\s*|\s*=\s*|:\s+/g, "=");
const isKeyword = (word) => word.length >= 5 && ["unlabelled", "unlabeled"].some((keyword) => keyword.startsWith(word));

/** Returns {words, isUnlabelled}, or null for an empty search. */
export function parseSearch(text) {
  const words = plain(text).split(/\s+/).filter(Boolean);
  return words.length ? { words: words.filter((word) => !isKeyword(word)), isUnlabelled: words.some(isKeyword) } : null;
}

export function searchText(name, file, row) {
  const events = row.events.filter(([, n]) => n).map(([family]) => family);
  const metadata = row.metadata.map((pair) => pair.join(": "));
  return plain([name, file.name, dateAndTime(row.time), ...row.gaps.map((gap) => `gap: ${gap}`), ...events, ...metadata].join(" "));
}

/** An entry that has not been read can only match by its name. */
export function matches({ words, isUnlabelled }, { name, text = plain(name), row, unnamed }) {
  const needsNames = Boolean(row) && (!row.labels || unnamed > 0);
  return (needsNames || !isUnlabelled) && words.every((word) => text.includes(word));
}
