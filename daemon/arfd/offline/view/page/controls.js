// How the channels are shown: the controls over the picture, and their part of the address.

import { $, children, clamp, count, make, options, toast, write } from "./shared/dom.js";

const USUAL = { view: "", low: "", high: "", window: "", raw: "" }; // an empty one follows the channel
const WINDOWS = ["64", "128", "256", "512", "1024", "2048", "4096"]; // as in requests.py
const MOST_LANES = 16; // likewise

export const isUltrasound = (channel) => channel.rate > 100000;
export const usualTopHz = (channel) => Math.min(channel.rate / 2, isUltrasound(channel) ? Infinity : 12000);
const kindOf = (channel) => `${channel?.rate} ${channel?.is_sound}`;

export class Controls {
  lanes = null; // the names of the other channels to show, or null for the usual ones
  #values = { ...USUAL };
  #main = null;

  constructor(changed, lanesChanged) {
    for (const key of ["view", "low", "high", "window"]) {
      $(`#${key}`).onchange = ({ target }) => {
        this.#values[key] = target.value;
        this.#showValues();
        changed();
      };
    }
    $("#high-pass").onchange = ({ target }) => {
      this.#values.raw = target.checked ? "" : "1";
      changed();
    };
    $("#contrast").oninput = changed;
    $("#lanes").onchange = ({ target }) => {
      const names = [...document.querySelectorAll("#lanes :checked")].map((box) => box.value);
      if (names.length > MOST_LANES) return (target.checked = false), toast(`Up to ${MOST_LANES} more channels can be shown.`);
      this.lanes = names;
      lanesChanged();
    };
    document.addEventListener("pointerdown", ({ target }) => ($("#more").open &&= $("#more").contains(target)));
  }

  /** Returns the fields for the address. */
  get address() {
    return { ...this.#values, lanes: this.lanes && JSON.stringify(this.lanes) };
  }

  set address(fields) {
    this.#values = Object.fromEntries(Object.keys(USUAL).map((key) => [key, fields[key] ?? ""]));
    this.#main = null;
    try {
      this.lanes = JSON.parse(fields.lanes).slice(0, MOST_LANES).map(String);
    } catch {
      this.lanes = null;
    }
  }

  #bandOf(channel) {
    const [low, high] = ["low", "high"].map((key) => (channel.rate === this.#main.rate ? 1000 * parseFloat(this.#values[key]) : NaN));
    const top = high > 0 ? Math.min(high, channel.rate / 2) : usualTopHz(channel);
    return [low < top ? clamp(low, 0, top) : 0, top];
  }

  requestFor(channel) {
    const { view, window, raw } = this.#values;
    const hasSpectrogram = channel.name === this.#main.name && view ? view !== "trace" : channel.is_sound;
    return {
      band: hasSpectrogram ? this.#bandOf(channel) : null,
      contrast: Number($("#contrast").value),
      window: WINDOWS.includes(window) ? Number(window) : 0,
      high_pass: channel.can_high_pass && !raw,
    };
  }

  /** The view, the frequencies and the speed are chosen anew only for another kind of channel. */
  show({ channel, channels, lanes }) {
    options($("#channel"), channels, channel?.name ?? "");
    const others = channels.filter((name) => name !== channel?.name), shown = lanes.map((lane) => lane.channel.name);
    $("#more").hidden = !others.length;
    write($("#more summary"), shown.length ? `+ ${count(shown.length, "channel")}` : "+ channels");
    const rows = children($("#lanes"), others, (name) => {
      const row = make("label", ` ${name}`);
      row.prepend(Object.assign(make("input", ""), { type: "checkbox", value: name }));
      return row;
    });
    for (const box of rows.map((row) => row.firstChild)) box.checked = shown.includes(box.value);
    $("#high-pass").parentElement.hidden = ![channel, ...lanes.map((lane) => lane.channel)].some((each) => each?.can_high_pass);
    if (!channel) return;
    if (kindOf(channel) !== kindOf(this.#main)) {
      if (this.#main) Object.assign(this.#values, { view: "", low: "", high: "", window: "" });
      $("#slower").value = isUltrasound(channel) ? 10 : 1;
    } else if (channel.name === this.#main.name) {
      return; // the user may be typing into a control
    }
    this.#main = channel;
    this.#showValues();
  }

  #showValues() {
    if (!this.#main) return;
    const { band, window } = this.requestFor(this.#main), { rate } = this.#main;
    $("#view").value = band ? "spectrogram" : "trace";
    $("#spectral").hidden = !band;
    [$("#low").value, $("#high").value] = this.#bandOf(this.#main).map((hz) => hz / 1000);
    options($("#window"), ["", ...WINDOWS], window ? String(window) : "", (size) => (size ? `${size} (${Number(((1000 * size) / rate).toPrecision(2))} ms)` : "Window: auto"));
    $("#high-pass").checked = !this.#values.raw;
  }
}
