// The page's loop. Everything on it is drawn from two things: the place in the address, and what
// the monitor knows of each rig. Nothing is kept from one rig or channel to the next.

import { $, children, dateAndTime, fromTemplate, make, write } from "./dom.js";
import { link, poll, rigs } from "./link.js";
import { showActivity, showHistory } from "./logs.js";
import { showDevices } from "./meters.js";
import { showOverview } from "./overview.js";
import { addressOf, place } from "./place.js";
import { forgetOrders, showRecorders } from "./recorders.js";
import { choose, leaveSignal, showSignal } from "./signal.js";

const [STREAMING_MS, RESTING_MS] = [100, 1000];
const NO_RIG = "No rig is running. A rig will appear here when it starts.";

let shownRig;
let streams = []; // each is {stream, receive}

const isHealthy = (rig) => !link.problem && !rig.problem && rig.status.healthy;

function problemsOf(label) {
  const rig = rigs.get(label);
  if (link.problem) return [link.problem];
  if (!label) return link.hasAnswered && !rigs.size ? [NO_RIG] : [];
  if (!rig) return link.hasAnswered ? [`This monitor has no rig "${label}".`] : [];
  return rig.problem ? [rig.since ? `No answer since ${dateAndTime(rig.since)}. ${rig.problem}` : rig.problem] : rig.status.problems;
}

function showHeader(label, shown) {
  const tabs = children($("#rigs"), [...rigs.keys()], (each) => Object.assign(fromTemplate("rig-tab", each), { href: addressOf({ rig: each }) }));
  for (const tab of tabs) {
    const isWell = isHealthy(rigs.get(tab.dataset.name));
    write($(".dot", tab), "", isWell ? "good" : "bad");
    Object.assign(tab, { title: isWell ? "Healthy" : "Needs attention", ariaCurrent: tab.dataset.name === label });
  }
  $("#home").ariaCurrent = !label;
  document.title = `${!link.problem && [...rigs.values()].every(isHealthy) ? "" : "\u26a0 "}arfd monitor`;
  const isSilent = link.problem || !shown.length || shown.some(([, rig]) => rig.problem);
  const verdict = isSilent ? "No answer" : shown.every(([, rig]) => isHealthy(rig)) ? "Healthy" : "Unhealthy";
  write($("#health"), verdict, verdict === "Healthy" ? "good" : "bad");
  children($("#problems"), problemsOf(label), (text) => make("li", text));
}

function render() {
  const { rig: label } = place(), rig = rigs.get(label);
  const shown = [...rigs].filter(([each]) => !label || each === label);
  if (label !== shownRig) forgetOrders();
  shownRig = label;
  showHeader(label, shown);
  showHistory(shown);
  $("#overview").hidden = Boolean(label);
  $("#rig").hidden = !rig?.status;
  streams = label ? [] : showOverview(problemsOf);
  if (!rig?.status) return leaveSignal();
  const isDown = ($("#rig").inert = Boolean(link.problem || rig.problem));
  const live = [...showSignal(label, rig.status), ...showDevices(label, rig.status, place().channel, choose)];
  showRecorders(label, rig.status);
  showActivity(rig.activity);
  if (!isDown) streams = live;
}

/** The second half of a double click must not press what the first has brought under the pointer. */
let clicked = null;
document.addEventListener("click", (event) => {
  const target = event.target.closest("a, button, canvas");
  if (event.detail < 2) clicked = target;
  else if (target !== clicked) event.preventDefault(), event.stopPropagation();
}, true);

window.onhashchange = render;
document.addEventListener("choice", render);
$("#past").onclick = () => $("#history-section").scrollIntoView();

for (;;) {
  // A page that nobody sees or hears wants no stream, and so costs the rig next to nothing.
  const wanted = streams.filter(({ stream }) => !document.hidden || stream.kind === "sound");
  try {
    if (await poll(wanted)) render();
  } catch (error) {
    console.error(error);
  }
  await new Promise((resolve) => setTimeout(resolve, link.problem || (document.hidden && !wanted.length) ? RESTING_MS : STREAMING_MS));
}
