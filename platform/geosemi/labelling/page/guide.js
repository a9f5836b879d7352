// Leads from place to place: the next best ones, labels that look wrong, or a sample's points.

import { keyOf } from "./classes.js";
import { $, counted, element, percent, recall, remember, say, sleep, swatch, toast } from "./dom.js";
import { circle, outline, pathOf } from "./drawing.js";
import { ask, classOf, emit, on, save, store } from "./store.js";
import { goTo, redraw, view, visible } from "./view.js";

const CLEAR = 110; // screen pixels around the place that the map leaves free

// A step has a question, a label or a pixel, what to do with an answer, and actions by their keys.
export const guide = { step: null };
const skipped = recall("skipped", []), confirmed = new Set(recall("confirmed", []));
const idOf = label => `${label.layer}/${label.number}/${label.value}`;
const nameOf = value => classOf(value)?.name ?? "no class";

function show(step) {
  const wasOpen = guide.step?.paths;
  guide.step = step;
  $("guide").hidden = !step;
  $("guide").classList.toggle("waiting", !step?.answer);
  if (step) {
    step.actions = { ...step.actions, Escape: ["Close", () => show(null), "Esc"] };
    say("question", step.question);
    $("guide-actions").replaceChildren(...Object.entries(step.actions).map(([key, [text, onclick, shown]]) =>
      element("button", { className: key === "Enter" ? "primary" : "", onclick }, text, element("kbd", {}, shown ?? key.toUpperCase()))));
    if (step.answer) frame(step, wasOpen);
    showAnswers();
  }
  emit("tool");
}

function showAnswers() {
  const { step } = guide;
  $("answers").replaceChildren(...(step?.paths ? store.classes : []).map((each, at) => element(
    "button",
    { className: each.value === step.marked ? "marked" : "", title: each.name, onclick: () => step.answer(each.value) },
    keyOf(at), swatch(each.colour), element("span", { className: "name" }, each.name),
  )));
}

// The user's own zoom stays from one place to the next.
function frame(step, keepsZoom) {
  const all = step.paths.flat(), [xs, ys] = [0, 1].map(axis => all.filter((_, at) => at % 2 === axis).sort((a, b) => a - b));
  step.size = Math.max(xs.at(-1) - xs[0], ys.at(-1) - ys[0]);
  step.centre = [(xs[0] + xs.at(-1)) / 2, (ys[0] + ys.at(-1)) / 2];
  const usual = Math.min(store.project.metres > 4 ? 8 : 3, 250 / step.size);
  const scale = keepsZoom && !step.size ? view.scale : usual;
  goTo(step.centre[0], step.centre[1] + 50 / scale, scale);
}

export function keepClear(context) {
  if (!guide.step?.centre) return;
  const [top, left, bottom, right] = visible(), { centre, size } = guide.step;
  const path = circle(...centre, CLEAR + size * view.scale / 2);
  path.rect(left, top, right - left, bottom - top);
  context.clip(path, "evenodd");
}

export function paintMarker(context) {
  const { centre, size, paths } = guide.step ?? {};
  if (!centre) return;
  if (size) return outline(context, pathOf(paths), "#ffe650", 2.5);
  const [x, y] = centre.map(at => Math.floor(at) + 0.5), inner = 0.5 + 9 / view.scale, outer = inner + 16 / view.scale;
  const path = pathOf([[1, 0], [-1, 0], [0, 1], [0, -1]].map(([a, b]) => [x + a * inner, y + b * inner, x + a * outer, y + b * outer]));
  const half = 0.5 + 2.5 / view.scale; // so that its line covers none of the pixel
  path.rect(x - half, y - half, 2 * half, 2 * half);
  outline(context, path, "#ffe650");
}

