// The imagery in the chosen bands, and the map that lies over it.

import { $, chosen, element, sleep, toast } from "./dom.js";
import { classOf, emit, on, request, store } from "./store.js";
import { Tiles } from "./tiles.js";
import { canvases, drawImage, redraw, visible } from "./view.js";

const NOT_MAPPED = 255, MOST_UNSURE = 250;
const RAMP = [[20, 20, 60], [200, 50, 125], [255, 230, 80]];
const CHANNELS = ["red", "green", "blue"];

let imagery, result = null;
export const live = { about: null, planes: null, image: null };

function restyle() {
  const bands = date => Object.fromEntries(CHANNELS.map(id => [id, +$(id).value + date * store.project.bands.length]));
  imagery = canvases.map((_, date) => new Tiles("tile", { ...bands(date), clip: $("stretch").value }));
  redraw();
}

export function showBands(bands) {
  CHANNELS.forEach((id, at) => ($(id).value = bands[at]));
  restyle();
}

export function paintImagery(context) {
  const own = imagery[canvases.indexOf(context.canvas)];
  own.draw(context, true);
  context.canvas.ariaBusy = !own.isComplete;
}

export function paintMap(context) {
  if (context.canvas !== canvases.at(-1)) return; // the first of two dates stays bare
  context.globalAlpha = $("opacity").value / 100;
  if (chosen("layer") === "result") return result.draw(context, false);
  if (chosen("layer") === "none" || !live.image) return;
  const { box, stride } = live.about; // each value is of its square's first pixel
  drawImage(context, live.image, box.map(edge => edge * stride - (stride - 1) / 2));
}

function ramp(level) {
  const at = Math.min(1.999, 2 * level / MOST_UNSURE), [from, to] = RAMP.slice(Math.floor(at));
  return from.map((value, channel) => value + (to[channel] - value) * (at % 1));
}

const rgb = colour => [1, 3, 5].map(at => parseInt(colour.slice(at, at + 2), 16));

function colourLive() {
  live.image = null;
  if (live.planes?.length) {
    const { box, values } = live.about, picture = new ImageData(box[3] - box[1], box[2] - box[0]);
    const isUnsure = chosen("layer") === "uncertainty", size = live.planes.length / 2;
    const colours = isUnsure
      ? Array.from({ length: NOT_MAPPED }, (_, level) => ramp(level))
      : values.map(value => rgb(classOf(value)?.colour ?? "#808080"));
    const table = new Uint32Array(256), pixels = new Uint32Array(picture.data.buffer);
    new Uint8Array(table.buffer).set(colours.flatMap(colour => [...colour, 255]));
    live.planes.subarray(isUnsure * size, (1 + isUnsure) * size).forEach((value, at) => (pixels[at] = table[value]));
    live.image = element("canvas", { width: picture.width, height: picture.height });
    live.image.getContext("2d").putImageData(picture, 0, 0);
  }
  redraw();
}

export function liveClassAt(x, y) {
  if (!live.image) return undefined;
  const { box, stride, values } = live.about, { width, height } = live.image;
  const [row, column] = [y, x].map((at, axis) => Math.floor((at + (stride - 1) / 2) / stride) - box[axis]);
  const isInside = row >= 0 && row < height && column >= 0 && column < width;
  return isInside ? classOf(values[live.planes[row * width + column]]) : undefined;
}

// One request at a time, for the view and the labels as they are when the last has ended.
let shownFor = "", restsUntil = 0, isLoading = false;
async function refreshLive() {
  const model = store.state?.model.revision, [top, left, bottom, right] = visible();
  if (isLoading || !model || store.problem) return;
  const [fit, features] = live.about?.revision ?? [-1, -1];
  // More features can wait a little, or mapping would take the time of computing them.
  const hasMore = model[1] > features && performance.now() > restsUntil;
  if (shownFor === `${visible()}` && model[0] <= fit && !hasMore) return;
  isLoading = true;
  shownFor = `${visible()}`;
  const started = performance.now();
  try {
    const response = await request("map", { top, left, bottom, right });
    live.planes = new Uint8Array(await response.arrayBuffer());
    live.about = JSON.parse(response.headers.get("Map")) ?? { revision: model };
    colourLive();
    emit("map");
  } catch (error) {
    if (!error.mayPass) toast(`The live map failed. ${error.message}`);
    await sleep(3000);
  }
  [isLoading, restsUntil] = [false, performance.now() + 300 + 3 * (performance.now() - started)];
  refreshLive();
}

export function startLayers() {
  const { bands, bytes } = store.project;
  for (const id of CHANNELS) $(id).append(...bands.map((name, band) => new Option(name, band)));
  $("stretch").value = bytes ? "0.2" : "2";
  $("bands").onchange = restyle;
  $("opacity").oninput = redraw;
  $("layers").onchange = () => {
    $("ramp").hidden = chosen("layer") !== "uncertainty";
    colourLive();
    emit("map");
  };
  let settling;
  on("view", () => {
    clearTimeout(settling);
    settling = setTimeout(refreshLive, 80);
  });
  on("labels", colourLive);
  on("state", () => {
    const run = store.state?.run.finished;
    if (run && result?.style.run !== run) result = new Tiles("result", { run });
    $("result-layer").hidden = !run;
    refreshLive();
  });
}
