// Puts the page together, and says how things stand.

import { startClasses } from "./classes.js";
import { $, chosen, counted, element, say } from "./dom.js";
import { drawing, paintLabels, startDrawing } from "./drawing.js";
import { goToNext, guide, keepClear, paintMarker, startGuide } from "./guide.js";
import { startKeys } from "./keys.js";
import { live, paintImagery, paintMap, startLayers } from "./layers.js";
import { startSeries } from "./series.js";
import { on, poll, save, store } from "./store.js";
import { startTraining } from "./training.js";
import { painters, startView } from "./view.js";

const { project } = store;

function hint() {
  const labelled = store.classes.filter(each => each.labels).length;
  if (drawing.corners.length) return "Enter or a double click closes the polygon. Esc cancels it.";
  if (guide.step || project.sample) return null;
  if (store.classes.length < 2) return "Start by naming two classes or more, on the left.";
  if (store.labels.some(label => label.value === null)) return "Some points wait for their class. Press N to go through them.";
  if (labelled < 2) return "Choose a class, and click on it in the imagery. The map appears once two classes have a label.";
  if (live.about?.cut && ["map", "uncertainty"].includes(chosen("layer"))) return "The live map covers the middle of the view. Zoom in, or train to map it all.";
  return store.labels.length < 6 && "Click where the map is wrong, or press N for the place where a label is worth most.";
}

function modelStatus({ problems, pretrained, backlog, revision }) {
  if (problems.textures) return "There is no live map";
  if (!revision) return "Starting the live map…";
  const [textures, cells] = [backlog.textures, backlog.cells].map(counts => counts && counts[0] + counts[1]);
  if (textures) return `Reading the imagery: ${counted(textures, "window")} to go`;
  if (!pretrained || problems.cells) return "Live map from bands and textures";
  if (cells === undefined) return "Loading the encoder…";
  return cells ? `The encoder is refining the map: ${counted(cells, "window")} to go` : "Live map from bands, textures and the encoder";
}

function showState() {
  const { state, unsaved, problem } = store;
  say("problem", problem);
  say("saved", !unsaved.length ? "All saved" : problem ? `${counted(unsaved.length, "edit")} not saved. Trying again…` : "Saving…");
  $("saved").className = !unsaved.length ? "" : problem ? "failed" : "waiting";
  if (!state) return;
  [$("undo").disabled, $("redo").disabled] = [!state.undo && !unsaved.length, !state.redo && !unsaved.length];
  say("model", !project.sample && modelStatus(state.model));
  say("hint", hint());
  const { textures, cells } = state.model.problems, away = store.elsewhere;
  const notes = [
    textures && `There is no live map. ${textures}`,
    cells && `The live map has no encoder. ${cells}`,
    away && `Not shown, as they lie on none of these scenes: ${counted(away, "feature")} of the file.`,
    ...project.notes,
  ].filter(Boolean);
  if ($("notes").textContent !== notes.join("")) $("notes").replaceChildren(...notes.map(note => element("li", {}, note)));
}

let isFirst = true;
function showLabels() {
  const filled = store.labels.filter(label => label.value !== null).length;
  Object.assign($("filled"), { max: store.labels.length, value: filled });
  say("filled-count", `${filled} of ${counted(store.labels.length, "point")} filled in`);
  if (isFirst && project.sample) goToNext();
  else if (isFirst && !store.classes.length) $("new-name").focus();
  isFirst = false;
}

const name = project.file.split("/").at(-1);
document.title = `${name} · geosemi`;
document.body.classList.toggle("sample", project.sample);
Object.assign($("file"), { textContent: name, title: project.file });
for (const way of ["undo", "redo"]) $(way).onclick = () => save({ way });
for (const button of document.querySelectorAll(".close")) button.onclick = () => button.closest("dialog").close();
$("open-help").onclick = () => $("help").showModal();
addEventListener("beforeunload", event => store.unsaved.length && event.preventDefault());

painters.push(paintImagery, context => (keepClear(context), paintMap(context)), paintLabels, paintMarker);
for (const start of [startLayers, startSeries, startView, startDrawing, startClasses, startGuide, startTraining, startKeys]) start();
on("state tool map", showState);
on("labels", showLabels);
poll();
