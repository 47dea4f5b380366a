// Keeping what is on view in the address, so that a reload, Back and a pasted address all lead to it.

const PAUSE_MS = 100; // browsers refuse a flood of changes

let pending = null;
let timer = null;

export const readAddress = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

const hashOf = (fields) => `#${new URLSearchParams(Object.entries(fields).filter(([, value]) => value))}`;

function flush() {
  timer = pending && setTimeout(flush, PAUSE_MS);
  if (pending && pending !== location.hash) history.replaceState(null, "", pending);
  pending = null;
}

/** Corrects the present address. */
export function amendAddress(fields) {
  pending = hashOf(fields);
  if (!timer) flush();
}

/** Goes to a new address, from which Back leads to the present one. */
export function pushAddress(fields) {
  if (pending) history.replaceState(null, "", pending);
  pending = null;
  history.pushState(null, "", hashOf(fields));
}

/** Calls `visit` with the fields of each address that the user goes to. */
export function watchAddress(visit) {
  window.onpopstate = () => {
    pending = null;
    visit(readAddress());
  };
}
