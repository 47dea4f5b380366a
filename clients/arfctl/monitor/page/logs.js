// The two lists: the problems that the rigs remember, and one rig's latest activity.

import { $, children, count, dateAndTime, duration, make, write } from "./dom.js";

const DAY_S = 86400;
const MOST_LINES = 500;

function line([cells, tone]) {
  const item = make("li", "");
  item.append(...cells.map((text, n) => make("span", text, n === cells.length - 1 ? tone : "")));
  return item;
}

/** Takes pairs of a label and its rig. */
export function showHistory(shown) {
  const problems = shown.flatMap(([label, rig]) => (rig.history ?? []).map((each) => ({ ...each, label })));
  problems.sort((a, b) => b.start - a.start);
  const rows = problems.slice(0, MOST_LINES).map(({ start, stop, subject, message, label }) => {
    const whose = shown.length > 1 && subject !== label ? `${label}: ${subject}` : subject;
    return [[dateAndTime(start), stop === null ? "still" : duration(stop - start), whose, message], stop === null ? "bad" : ""];
  });
  if (problems.length > MOST_LINES) rows.push([["`arfctl history --hours 168` lists the earlier ones."], "dim"]);
  for (const [label, rig] of shown) if (!rig.history) rows.push([[`The history of ${label} is not known.`], "dim"]);
  children($("#history"), rows.length || !shown.length ? rows : [[["Nothing."], "dim"]], line);
  const recent = problems.filter(({ stop }) => stop === null || stop > Date.now() / 1000 - DAY_S).length;
  write($("#past"), recent ? `${count(recent, "problem")} in the last 24 h` : "", "warn");
}

export function showActivity(lines) {
  children($("#activity"), lines.map(({ time, text, tone }) => [[dateAndTime(time).slice(11), text], tone]), line);
}
