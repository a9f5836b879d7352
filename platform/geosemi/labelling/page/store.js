// What the server has said, and the edits that it has not yet saved.

import { recall, remember, sleep, toast } from "./dom.js";

const GONE = "The server does not answer. Saved labels are safe. If it has stopped, run the command again and open the new address.";
const tab = recall("tab", Math.random().toString(36).slice(2));
remember("tab", tab);

export async function request(path, query = {}, body = undefined) {
  const posted = { method: "POST", body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, body === undefined ? {} : posted).catch(() => null);
  if (response?.ok) return response;
  const isGone = !response || response.status === 403;
  const error = new Error(isGone ? GONE : await response.text());
  throw Object.assign(error, { mayPass: isGone || response.status === 503 });
}

export const ask = async (...parts) => (await request(...parts)).json();

export const store = {
  project: await ask("project"),
  state: null,
  classes: [],
  labels: [],
  elsewhere: 0,
  check: null,
  unsaved: recall("unsaved", []),
  problem: null,
  current: null, // the class that is drawn with
};

const events = new EventTarget();
export const on = (names, listener) => names.split(" ").forEach(name => events.addEventListener(name, () => listener()));
export const emit = name => events.dispatchEvent(new Event(name));
export const classOf = value => store.classes.find(each => each.value === value);

let revision = -1;
async function take(state) {
  store.state ??= state;
  if (state.revision > revision && !state.problem) {
    const found = await ask("labels");
    if (found.revision > revision) {
      revision = found.revision;
      Object.assign(store, { classes: found.classes, labels: found.labels, elsewhere: found.elsewhere });
      store.current = (classOf(store.current) ?? store.classes[0])?.value ?? null;
      emit("labels");
    }
  }
  store.state = state;
}

// Edits are sent in order. One that may pass later stays in the queue, and is sent again.
let sending = null, failure = null;
async function send() {
  while (store.unsaved.length) {
    const edit = store.unsaved[0];
    try {
      const state = await (edit.way ? ask(`history/${edit.way}`, { tab }, null) : ask("edit", { tab }, edit));
      await take(state).catch(() => {}); // it is saved, and polling catches up
    } catch (error) {
      if (error.mayPass) {
        store.problem = failure = error.message;
        emit("state");
        await sleep(1000);
        continue;
      }
      toast(error.message);
    }
    store.problem = failure = null;
    store.unsaved.shift();
    queued();
  }
  sending = null;
}

function queued() {
  remember("unsaved", store.unsaved.filter(edit => !edit.way)); // an undo must not be done twice
  emit("state");
}

// Resolves once the queue is empty.
export function save(edit) {
  store.unsaved.push(edit);
  queued();
  return (sending ??= send());
}

export async function poll() {
  if (store.unsaved.length) sending = send();
  for (;;) {
    try {
      await take(await ask("state", { tab }));
      store.problem = failure ?? store.state.problem;
    } catch (error) {
      store.problem = error.message;
    }
    emit("state");
    const unread = store.state?.model.backlog.textures?.[1]; // a label that was just drawn may be among them
    await sleep(unread && unread < 8 ? 100 : 400);
  }
}
