// The list of entries, in the order of time. Only the rows in sight exist, and only they are read, unless a search needs all.

import { ask } from "./api.js";
import { elapsed } from "./format.js";
import { matches, parseSearch, searchText } from "./search.js";
import { $, clamp, count, dateAndTime, make, write } from "./shared/dom.js";

const ROW_PX = 62; // as in view.css
const TALLEST_PX = 15e6; // browsers cut an element off not far above this
const [BATCH, SEARCH_BATCH] = [25, 2000];

function line(...parts) {
  const element = make("p", "");
  element.append(...parts.filter(([text]) => text).map(([text, tone]) => make("span", text, tone)));
  return element;
}

export class EntryList {
  files = new Map();
  #shown = []; // a file's heading is {file}, and an entry {file, name, index, row, unnamed, stamp, text}
  #search = parseSearch("");
  #current = null;
  #isReading = false;

  constructor(choose, searched) {
    this.choose = choose;
    $("#list").onscroll = () => this.#draw();
    new ResizeObserver(() => this.#draw()).observe($("#list"));
    $("#search").oninput = ({ target }) => {
      this.search(target.value);
      searched();
    };
  }

  search(text) {
    if ($("#search").value !== text) $("#search").value = text;
    this.#search = parseSearch(text);
    $("#list").scrollTop = 0;
    this.#filter();
  }

  get #inOrder() {
    return [...this.files.values()].sort((a, b) => (a.time ?? 9e15) - (b.time ?? 9e15) || a.rank - b.rank);
  }

  get first() {
    return this.#shown.find((item) => item.name !== undefined) ?? this.#inOrder.flatMap((file) => file.entries)[0];
  }

  /** Reads the names in each file that is new or has changed, and tells `changed` of it. */
  async refresh(changed, onlyKey) {
    for (const [rank, { key, name, stamp }] of (await ask("files")).entries()) {
      if (this.files.get(key)?.stamp === stamp || (onlyKey && key !== onlyKey)) continue;
      const found = await ask("names", { file: key }).catch((error) => ({ names: [], problem: error.message }));
      const file = this.files.get(key) ?? { key, entries: [] }, known = new Map(file.entries.map((entry) => [entry.name, entry]));
      // While a file is recorded, only its last entries change.
      const settled = file.unfinished && found.unfinished ? file.entries.slice(0, -2) : [];
      for (const entry of settled) if (entry.stamp === file.stamp && !entry.row?.open) entry.stamp = stamp;
      this.files.set(key, Object.assign(file, { name, rank, stamp, problem: "" }, found));
      file.entries = found.names.map((name, index) => Object.assign(known.get(name) ?? { file, name }, { index }));
      this.#filter();
      changed(file);
    }
    if (!this.files.size) write($("#total"), "waiting for files");
  }

  /** Returns that entry, or undefined. Its file is read ahead of the others. */
  async find(key, name) {
    await this.refresh(() => {}, key);
    return this.files.get(key)?.entries.find((entry) => entry.name === name);
  }

  /** The entry that many rows from the current one, which a search may have hidden since. */
  neighbour(by) {
    const shown = new Set(this.#shown);
    const all = this.#inOrder.flatMap((file) => file.entries).filter((e) => e === this.#current || shown.has(e));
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

  /** Whether an entry must be read. Counting its labels without a name is slower, and so only done if needed. */
  #isStale(entry, needsUnnamed) {
    return entry.stamp !== entry.file.stamp || (needsUnnamed && entry.row?.labels > 0 && entry.unnamed === undefined);
  }

  #filter() {
    const search = this.#search;
    let [total, read, matching] = [0, 0, 0];
    this.#shown = this.#inOrder.flatMap((file) => {
      const entries = search ? file.entries.filter((entry) => matches(search, entry)) : file.entries;
      total += file.entries.length;
      read += search ? file.entries.filter((entry) => !this.#isStale(entry, search.isUnlabelled)).length : 0;
      matching += entries.length;
      return entries.length || !search || file.problem ? [{ file }, ...entries] : [];
    });
    const all = count(total, "entry", "entries");
    const searching = read < total ? `, ${Math.floor((100 * read) / total)}% searched` : "";
    write($("#total"), search ? `${matching} of ${all}${searching}` : all);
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
      const labels = entry.unnamed ? [`${entry.unnamed} unnamed`, "warn"] : [row.labels && count(row.labels, "label"), "good"];
      const metadata = row.metadata.map((pair) => pair.join(": "));
      element.append(
        line([dateAndTime(row.time), "dim"], [events], labels),
        line([row.gaps.length && `${count(row.gaps.length, "gap")}: ${row.gaps[0]}`, "warn"], [metadata.join(" · "), "dim"]),
      );
      element.title = [entry.name, events, ...metadata, ...row.gaps].join("\n");
    } else if (entry.problem) {
      element.append(line([entry.problem, "bad"]));
      element.title = entry.problem;
    }
    return element;
  }

  /** Returns the first entry to read, the most to read with it, and whether to count their unnamed labels. */
  #nextToRead() {
    const inSight = this.#inSight().find((item) => item.name !== undefined && this.#isStale(item, true));
    if (inSight || !this.#search) return [inSight, BATCH, true];
    // Those that were never read come first, or a file that keeps changing would hold up the rest.
    const entries = this.#inOrder.flatMap((file) => file.entries), { isUnlabelled } = this.#search;
    return [entries.find((entry) => !entry.stamp) ?? entries.find((entry) => this.#isStale(entry, isUnlabelled)), SEARCH_BATCH, isUnlabelled];
  }

  async #read() {
    const [first, most, needsUnnamed] = this.#isReading ? [] : this.#nextToRead();
    if (!first) return;
    this.#isReading = true;
    const { file, index } = first, { stamp } = file, size = Math.min(first.batch ?? most, most);
    const entries = file.entries.slice(index, index + size);
    const [before, after] = [index - 1, index + size].map((at) => file.entries[at]?.name ?? null);
    try {
      const rows = await ask("rows", { file: file.key, names: entries.map((entry) => entry.name), before, after });
      const names = entries.filter((_, n) => needsUnnamed && rows[n].labels).map((entry) => entry.name);
      const counts = names.length ? await ask("unnamed", { file: file.key, names }) : [];
      const unnamed = new Map(names.map((name, n) => [name, counts[n]]));
      entries.forEach((entry, n) => Object.assign(entry, { stamp, row: rows[n], unnamed: unnamed.get(entry.name), text: searchText(entry.name, file, rows[n]) }));
    } catch (error) {
      // One damaged entry must not hide those around it.
      if (size === 1) Object.assign(first, { stamp, row: null, problem: error.message });
      for (const entry of entries) entry.batch = Math.ceil(size / 25);
    }
    this.#isReading = false;
    if (this.#search) this.#filter();
    else this.#draw();
  }
}
