// The keyboard.

import { select } from "./classes.js";
import { $, choose, chosen } from "./dom.js";
import { closePolygon, drawing, setCorners } from "./drawing.js";
import { goToNext, guide } from "./guide.js";
import { nextLayer, stepDate } from "./series.js";
import { emit, store } from "./store.js";
import { pan, showAll, zoom } from "./view.js";

const STEP = 160;
const press = id => () => $(id).click();
const toggle = (layer, other = "none") => () => choose("layer", chosen("layer") === layer ? other : layer);
const slide = (id, by) => () => {
  $(id).value = +$(id).value + by;
  emit("tool");
};

const ALWAYS = {
  "+": () => zoom(2), "=": () => zoom(2), "-": () => zoom(0.5), f: showAll, n: goToNext, "?": press("open-help"),
  ArrowLeft: () => pan(-STEP, 0), ArrowRight: () => pan(STEP, 0), ArrowUp: () => pan(0, -STEP), ArrowDown: () => pan(0, STEP),
  q: () => stepDate(-1), w: () => stepDate(1), v: nextLayer,
  l: () => emit("tool", (drawing.showsLabels = !drawing.showsLabels)),
};
const LABELLING = {
  p: () => choose("tool", "point"), b: () => choose("tool", "brush"), g: () => choose("tool", "polygon"), e: () => choose("tool", "erase"),
  m: toggle("map"), u: toggle("uncertainty", "map"), r: () => store.state.run.finished && toggle("result")(),
  "[": slide("size", -3), "]": slide("size", 3), ",": slide("opacity", -10), ".": slide("opacity", 10),
  c: () => $("new-name").focus(), d: press("doubts"), t: press("open-training"),
};
const POLYGON = { Enter: closePolygon, Escape: () => setCorners([]), Backspace: () => setCorners(drawing.corners.slice(0, -1)) };

function actionOf(event) {
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  if ((event.ctrlKey || event.metaKey) && !event.altKey) return { z: press(event.shiftKey ? "redo" : "undo"), y: press("redo") }[key];
  // By its place, since some keyboards have their digits on Shift.
  const digit = /^(Digit|Numpad)(\d)$/.exec(event.code)?.[2];
  if (digit && !event.altKey) {
    const each = store.classes[(+digit + 9) % 10 + 10 * (event.shiftKey && store.classes.length > 10)];
    return each && !event.repeat && (() => (guide.step?.paths ? guide.step.answer?.(each.value) : select(each.value)));
  }
  if (drawing.corners.length && POLYGON[key]) return POLYGON[key];
  if (guide.step?.actions[key]) return !event.repeat && guide.step.actions[key][1];
  return ALWAYS[key] ?? (!store.project.sample && LABELLING[key]);
}

export function startKeys() {
  addEventListener("keydown", event => {
    if (document.querySelector("dialog[open], :popover-open")) return;
    if (event.target === $("new-name")) return event.key === "Escape" && event.target.blur();
    drawing.pans ||= event.key === " ";
    const action = actionOf(event);
    if (!action) return;
    event.preventDefault();
    action();
  });
  addEventListener("keyup", event => (drawing.pans &&= event.key !== " "));
  addEventListener("blur", () => (drawing.pans = false));
  // A control that was clicked must not take the next Enter or Space.
  addEventListener("click", event => event.detail && event.target.closest(":is(header, aside, nav, #stage) :is(button, [type=radio], [type=range])")?.blur());
}
