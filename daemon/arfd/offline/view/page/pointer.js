// The mouse on the picture. A click selects a label, and a drag selects a span.
// Only in the strip of labels does a drag move an edge, so that listening never changes a label.

import { LABELS_PX } from "./picture.js";
import { $, clamp, write } from "./shared/dom.js";

const NEAR_PX = 4;

export function watchPointer(picture, mayEdit) {
  const { canvas } = picture;
  let drag = null;

  const isNear = (time, x) => Math.abs(picture.x(time) - x) <= NEAR_PX;

  /** Labels too narrow to have two edges offer none, so that a drag across them only selects. */
  function edgeAt(x, y) {
    if (y > LABELS_PX || !mayEdit()) return null;
    const { labels, selected } = picture.editor, time = picture.time(x);
    const wide = labels.filter((label) => picture.x(label.stop) - picture.x(label.start) >= 3 * NEAR_PX);
    for (const label of [wide.filter(({ start, stop }) => start <= time && time <= stop), selected ?? [], wide].flat()) {
      const edge = ["stop", "start"].find((each) => isNear(label[each], x));
      if (edge) return { label, edge };
    }
    return null;
  }

  /** A selection's end that is near a label's edge goes to it, so that naming it leaves no sliver. */
  function snapped(x) {
    const edges = picture.editor.labels.flatMap(({ start, stop }) => [start, stop]).filter((time) => isNear(time, x));
    const [nearest = picture.time(x)] = edges.sort((a, b) => Math.abs(picture.x(a) - x) - Math.abs(picture.x(b) - x));
    return clamp(nearest, picture.start, picture.stop);
  }

  /** An edge that is dragged past the label's other edge stays where it was. */
  function moveEdge(x) {
    const { label, edge, hasMoved } = drag, { editor } = picture;
    const width = edge === "start" ? picture.x(label.stop) - x : x - picture.x(label.start);
    const time = width < 1 && label.start < label.stop ? label[edge] : clamp(picture.time(x), picture.start, picture.stop);
    if (!hasMoved) [editor.selected, picture.range] = [label, null];
    if (editor.selected && mayEdit()) editor.moveEdge(edge, time, hasMoved);
  }

  canvas.onpointerdown = ({ offsetX: x, offsetY: y, pointerId, button }) => {
    if (!picture.entry || button) return;
    canvas.setPointerCapture(pointerId);
    drag = { x, from: picture.time(x), anchor: snapped(x), editor: picture.editor, hasMoved: false, ...edgeAt(x, y) };
  };

  canvas.onpointermove = ({ offsetX: x, offsetY: y }) => {
    if (!picture.entry) return;
    picture.pointer = { x, y };
    write($("#readout"), picture.readout);
    if (drag?.editor !== picture.editor) return void (canvas.style.cursor = edgeAt(x, y) ? "ew-resize" : "");
    if (!drag.hasMoved && Math.abs(x - drag.x) < 3) return;
    if (drag.edge) {
      moveEdge(x);
    } else {
      const [start, stop] = [drag.anchor, snapped(x)].sort((a, b) => a - b);
      [picture.editor.selected, picture.range] = [null, start < stop ? { start, stop } : null];
    }
    drag.hasMoved = true;
    picture.changed();
  };

  canvas.onpointerleave = () => {
    picture.pointer = null;
    write($("#readout"), "");
  };

  canvas.onpointerup = canvas.onpointercancel = () => {
    if (drag && !drag.hasMoved) {
      const { editor } = picture, { from, x } = drag;
      const near = (label) => picture.x(label.start) - NEAR_PX <= x && x <= picture.x(label.stop) + NEAR_PX;
      editor.selected = editor.labels.findLast((label) => label.start <= from && from <= label.stop) ?? editor.labels.find(near) ?? null;
      picture.range = null;
      picture.changed();
    }
    drag = null;
  };

  canvas.onwheel = (event) => {
    event.preventDefault();
    if (!picture.entry) return;
    const { deltaX, deltaY, shiftKey, offsetX } = event; // read first, these are pixels in Firefox too
    if (shiftKey || Math.abs(deltaX) > Math.abs(deltaY)) picture.look(picture.start + ((deltaX || deltaY) / picture.width) * picture.span, picture.span);
    else picture.zoom(Math.exp(deltaY / 300), picture.time(offsetX));
  };
}
