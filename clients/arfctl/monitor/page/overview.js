// The morning check: a card for each box of each rig.

import { drawHours, drawPitches } from "./charts.js";
import { $, children, count, dateAndTime, duration, fromTemplate, shortened, write } from "./dom.js";
import { link, rigs } from "./link.js";
import { showMeters } from "./meters.js";
import { addressOf } from "./place.js";
import { showState } from "./recorders.js";

const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

/** Returns "14:05", or for another day "2026-05-01 14:05". */
function when(unix) {
  const [text, now] = [unix, Date.now() / 1000].map(dateAndTime);
  return text.slice(text.slice(0, 10) === now.slice(0, 10) ? 11 : 0, 16);
}

function showSong(card, today, most) {
  const { song } = today, total = song ? sum(song.by_hour) : 0, last = song ? song.last : today.last_entry;
  if (song) write($(".song", card), total ? `${count(total, "sound")} today` : "No song today", total ? "good" : "warn");
  else write($(".song", card), `${count(today.entries, "entry", "entries")} today`, "");
  write($(".last", card), last ? `last ${when(last)}` : "");
  $(".song", card).title = song ? `Found by the detector "${song.detector}"` : "This box has no song detector.";
  $(".hours", card).hidden = !song;
  if (song) drawHours($(".hours", card), song.by_hour, most);
  const played = song?.during_stimuli ? `, ${count(song.during_stimuli, "sound")} in stimuli` : "";
  write($(".listened", card), `${duration(today.listened_s)} listened${played}`);
  write($(".lost", card), today.lost_s ? `${duration(today.lost_s)} lost` : "none lost", today.lost_s ? "bad" : "dim");
}

function termsOf({ detector, settings: { name, after, pitch, sound } }) {
  const target = (name ?? detector) + (after ? ` after ${[after].flat().join(" ")}` : "");
  return `${target}${pitch ? ` at ${pitch.join("\u2013")} Hz` : ""} \u2192 ${[sound].flat().join(", ")}`;
}

/** `judged` is undefined for a rule whose renditions the box does not store. */
function showRule(panel, rule, judged) {
  write($(".terms", panel), ($(".terms", panel).title = termsOf(rule)));
  write($(".rule-state", panel), (rule.state ?? "on").replace("_", " "), (rule.state ?? "on") === "on" ? "good" : "warn");
  const { played = judged ? 0 : (rule.played_today ?? 0), escape = 0, ...others } = judged?.outcomes ?? {};
  const parts = [count(played, "hit"), ...(judged ? [count(escape, "escape")] : []), ...Object.entries(others).map(([outcome, n]) => `${n} ${outcome}`)];
  write($(".outcomes", panel), ($(".outcomes", panel).title = parts.join(", ")));
  $(".pitches", panel).hidden = !judged?.pitches.length;
  if (judged?.pitches.length) drawPitches($(".pitches", panel), judged.pitches, rule.settings.pitch);
}

/** Shows one recorder, and returns the stream of its meter. */
function showBox(card, rig, status, name, most) {
  const recorder = status.recorders[name], { channels, today } = recorder, rules = status.feedback ?? {};
  const channel = status.detectors[today?.song?.detector]?.channels.find((each) => channels.includes(each)) ?? channels[0];
  const hasProbe = Object.values(status.detectors).some((each) => each.kind === "spikes" && each.channels.length > 1 && each.channels.includes(channel));
  const address = ($(".title", card).href = addressOf({ rig, channel, recorder: name, ...(hasProbe && { view: "stack", span: "2" }) }));
  $(".title", card).title = [today?.animal, name, rig].filter(Boolean).join(" \u00b7 ");
  write($(".animal", card), shortened(today?.animal || name, 11));
  write($(".name", card), [today?.animal && shortened(name, 11), rigs.size > 1 && rig].filter(Boolean).join(" \u00b7 "));
  showState($(".state", card), recorder);
  const judged = today?.feedback ?? {};
  const own = Object.keys(rules).filter((rule) => Object.hasOwn(judged, rule) || channels.includes(rules[rule].channel));
  const panels = children($(".rules", card), own, (rule) => fromTemplate("rule", rule));
  own.forEach((rule, n) => showRule(panels[n], rules[rule], judged[rule]));
  const device = Object.keys(status.devices).find((each) => status.devices[each].channels.includes(channel));
  const stream = showMeters($(".meters", card), rig, device, [channel], () => (location.hash = address));
  if (today) showSong(card, today, most);
  return stream;
}

/** Shows every box, and returns the streams that they need. `problemsOf` gives a rig's problems. */
export function showOverview(problemsOf) {
  // A rig that has never answered has one card, with no recorder.
  const boxes = [...rigs].flatMap(([label, { status }]) => (status ? Object.keys(status.recorders) : [""]).map((name) => [label, name]));
  const hours = boxes.flatMap(([label, name]) => rigs.get(label).status?.recorders[name].today?.song?.by_hour ?? []);
  return children($("#overview"), boxes, ([, name]) => fromTemplate("box", name)).flatMap((card, n) => {
    const [label, name] = boxes[n], { status, problem } = rigs.get(label), isStale = Boolean(problem || link.problem);
    const problems = link.problem ? [] : (!problem && status.recorders[name].problems) || problemsOf(label);
    write($(".trouble", card), ($(".trouble", card).title = problems.join("\n")));
    card.classList.toggle("troubled", problems.length > 0);
    card.classList.toggle("stale", isStale);
    const stream = status && showBox(card, label, status, name, Math.max(...hours));
    if (!status) write($(".animal", card), label), ($(".title", card).href = addressOf({ rig: label }));
    if (isStale) write($(".state", card), "no answer", "bad");
    return isStale ? [] : [stream];
  });
}
