// Playing a channel as its samples come.

import { bytesOf } from "./dom.js";

const [AHEAD_S, MOST_AHEAD_S] = [0.4, 1.2]; // how far the sound runs behind the samples' arrival
const [SOUND_FROM_HZ, SPIKES_FROM_HZ] = [60, 300];
const PATIENCE_MS = 3000;

export class Speaker {
  gainDb = 0;
  onsilent = () => {};
  #output = null;

  /** At the samples' own rate, since pieces that are resampled one by one would click. */
  #open(rate) {
    const context = new AudioContext({ sampleRate: rate });
    const filter = new BiquadFilterNode(context, { type: "highpass" }), gain = new GainNode(context);
    filter.connect(gain).connect(new DynamicsCompressorNode(context, { threshold: -12, ratio: 20 })).connect(context.destination);
    setTimeout(() => context.state === "suspended" && this.onsilent(), PATIENCE_MS);
    return { context, filter, gain, rate, frame: 0 };
  }

  add({ rate, samples }, isNeural) {
    rate = Math.round(rate);
    if (rate !== this.#output?.rate) this.stop();
    const output = (this.#output ??= this.#open(rate)), { context } = output;
    output.filter.frequency.value = isNeural ? SPIKES_FROM_HZ : SOUND_FROM_HZ;
    output.gain.gain.value = 10 ** (this.gainDb / 20);
    const aheadS = output.frame / rate - context.currentTime;
    if (aheadS > MOST_AHEAD_S) return; // the rig's clock is the faster one
    if (aheadS <= 0) output.frame = Math.round((context.currentTime + AHEAD_S) * rate);
    const values = new Float32Array(bytesOf(samples).buffer), buffer = context.createBuffer(1, values.length, rate);
    buffer.copyToChannel(values, 0);
    const source = new AudioBufferSourceNode(context, { buffer });
    source.connect(output.filter);
    source.start(output.frame / rate);
    output.frame += values.length;
  }

  stop() {
    this.#output?.context.close();
    this.#output = null;
  }
}
