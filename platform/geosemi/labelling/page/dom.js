// Small helpers for the document. Text only ever goes in as text.

export const $ = id => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function swatch(colour) {
  const made = element("i", { className: "swatch" });
  made.style.background = colour;
  return made;
}

// Shows a text, or hides the element if there is none. Equal text is left, with its selection.
export function say(id, text) {
  if ($(id).textContent !== (text || "")) $(id).textContent = text || "";
  $(id).hidden = !text;
}

let fading;
export function toast(text) {
  say("toast", text);
  clearTimeout(fading);
  fading = setTimeout(say, 3000 + 40 * text.length, "toast");
}

export const chosen = name => document.querySelector(`[name=${name}]:checked`).value;
export const choose = (name, value) => document.querySelector(`[name=${name}][value=${value}]`).click();
export const percent = share => `${Math.round(100 * share)}\u00a0%`;
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
export const sleep = milliseconds => new Promise(resolve => setTimeout(resolve, milliseconds));

// What this tab keeps over a reload. The path holds the token, so another server starts afresh.
export const recall = (key, otherwise) => JSON.parse(sessionStorage.getItem(location.pathname + key)) ?? otherwise;
export const remember = (key, value) => sessionStorage.setItem(location.pathname + key, JSON.stringify(value));
