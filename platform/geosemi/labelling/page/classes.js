// The list of classes, and the held-out check of their labels.

import { $, counted, element, percent, say, swatch } from "./dom.js";
import { ask, emit, on, save, store } from "./store.js";

const FEW = 5;
const REST = 1200; // milliseconds without an edit, before the check takes the processor

export const keyOf = at => element("kbd", { hidden: at >= 20 }, `${at >= 10 ? "⇧" : ""}${(at + 1) % 10}`);

export function select(value) {
  store.current = value;
  emit("class");
}

function row(each, at) {
  const agrees = store.check?.by_class[each.value], isFew = each.labels < FEW && !store.project.sample;
  const button = element(
    "button",
    { className: "choose", ariaPressed: each.value === store.current, title: each.name, onclick: () => select(each.value) },
    keyOf(at),
    swatch(each.colour),
    element("span", { className: "name" }, each.name),
    element("span", { className: `count ${isFew ? "few" : ""}`, title: counted(each.labels, "label") }, each.labels),
    element("span", { className: "agrees", title: "Its labels that agree with the held-out check" },
      !store.check ? "" : agrees === undefined ? "–" : percent(agrees)),
  );
  const title = "Rename, recolour or merge";
  const edit = element("button", { className: "edit labelling", title, ariaLabel: `Edit ${each.name}`, onclick: () => editClass(each) }, "⋯");
  return element("li", {}, button, edit);
}

function editClass(each) {
  const others = store.classes.filter(other => other !== each), { value } = each;
  [$("class-name").value, $("class-colour").value] = [each.name, each.colour];
  $("class-merge").replaceChildren(new Option("No other class", ""), ...others.map(other => new Option(other.name, other.value)));
  $("class-merge").onchange = () => ($("class-name").disabled = $("class-colour").disabled = $("class-merge").value !== "");
  $("class-merge").onchange();
  say("class-value", `It has the value ${value} in every map, whatever its name.`);
  $("class-dialog").onsubmit = () => {
    const [name, colour, into] = ["name", "colour", "merge"].map(id => $(`class-${id}`).value);
    save(into ? { kind: "merge", value, into: +into } : { kind: "class", value, colour, name: name === each.name ? null : name });
  };
  $("class-dialog").showModal();
  $("class-name").select();
}

function showClasses() {
  $("classes").replaceChildren(...store.classes.map(row));
  const total = store.classes.reduce((sum, each) => sum + each.labels, 0), { check } = store;
  say("total", total && counted(total, "label"));
  [$("score").hidden, $("no-score").hidden] = [!check, !!check];
  if (!check) return;
  say("agreement", percent(check.agreement));
  const basis = `${counted(check.labels, "label")} in ${counted(check.places, "place")}`;
  say("score-basis", `${basis}. Always guessing the commonest class gets ${percent(check.baseline)}.`);
}

let checked = null, changedAt = 0, isChecking = false;
async function refreshCheck() {
  const fit = store.state?.model.revision?.[0];
  if (isChecking || fit === undefined || fit === checked || performance.now() - changedAt < REST) return;
  [isChecking, checked] = [true, fit];
  const started = performance.now();
  store.check = await ask("check").catch(() => (checked = null));
  [isChecking, changedAt] = [false, Math.max(changedAt, 4 * performance.now() - 3 * started)]; // a quarter of the time at most
  emit("check");
}

export function startClasses() {
  $("new-class").onsubmit = async event => {
    event.preventDefault();
    const known = store.classes.map(each => each.value), name = $("new-name").value;
    $("new-name").value = "";
    await save({ kind: "class", name });
    const added = store.classes.findLast(each => !known.includes(each.value));
    if (added) select(added.value);
  };
  on("labels class check", showClasses);
  on("class", () => document.querySelector("#classes [aria-pressed=true]")?.scrollIntoView({ block: "nearest" }));
  on("labels", () => (changedAt = Math.max(changedAt, performance.now())));
  on("state", refreshCheck);
}
