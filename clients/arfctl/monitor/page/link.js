// Talking to the monitor: what it knows of each rig, the streams that the page wants, and orders.

import { toast } from "./dom.js";

const GONE = "The monitor does not answer. Is `arfctl monitor` still running?";
const DOUBLE_CLICK_MS = 500;

/** By label: {status, problem, since, history, activity}. While a rig has a `problem`, `status` is its last. */
export const rigs = new Map();
export const link = { problem: "", hasAnswered: false };
const lastOrders = new Map(); // when each was sent, or Infinity until its reply has come
let cursor = 0;

async function post(path, body, patienceMs) {
  const request = { method: "POST", body: JSON.stringify(body), signal: AbortSignal.timeout(patienceMs) };
  return (await fetch(path, request)).json();
}

/** Removes inherited properties, so that a user's name such as "constructor" cannot match one. */
function bare(value) {
  if (typeof value !== "object" || !value || Array.isArray(value)) return value;
  Object.values(value).forEach(bare);
  return Object.setPrototypeOf(value, null);
}

/** Updates `rigs`, and gives each stream's updates to its `receive`. Returns whether any rig has news. */
export async function poll(streams) {
  const distinct = [...new Set(streams.map(({ stream }) => JSON.stringify(stream)))];
  const reply = await post("api/updates", { cursor, streams: distinct.map((text) => JSON.parse(text)) }, 5000).catch(() => null);
  link.problem = reply ? (reply.error?.message ?? "") : GONE;
  if (link.problem) return (cursor = 0), true;
  const hasNews = !cursor || reply.rigs.length !== rigs.size || reply.rigs.some(([, news]) => Object.keys(news).length);
  const known = new Map(rigs);
  rigs.clear();
  for (const [label, { status, ...logs }] of reply.rigs) {
    const rig = Object.assign(known.get(label) ?? { status: null, problem: "Connecting.", history: null, activity: [] }, logs);
    if (bare(status)?.ok) Object.assign(rig, { status, problem: "", since: null });
    else if (status) Object.assign(rig, { status: status.last.ok ? status.last : null, problem: status.error.message, since: status.since });
    rigs.set(label, rig);
  }
  [cursor, link.hasAnswered] = [reply.cursor, true];
  for (const { stream, receive } of streams) {
    const updates = reply.streams[distinct.indexOf(JSON.stringify(stream))];
    if (updates.length) receive(updates);
  }
  return hasNews;
}

/** Sends an order, unless it is the second half of a double click. Returns the reply if it was obeyed. */
export async function order(rig, op, fields) {
  const body = { rig, op, fields }, key = JSON.stringify(body), now = performance.now();
  if (now - lastOrders.get(key) < DOUBLE_CLICK_MS) return null;
  lastOrders.set(key, Infinity);
  const unsure = { error: { message: `${GONE} The command may or may not have reached the rig.` } };
  const reply = await post("api/order", body, 120000).catch(() => unsure);
  lastOrders.set(key, now);
  const warnings = reply.lines?.filter(({ tone }) => tone).map(({ text }) => text) ?? [reply.error.message];
  toast(warnings.join("\n"), reply.ok ? "warn" : "");
  return reply.ok ? reply : null;
}
