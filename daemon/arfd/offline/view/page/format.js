// Times and names as the page shows them.

const two = (number) => String(number).padStart(2, "0");

/** 1.25 s, 2:03.5 or 1:02:03. */
export function elapsed(seconds, decimals) {
  const rounded = Number(seconds.toFixed(decimals));
  if (rounded < 60) return `${rounded.toFixed(decimals)} s`;
  const rest = (rounded % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  const minutes = Math.floor(rounded / 60);
  return minutes < 60 ? `${minutes}:${rest}` : `${Math.floor(minutes / 60)}:${two(minutes % 60)}:${rest}`;
}

/** The same in every entry, and far apart for neighbouring letters. */
export function nameColour(name) {
  if (!name) return "#66748a";
  const number = [...name].reduce((sum, letter) => (sum * 31 + letter.codePointAt(0)) % 9973, 0);
  return `hsl(${(number * 137.5) % 360} 75% 70%)`;
}
