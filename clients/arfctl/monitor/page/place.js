// What the user has chosen to see. It is kept in the address alone, so that a reload, Back and a
// bookmark all lead to the same place. With no `rig`, it is the overview.

export const place = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export function addressOf(chosen) {
  return `#${new URLSearchParams(Object.entries(chosen).filter(([, value]) => value))}`;
}

/** Changes some of the choices, without a step in the browser's history. */
export function amend(changes) {
  const address = addressOf({ ...place(), ...changes });
  if (address !== addressOf(place())) history.replaceState(null, "", address);
}
