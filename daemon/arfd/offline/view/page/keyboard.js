// The keys, and the field for a longer name. The entries' page and the groups' page share these.

import { $, toast } from "./shared/dom.js";

const FINISHING = ["Ctrl+s", "PageUp", "PageDown"]; // in the field, these first give a name that was typed

export class Keyboard {
  waiting = 0; // how many actions are in turn
  #queue = Promise.resolve();
  #isTabbing = false;
  #hasTyped = false;
  #offered = "";
  #keys = {};
  #name = () => {};

  /** `done` is called after each action. */
  constructor(done) {
    this.done = done;
  }

  /** Keys wait for a save or an entry that is under way, so that none is lost or lands in the wrong entry. */
  inTurn(action) {
    this.waiting++;
    this.#queue = this.#queue.then(action).catch((error) => toast(error.message)).finally(() => {
      this.waiting--;
      this.done();
    });
    return this.#queue;
  }

  /** `keys` has an action for each chord, such as "Ctrl+z". Any other letter, digit or sign is given to `name`. */
  listen(keys, name, isReady) {
    [this.#keys, this.#name] = [keys, name];
    document.onkeydown = (event) => this.#press(event, isReady);
    document.onpointerdown = () => void (this.#isTabbing = false);
    $("#naming").onsubmit = (event) => {
      event.preventDefault();
      this.inTurn(() => this.#closeField(true));
    };
    $("#long-name").oninput = () => (this.#hasTyped = true);
    // What was typed is kept on a click elsewhere. The field stays open while another window is in front.
    $("#long-name").onblur = () => document.hasFocus() && this.isNaming && this.inTurn(() => this.settleName());
  }

  get isNaming() {
    return !$("#naming").hidden;
  }

  get hasUnfinishedName() {
    return this.isNaming && this.#hasTyped;
  }

  /** Opens the field, which offers the last name again. */
  askName() {
    [$("#naming").hidden, this.#hasTyped] = [false, false];
    $("#long-name").value = this.#offered;
    $("#long-name").focus();
    $("#long-name").select();
  }

  /** Closes the field, and gives its name if that was typed. This must precede any change of what is selected. */
  settleName() {
    this.#closeField(this.#hasTyped);
  }

  #closeField(isGiven) {
    if (!this.isNaming) return;
    $("#naming").hidden = true;
    $("#long-name").blur();
    if (isGiven) this.#name((this.#offered = $("#long-name").value.trim()));
  }

  /** Runs a key's action. A key can also be meant for the field, but have come before that had opened. */
  #run(chord, text) {
    const field = $("#long-name");
    if (!this.isNaming) return text ? this.#name(text) : this.#keys[chord]();
    if (text || chord === " ") {
      field.setRangeText(text || " ", field.selectionStart, field.selectionEnd, "end");
      this.#hasTyped = true;
    } else if (chord === "Backspace") {
      field.setRangeText("", Math.max(Math.min(field.selectionStart, field.selectionEnd - 1), 0), field.selectionEnd, "end");
    } else if (chord === "Enter" || chord === "Escape") {
      this.#closeField(chord === "Enter");
    } else if (FINISHING.includes(chord)) {
      this.#closeField(this.#hasTyped || (chord === "Ctrl+s" && field.value !== ""));
      return this.#keys[chord]();
    }
  }

  #press(event, isReady) {
    const { key, target } = event;
    const isCommand = (event.ctrlKey || event.metaKey) && !event.altKey, isSign = [...key].length === 1;
    const prefix = `${isCommand ? "Ctrl+" : ""}${event.shiftKey && (isCommand || !isSign) ? "Shift+" : ""}`;
    const chord = prefix + (isSign ? key.toLowerCase() : key);
    if (target.id === "long-name") {
      if (![...FINISHING, "Escape"].includes(chord)) return;
    } else if (target.matches("[type=search], [type=number]")) {
      if (key === "Escape" || key === "Enter") target.blur();
      if (chord !== "Ctrl+s") return;
    }
    // What was reached with Tab keeps the keys that work it.
    this.#isTabbing ||= key === "Tab";
    if (this.#isTabbing && target.matches("a, button, select, summary, input") && /^( |Enter|Arrow\w+)$/.test(chord)) return;
    if (event.altKey && !event.ctrlKey && !event.getModifierState("AltGraph")) return;
    const text = isSign && !isCommand && !this.#keys[chord] ? key : "";
    if (!text && !this.#keys[chord]) return;
    event.preventDefault();
    if (target.id !== "long-name") target.blur();
    // A key that is held too long must not run through the labels.
    if (!event.repeat || /Arrow|Ctrl\+[zy]/.test(chord) || (/Page/.test(chord) && !this.waiting)) {
      this.inTurn(() => isReady() && this.#run(chord, text));
    }
  }
}

/** Lets the button hide and show the legend of keys. On a low screen it starts hidden. */
export function watchLegend() {
  const show = (isShown) => ([$("#keys").hidden, $("#legend").ariaPressed] = [!isShown, isShown]);
  show((localStorage.legend ?? String(innerHeight >= 800)) === "true");
  $("#legend").onclick = () => show((localStorage.legend = $("#keys").hidden));
}
