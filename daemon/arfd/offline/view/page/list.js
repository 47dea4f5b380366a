// The list of entries. Only the rows in sight exist, and only they are read, unless a search needs all.

import { ask } from "./api.js";
import { clamp, count, dateAndTime, elapsed } from "./format.js";
import { $, make, write } from "./shared/dom.js";

const ROW_PX = 62; // as in view.css
const TALLEST_PX = 15e6; // browsers cut an element off not far above this
const [BATCH, SEARCH_BATCH] = [25, 2000];

function line(...parts) {
  const element = make("p", "");
  element.append(...parts.filter(([text]) => text).map(([text, tone]) => make("span", text, tone)));
  return element;
}

function searchText(name, file, row) {
  const words = [name, file.name, dateAndTime(row.time), row.labels ? "" : "unlabelled", row.gaps.length ? "gap" : ""];
  const events = row.events.filter(([, n]) => n).map(([family]) => family);
  return [...words, ...row.gaps, ...events, ...row.metadata.map((pair) => pair.join("="))].join(" ").toLowerCase();
}

export class EntryList {
  files = new Map();
  #shown = []; // a file's heading is {file}, and an entry {file, name, index, row, stamp, text}
  #words = [];
  #current = null;
  #isReading = false;

  constructor(choose) {
    this.choose = choose;
    $("#list").onscroll = () => this.#draw();
    new ResizeObserver(() => this.#draw()).observe($("#list"));
    $("#search").oninput = ({ target }) => {
      this.#words = target.value.toLowerCase().split(/\s+/).filter(Boolean);
      $("#list").scrollTop = 0;
      this.#filter();
    };
  }

  /** Reads the names in each file that is new or has changed, and tells `changed` of it. */
  async refresh(changed) {
    for (const { key, name, stamp } of await ask("files")) {
      if (!this.files.has(key)) this.files.set(key, { key, entries: [] });
      const file = this.files.get(key);
      if (file.stamp === stamp) continue;
      const found = await ask("names", { file: key }).catch((error) => ({ names: [], problem: error.message }));
      const known = new Map(file.entries.map((entry) => [entry.name, entry]));
      Object.assign(file, { name, stamp, problem: "" }, found);
      file.entries = found.names.map((name, index) => Object.assign(known.get(name) ?? { file, name }, { index }));
      this.#filter();
      changed(file);
    }
  }

  /** The entry that many rows from the current one, which a search may have hidden since. */
  neighbour(by) {
    const shown = new Set(this.#shown);
    const all = [...this.files.values()].flatMap((file) => file.entries).filter((e) => e === this.#current || shown.has(e));
    return all[all.indexOf(this.#current) + by];
  }

  show(entry) {
    this.#current = entry;
    const at = this.#shown.indexOf(entry), [first, rows, pixels] = this.#window();
    if (at >= 0 && (at < first || at + 1 > first + rows)) $("#list").scrollTop = (at - rows / 2) * pixels;
    this.#draw();
  }

  reread(entry) {
    entry.stamp = null;
    this.#draw();
  }

  #filter() {
    const words = this.#words;
    let [total, read, matching] = [0, 0, 0];
    this.#shown = [...this.files.values()].flatMap((file) => {
      const matches = ({ name, text = name.toLowerCase() }) => words.every((word) => text.includes(word));
      const entries = words.length ? file.entries.filter(matches) : file.entries;
      total += file.entries.length;
      read += file.entries.filter((entry) => entry.stamp).length;
      matching += entries.length;
      return entries.length || !words.length || file.problem ? [{ file }, ...entries] : [];
    });
    const all = count(total, "entry", "entries");
    const searching = read < total ? `, ${Math.floor((100 * read) / total)}% searched` : "";
    write($("#total"), words.length ? `${matching} of ${all}${searching}` : all);
    $("#rows").style.height = `${Math.min(this.#shown.length * ROW_PX, TALLEST_PX)}px`;
    this.#draw();
  }

  /** The first row in sight, how many fit, and the pixels of scrolling to a row. */
  #window() {
    const { scrollTop, clientHeight } = $("#list"), rows = clientHeight / ROW_PX, { length } = this.#shown;
    const pixels = length * ROW_PX > TALLEST_PX ? (TALLEST_PX - clientHeight) / (length - rows) : ROW_PX;
    return [clamp(scrollTop / pixels, 0, length), rows, pixels];
  }

  #inSight() {
    const [first, rows] = this.#window();
    return this.#shown.slice(Math.floor(first), Math.ceil(first + rows));
  }

