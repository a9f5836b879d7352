// Starts the full training, and follows it.

import { $, choose, chosen, say, toast } from "./dom.js";
import { ask, on, request, store } from "./store.js";

const STAGES = { train: "Training", predict: "Mapping", done: "Finished", failed: "Failed", stopped: "Stopped" };
let isChoosing = true, lastStage = null;

const isRunning = () => ["train", "predict"].includes(store.state.run.stage);
const complain = error => {
  $("training").close();
  toast(error.message);
};

async function offer() {
  isChoosing = true;
  show();
  say("commands", (await ask("commands", { method: chosen("method") }).catch(complain))?.join("\n"));
}

export function openTraining() {
  if (store.classes.filter(each => each.labels).length < 2) return toast("Label two classes or more first.");
  $("training").showModal();
  if (store.state.run.stage) show((isChoosing = false));
  else offer();
}

function show() {
  if (!store.state) return;
  const { stage, seconds, lines, commands, finished } = store.state.run;
  const time = `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;
  say("open-training", isRunning() ? `${STAGES[stage]}… ${time}` : "Train and map…");
  const isDone = !isChoosing && stage === "done";
  const shown = { "before-run": isChoosing, start: isChoosing, stop: isRunning(), again: !isChoosing && !isRunning() };
  for (const [id, is] of Object.entries({ ...shown, outputs: isDone, report: isDone, "show-result": isDone })) $(id).hidden = !is;
  const advice = isRunning() ? "You can close this, and label on." : stage === "failed" ? "The last lines say why." : "";
  say("run-status", !isChoosing && stage && `${STAGES[stage]}${isRunning() ? " for" : " after"} ${time}. ${advice}`);
  $("run-status").className = stage;
  const log = $("log"), follows = log.scrollHeight - log.scrollTop - log.clientHeight < 30;
  say("log", !isChoosing && (lines.join("\n") || "Starting…"));
  if (follows) log.scrollTop = log.scrollHeight;
  if (!isChoosing) say("commands", commands.join("\n"));
  say("maps-folder", finished && (store.project.dates ? finished : `${finished}/maps`));

  if (lastStage && lastStage !== stage && ["done", "failed"].includes(stage) && !$("training").open) openTraining();
  lastStage = stage;
}

export function startTraining() {
  $("open-training").onclick = openTraining;
  $("methods").onchange = $("again").onclick = offer;
  $("start").onclick = () => request("run", { method: chosen("method") }, null).then(() => (isChoosing = false), complain);
  $("stop").onclick = () => request("stop", {}, null).catch(complain);
  $("copy").onclick = () => navigator.clipboard.writeText($("commands").textContent).catch(complain);
  $("show-result").onclick = () => {
    $("training").close();
    choose("layer", "result");
  };
  on("state", show);
}
