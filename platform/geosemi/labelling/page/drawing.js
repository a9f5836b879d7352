// The tools, and the labels as they are drawn.

import { $, choose, chosen, say, toast } from "./dom.js";
import { liveClassAt } from "./layers.js";
import { plotPixel } from "./series.js";
import { classOf, emit, on, save, store } from "./store.js";
import { canvases, pan, redraw, sceneAt, toCanvas, view, zoom } from "./view.js";

const CLICK = 5; // screen pixels that a click may move
const MOST_VERTICES = 10000;

export const drawing = { showsLabels: true, pans: false, corners: [] };
let pointer = null, press = null, stroke = null, shapes = [];

const tool = () => (store.project.sample ? "pan" : chosen("tool"));
const isBrush = () => ["brush", "erase"].includes(tool());
const radius = () => Math.min(10000, Math.max(0.75, $("size").value / view.scale));
const colourOf = value => classOf(value)?.colour ?? "#ffffff";

export function pathOf(lines) {
  const path = new Path2D();
  for (const line of lines) {
    path.moveTo(line[0], line[1]);
    for (let at = 0; at < line.length; at += 2) path.lineTo(line[at], line[at + 1]);
  }
  return path;
}

// A line with a dark edge shows on any ground.
export function outline(context, path, colour, width = 1.5) {
  for (const [style, pixels] of [["#000000b0", width + 2], [colour, width]]) {
    Object.assign(context, { strokeStyle: style, lineWidth: pixels / view.scale, lineJoin: "round" });
    context.stroke(path);
  }
}

export function circle(x, y, pixels) {
  const path = new Path2D();
  path.arc(x, y, pixels / view.scale, 0, 2 * Math.PI);
  return path;
}

// Points are gathered by class, so that thousands of them are a few calls.
function dots(context, points, colour, isSaved) {
  const path = new Path2D();
  for (const [x, y] of points) path.addPath(circle(x, y, view.scale < 0.5 ? 3.5 : 4.5));
  context.fillStyle = colour;
  if (isSaved) context.fill(path);
  outline(context, path, isSaved ? "white" : colour, 1.2);
}

function paintEdit(context, { kind, path, value, radius }) {
  const colour = colourOf(value);
  if (kind === "point") return dots(context, path, colour, false);
  if (kind === "polygon") return outline(context, pathOf([[...path, path[0]].flat()]), colour);
  if (kind !== "brush") return;
  Object.assign(context, { strokeStyle: `${colour}90`, lineWidth: 2 * radius, lineCap: "round", lineJoin: "round" });
  context.stroke(pathOf([[path[0][0] + 1e-3, path[0][1], ...path.flat()]]));
}

export function paintLabels(context) {
  for (const { value, areas, lines, points } of drawing.showsLabels ? shapes : []) {
    context.fillStyle = `${colourOf(value)}80`;
    for (const area of areas) context.fill(area, "evenodd");
    outline(context, lines, colourOf(value));
    dots(context, points, colourOf(value), value !== null);
  }
  for (const edit of [...store.unsaved, stroke ?? {}]) paintEdit(context, edit);
  if (drawing.corners.length) {
    paintEdit(context, { kind: "polygon", path: [...drawing.corners, pointer ?? drawing.corners[0]], value: store.current });
    dots(context, drawing.corners, colourOf(store.current), false);
  }
  if (pointer && isBrush()) {
    outline(context, circle(...pointer, radius() * view.scale), tool() === "erase" ? "white" : colourOf(store.current), 1);
  }
}

function gatherShapes() {
  shapes = [...Map.groupBy(store.labels, label => label.value)].map(([value, labels]) => {
    const paths = labels.flatMap(label => label.paths);
    const areas = labels.filter(label => label.filled).map(label => pathOf(label.paths));
    return { value, areas, lines: pathOf(paths.filter(path => path.length > 2)), points: paths.filter(path => path.length === 2) };
  });
}

function hasClass() {
  if (store.current === null) {
    toast("Name a class first.");
    setTimeout(() => $("new-name").focus());
  }
  return store.current !== null;
}

function finish(edit) {
  drawing.showsLabels = true;
  save(edit);
}

export function setCorners(corners) {
  drawing.corners = corners;
  emit("tool");
}

export function closePolygon() {
  if (drawing.corners.length < 3) return toast("A polygon needs three corners.");
  finish({ kind: "polygon", path: drawing.corners, value: store.current });
  setCorners([]);
}

function click(at) {
  const isNear = corner => corner && Math.hypot(corner[0] - at[0], corner[1] - at[1]) * view.scale < CLICK + 2;
  const { corners } = drawing;
  if (tool() === "pan" || !hasClass()) return;
  if (tool() === "point") finish({ kind: "point", path: [at], value: store.current });
  else if (!isNear(corners[0]) && !isNear(corners.at(-1))) setCorners([...corners, at]);
  else if (corners.length > 2) closePolygon();
}

function describePointer() {
  const scene = pointer && sceneAt(...pointer), mapped = scene && liveClassAt(...pointer);
  const [row, column] = scene ? [1, 0].map((axis, edge) => Math.floor(pointer[axis]) - scene.place[edge]) : [];
  if (scene) plotPixel({ scene: store.project.scenes.indexOf(scene), row, column });
  say("pointer", scene && [scene.name, `row ${row}, column ${column}`, mapped && `live map: ${mapped.name}`].filter(Boolean).join(" · "));
}

function listenOn(canvas) {
  const where = event => toCanvas(event.offsetX, event.offsetY);
  canvas.oncontextmenu = event => event.preventDefault();
  canvas.onwheel = event => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1); // a pinch has Ctrl
    zoom(2 ** -Math.max(-1, Math.min(1, pixels / 250)), where(event));
  };
  canvas.onpointerdown = event => {
    canvas.setPointerCapture(event.pointerId);
    press = { x: event.clientX, y: event.clientY, pans: drawing.pans || event.button !== 0 };
    if (press.pans || !isBrush()) return;
    const value = tool() === "erase" ? null : store.current;
    if (tool() === "erase" || hasClass()) stroke = { kind: "brush", path: [where(event)], value, radius: radius() };
    else press = null;
    redraw();
  };
  canvas.onpointermove = event => {
    if (stroke && stroke.path.length < MOST_VERTICES) stroke.path.push(where(event));
    if (press && !stroke && (press.pans || Math.hypot(event.clientX - press.x, event.clientY - press.y) > CLICK)) {
      pan(press.x - event.clientX, press.y - event.clientY);
      press = { x: event.clientX, y: event.clientY, pans: true };
    }
    pointer = where(event);
    describePointer();
    if (isBrush() || drawing.corners.length) redraw();
  };
  canvas.onpointerup = event => {
    if (stroke) finish(stroke);
    else if (press && !press.pans) click(where(event));
    press = stroke = null;
  };
  canvas.onpointercancel = () => (press = stroke = null);
  canvas.onpointerleave = () => redraw((pointer = null));
}

export function startDrawing() {
  canvases.forEach(listenOn);
  $("tools").onchange = () => {
    $("size-control").hidden = !isBrush();
    setCorners([]);
  };
  $("size").oninput = redraw;
  let unsaved = 0;
  on("state", () => unsaved !== store.unsaved.length && redraw((unsaved = store.unsaved.length)));
  on("labels", gatherShapes);
  on("labels tool class", redraw);
  on("class", () => tool() === "erase" && choose("tool", "brush"));
  on("map", describePointer);
}