  #draw() {
    const top = $("#list").scrollTop - (this.#window()[0] % 1) * ROW_PX;
    const elements = this.#inSight().map((item) => (item.name === undefined ? this.#heading(item.file) : this.#row(item)));
    elements.forEach((element, n) => (element.style.top = `${top + n * ROW_PX}px`));
    $("#rows").replaceChildren(...elements);
    this.#read();
  }

  #heading(file) {
    const element = make("div", "", "row file");
    const about = [[count(file.entries.length, "entry", "entries"), "dim"], [file.gaps && count(file.gaps, "gap"), "warn"]];
    about.push([file.unfinished && "live or interrupted", "warn"]);
    element.append(line([file.name, "name"]), file.problem ? line([file.problem, "bad"]) : line(...about));
    element.title = file.problem || file.name;
    return element;
  }

  #row(entry) {
    const element = make("div", "", "row"), { row } = entry;
    element.ariaCurrent = entry === this.#current;
    element.onpointerdown = () => this.choose(entry);
    element.append(line([entry.name, "name"], [row?.open && "open", "warn"], [row && elapsed(row.duration, row.duration < 60 ? 1 : 0)]));
    if (row) {
      const events = row.events.map(([name, n]) => `${n} ${name}`).join(", ");
      const metadata = row.metadata.map((pair) => pair.join(": "));
      element.append(
        line([dateAndTime(row.time), "dim"], [events], [row.labels && count(row.labels, "label"), "good"]),
        line([row.gaps.length && `${count(row.gaps.length, "gap")}: ${row.gaps[0]}`, "warn"], [metadata.join(" · "), "dim"]),
      );
      element.title = [entry.name, events, ...metadata, ...row.gaps].join("\n");
    } else if (entry.problem) {
      element.append(line([entry.problem, "bad"]));
      element.title = entry.problem;
    }
    return element;
  }

  #nextToRead() {
    const stale = this.#inSight().find((item) => item.name !== undefined && item.stamp !== item.file.stamp);
    if (stale || !this.#words.length) return stale;
    return [...this.files.values()].map((file) => file.entries.find((entry) => !entry.stamp)).find(Boolean);
  }

  async #read() {
    const first = this.#isReading ? null : this.#nextToRead();
    if (!first) return;
    this.#isReading = true;
    const { file, index } = first, { stamp } = file, usual = this.#words.length && !first.stamp ? SEARCH_BATCH : BATCH;
    const size = Math.min(first.batch ?? usual, usual);
    const entries = file.entries.slice(index, index + size);
    const [before, after] = [index - 1, index + size].map((at) => file.entries[at]?.name ?? null);
    try {
      const rows = await ask("rows", { file: file.key, names: entries.map((entry) => entry.name), before, after });
      entries.forEach((entry, n) => Object.assign(entry, { stamp, row: rows[n], text: searchText(entry.name, file, rows[n]) }));
    } catch (error) {
      // One damaged entry must not hide those around it.
      if (size === 1) Object.assign(first, { stamp, row: null, problem: error.message });
      for (const entry of entries) entry.batch = Math.ceil(size / 25);
    }
    this.#isReading = false;
    if (this.#words.length) this.#filter();
    else this.#draw();
  }
}