async function nextPlace(saving) {
  const waiting = { question: "Looking for the next place…", paths: guide.step?.paths };
  show(waiting);
  await saving;
  while (guide.step === waiting) {
    const { revision, backlog, problems } = store.state.model;
    const place = await ask("next", {}, skipped).catch(error => toast(error.message));
    if (guide.step !== waiting) return;
    if (place) return askAbout(place);
    if (place === undefined || problems.textures) return show(null);
    if (revision && !Object.values(backlog).some(counts => counts[2])) return show({ question: "No place is left to suggest." });
    await sleep(300);
  }
}

function askAbout({ x, y, guess, probability }) {
  const path = [[x + 0.5, y + 0.5]], answer = value => nextPlace(save({ kind: "point", path, value }));
  const skip = () => {
    remember("skipped", (skipped.push([y, x]), skipped));
    nextPlace();
  };
  const guessed = classOf(guess), advice = guessed ? `The guess is ${guessed.name} (${percent(probability)}).` : "";
  show({
    question: `What is at the mark? ${store.classes.length ? advice : "Add its class on the left."}`,
    paths: path, marked: guess, answer,
    actions: { ...(guessed && { Enter: ["Accept", () => answer(guess), "Enter"] }), s: ["Skip", skip] },
  });
}

function doubts() {
  const present = new Set(store.labels.map(idOf));
  return (store.check?.doubts ?? []).filter(label => present.has(idOf(label)) && !confirmed.has(idOf(label)));
}

function showDoubtCount() {
  const count = doubts().length;
  $("doubts").disabled = !count;
  say("doubt-count", count ? `Review ${counted(count, "doubtful label")}` : store.check ? "No label looks wrong" : "No label is checked yet");
}

const relabel = ({ layer, number }, was, value) => save({ kind: "relabel", layer, number, was, value });

export function reviewDoubts(queue = doubts()) {
  const [label, ...rest] = queue;
  if (!label) return show({ question: "No doubtful label is left." });
  const answer = value => {
    remember("confirmed", [...confirmed.add(idOf({ ...label, value }))]);
    if (value !== label.value) relabel(label, label.value, value);
    showDoubtCount();
    reviewDoubts(rest);
  };
  show({
    question: `Labelled ${nameOf(label.value)}, but it looks like ${nameOf(label.predicted)}. Which is it? (${queue.length} left)`,
    paths: label.paths, marked: label.value, answer,
    actions: { Enter: ["Keep my label", () => answer(label.value), "Enter"], s: ["Skip", () => reviewDoubts(rest)] },
  });
}

function valueNow({ layer, number, value }) {
  const edit = store.unsaved.findLast(each => each.layer === layer && each.number === number);
  return edit ? edit.value : value;
}

function nextEmpty(after = -1) {
  const empty = store.labels.flatMap((label, at) => (valueNow(label) === null ? [at] : []));
  if (empty.length) return askReference(empty.find(at => at > after) ?? empty[0]);
  const back = () => askReference(after < 0 ? store.labels.length - 1 : after);
  show({ question: "Every point is filled in.", actions: store.labels.length ? { Backspace: ["Back", back, "⌫"] } : {} });
}

function askReference(at) {
  const { labels } = store, label = labels[at], was = valueNow(label);
  const answer = value => {
    relabel(label, was, value);
    nextEmpty(at);
  };
  const step = by => () => askReference((at + by + labels.length) % labels.length);
  show({
    question: `Point ${at + 1} of ${labels.length}: ${was === null ? "what is at the mark?" : `you chose ${nameOf(was)}.`}`,
    paths: label.paths, marked: was, answer,
    actions: { Backspace: ["Back", step(-1), "⌫"], s: [was === null ? "Skip" : "Next", step(1)] },
  });
}

export const goToNext = () => (store.project.sample ? nextEmpty() : nextPlace());

export function startGuide() {
  $("next-place").onclick = $("resume").onclick = goToNext;
  $("doubts").onclick = () => reviewDoubts();
  on("labels check", showDoubtCount);
  on("labels", showAnswers);
  on("tool", redraw);
}
