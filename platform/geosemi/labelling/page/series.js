// Choosing the layer and the date to look at, and the plot of the pixel under the cursor.

import { $, say } from "./dom.js";
import { showBands } from "./layers.js";
import { ask, store } from "./store.js";

const { profiles, rgb, series, true_colour: isTrueColour } = store.project;
const [WIDTH, HEIGHT] = [260, 90];
const profileOf = band => profiles.find(each => each.positions.includes(band));
const layers = series ? profiles : profiles.slice(1);
const shown = () => layers[$("shown").value];
const plotted = () => [shown(), series && profiles.find(each => /^ndvi$/i.test(each.name)), profiles[0]].find(each => each?.ticks?.length > 1);
const short = value => (Math.abs(value) < 1000 ? `${+value.toPrecision(3)}` : `${Math.round(value)}`);
let values = null;

function show() {
  const layer = shown(), step = +$("date").value;
  const hasDates = series && (layer ?? profileOf(rgb[0])).ticks.length > 1 && Boolean(layer || isTrueColour);
  const at = profile => profile.positions[hasDates ? step : 0];
  $("dates").hidden = !series || layer?.ticks.length === 1;
  say("date-name", hasDates && profiles[0].ticks[step]);
  showBands(layer ? Array(3).fill(at(layer)) : hasDates ? rgb.map(band => at(profileOf(band))) : rgb);
  plot();
}

export function stepDate(by) {
  if ($("dates").hidden) return;
  $("date").value = +$("date").value + by;
  if (!shown() && !isTrueColour) $("shown").value = layers.indexOf(plotted()); // false colour is made of three dates
  show();
}

export function nextLayer() {
  $("shown").selectedIndex = ($("shown").selectedIndex + 1) % $("shown").length;
  show();
}

function plot() {
  if (!plotted()) return;
  const { name, positions, ticks, range } = plotted(), own = values ? positions.map(band => values[band]) : [];
  const times = ticks.map((tick, at) => (series && /^\d{4}-/.test(tick) ? Date.parse(tick) : at));
  const [low, high] = [Math.min(range[0], ...own), Math.max(range[1], ...own)];
  const x = at => WIDTH * (times[at] - times[0]) / (times.at(-1) - times[0]);
  $("curve").setAttribute("points", own.map((value, at) => [x(at), HEIGHT * (high - value) / (high - low || 1)]).join(" "));
  $("now").setAttribute("d", $("date-name").hidden ? "" : `M${x(+$("date").value)} 0v${HEIGHT}`);
  const layer = values && shown(), band = layer?.positions[layer.ticks.length > 1 ? +$("date").value : 0];
  say("plotted", layer ? `${layer.name}: ${short(values[band])}` : name);
  [$("highest").textContent, $("lowest").textContent] = [high, low].map(short);
  [$("first-tick").textContent, $("last-tick").textContent] = [ticks[0], ticks.at(-1)];
}

// One request at a time, for where the cursor is when the last has ended.
let wanted = null, isLoading = false;
export async function plotPixel(pixel) {
  wanted = pixel;
  if (isLoading || $("under-cursor").hidden) return;
  isLoading = true;
  values = await ask("pixel", pixel).catch(() => null); // polling tells of a server that is gone
  isLoading = false;
  plot();
  if (JSON.stringify(wanted) !== JSON.stringify(pixel)) plotPixel(wanted);
}

export function startSeries() {
  $("shown").append(new Option(isTrueColour ? "True colour" : "False colour", ""), ...layers.map((each, at) => new Option(each.name, at)));
  $("shown").hidden = !layers.length;
  $("under-cursor").hidden = store.project.bands.length <= 3 || Boolean(store.project.dates) || !plotted();
  Object.assign($("date"), { max: profiles[0].ticks.length - 1, value: profileOf(rgb[0]).positions.indexOf(rgb[0]) });
  $("date").oninput = () => stepDate(0);
  $("shown").onchange = () => show($("shown").blur());
  show();
}
