// Playing a span, and telling where the sound has got to.

import { toast } from "./shared/dom.js";

const LONGEST_S = 120; // as in signals.py

export class Player {
  #audio = null;

  /** `moved` gets the time in the entry, and null at the end. */
  constructor(moved) {
    this.moved = moved;
  }

  get isPlaying() {
    return this.#audio !== null;
  }

  /** `then` is called if the sound plays to its end. */
  async play(place, start, stop, slower, then = () => {}) {
    this.#audio?.pause();
    const address = `api/sound?${new URLSearchParams({ ...place, start, stop, slower })}`;
    const audio = (this.#audio = new Audio(address));
    const tick = () => {
      if (audio !== this.#audio) return;
      if (audio.ended || audio.error) return this.stop(), audio.ended && then();
      this.moved(start + audio.currentTime / slower);
      requestAnimationFrame(tick);
    };
    if ((stop - start) * slower > LONGEST_S) toast(`Playing the first ${LONGEST_S / slower} s of this. Select a part to hear the rest.`);
    tick();
    try {
      await audio.play();
    } catch (error) {
      if (error.name === "AbortError") return;
      if (audio === this.#audio) this.stop();
      const refusal = await fetch(address).then((response) => response.json()).catch(() => null);
      toast(refusal?.error ?? `Cannot play this: ${error.message}`);
    }
  }

  stop() {
    this.#audio?.pause();
    this.#audio = null;
    this.moved(null);
  }
}
