// The camera over the canvas, whose units are the imagery's pixels.

import { $, element, recall, remember } from "./dom.js";
import { emit, store } from "./store.js";

const LARGE = 64e6; // pixels, beyond which the page starts zoomed in
const { scenes, start, metres } = store.project;
const [bottom, right] = [2, 3].map(edge => Math.max(...scenes.map(scene => scene.place[edge])));
const canvas = $("canvas");
// Two dates lie side by side, and share the camera.
export const canvases = [canvas, ...(store.project.dates ? [element("canvas", { id: "second", ariaLabel: "The second date" })] : [])];
const widest = () => 0.94 * Math.min(canvas.clientWidth / right, canvas.clientHeight / bottom);

export const view = { x: 0, y: 0, scale: 1 }; // its centre, and screen pixels to a unit
export const painters = [];

export const toCanvas = (x, y) => [
  view.x + (x - canvas.clientWidth / 2) / view.scale,
  view.y + (y - canvas.clientHeight / 2) / view.scale,
];

export function visible() {
  const [left, top] = toCanvas(0, 0), [right, bottom] = toCanvas(canvas.clientWidth, canvas.clientHeight);
  return [Math.floor(top), Math.floor(left), Math.ceil(bottom), Math.ceil(right)];
}

export const meet = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];
export const sceneAt = (x, y) => scenes.find(scene => meet(scene.place, [y, x, y + 1e-6, x + 1e-6]));
const within = (value, least, most) => Math.min(Math.max(value, least), most);
const allowed = scale => within(scale, Math.min(1, widest() / 2), 64);

export function goTo(x, y, scale = view.scale) {
  Object.assign(view, { x: within(x, 0, right), y: within(y, 0, bottom), scale: allowed(scale) });
  remember("view", view);
  showScale();
  redraw();
  emit("view");
}

export function zoom(factor, [x, y] = [view.x, view.y]) {
  const scale = allowed(view.scale * factor), kept = view.scale / scale;
  goTo(x + (view.x - x) * kept, y + (view.y - y) * kept, scale);
}

export const pan = (across, down) => goTo(view.x + across / view.scale, view.y + down / view.scale);
export const showAll = () => goTo(right / 2, bottom / 2, widest());

function showScale() {
  const most = 110 * (metres ?? 1) / view.scale, power = 10 ** Math.floor(Math.log10(most));
  const length = +([5, 2, 1].find(step => step * power <= most) * power).toPrecision(1);
  const [bar, text] = $("scale").children;
  bar.style.width = `${110 * length / most}px`;
  text.textContent = !metres ? `${length} px` : length < 1000 ? `${length} m` : `${length / 1000} km`;
}

let isDue = false;
export function redraw() {
  if (!isDue) requestAnimationFrame(draw);
  isDue = true;
}

function draw() {
  isDue = false;
  canvases.forEach(drawOn);
}

function drawOn(canvas) {
  const context = canvas.getContext("2d");
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio); // which also clears it
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  const scale = view.scale * devicePixelRatio, [left, top] = toCanvas(0, 0);
  context.setTransform(scale, 0, 0, scale, -left * scale, -top * scale);
  for (const paint of painters) {
    context.save();
    paint(context);
    context.restore();
  }
}

// Draws on whole screen pixels, so that tiles show no seams.
export function drawImage(context, image, [top, left, bottom, right]) {
  const { a: scale, e, f } = context.getTransform();
  const [x, y, toX, toY] = [left * scale + e, top * scale + f, right * scale + e, bottom * scale + f].map(Math.round);
  context.save();
  context.resetTransform();
  context.imageSmoothingEnabled = toX - x < 2 * image.width;
  context.drawImage(image, x, y, toX - x, toY - y);
  context.restore();
}

export function startView() {
  const captions = (store.project.dates ?? []).map((name, at) => element("p", { className: "date" }, `${["Before", "After"][at]}: ${name}`));
  canvas.after(...canvases.slice(1), ...captions);
  document.body.classList.toggle("pair", canvases.length > 1);
  const last = recall("view");
  if (last) goTo(last.x, last.y, last.scale);
  else if (right * bottom > LARGE) goTo(start[1], start[0], 1);
  else showAll();
  new ResizeObserver(() => pan(0, 0)).observe(canvas);
  $("zoom-in").onclick = () => zoom(2);
  $("zoom-out").onclick = () => zoom(0.5);
  $("zoom-all").onclick = showAll;
}
