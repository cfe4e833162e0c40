// Notes, settings and bad channels.

import { send } from "./commands.js";
import { byId, find, write } from "./page.js";

const chooser = find("#channel", HTMLSelectElement);
/** @type {Map<string, string>} */
let badReasons = new Map();
let shownSettings = "";

/**
 * @param {HTMLElement} form
 * @param {() => unknown} act
 */
function onSubmit(form, act) {
  form.onsubmit = (event) => {
    event.preventDefault();
    act();
  };
}

export function bindForms() {
  const note = find("#note", HTMLInputElement);
  onSubmit(byId("noting"), async () => {
    if (await send("note", { text: note.value })) note.value = "";
  });
  onSubmit(byId("marking"), () => send(badReasons.get(chooser.value) ? "good" : "bad", { text: chooser.value }));
  chooser.onchange = () => choose(chooser.value);
}

/** @param {string} label */
export function choose(label) {
  if (badReasons.has(label)) chooser.value = label;
  write("mark", badReasons.get(chooser.value) ? "Mark good" : "Mark bad");
}

/** @param {Channel[]} channels */
export function showChannels(channels) {
  const chosen = chooser.value;
  badReasons = new Map(channels.map(({ label, bad }) => [label, bad]));
  chooser.replaceChildren(...channels.map(({ label, bad }) => new Option(bad ? `${label} (${bad})` : label, label)));
  choose(chosen);
}

/** @param {Line[]} lines */
export function showLog(lines) {
  const items = lines.map(({ kind, text }) => {
    const item = document.createElement("li");
    [item.dataset.kind, item.textContent] = [kind, text];
    return item;
  });
  byId("lines").replaceChildren(...items);
}

/**
 * Each label holds the value in force, so that what is typed is never taken for it.
 * @param {Status["settings"]} settings
 */
export function showSettings(settings) {
  const forms = byId("setting-forms");
  if (shownSettings !== Object.keys(settings).join()) {
    shownSettings = Object.keys(settings).join();
    forms.replaceChildren(...Object.keys(settings).map(settingForm));
  }
  for (const [key, value] of Object.entries(settings)) {
    const [label, text] = [find(`form[name="${key}"] span`, HTMLElement), `${key} = ${value ?? "unset"}`];
    if (label.textContent !== text) label.textContent = text;
  }
}

/** @param {string} key */
function settingForm(key) {
  const form = find("form", HTMLFormElement, document.importNode(find("#setting", HTMLTemplateElement).content, true));
  const input = find("input", HTMLInputElement, form);
  form.name = key;
  onSubmit(form, async () => {
    if (await send("set", { text: `${key}=${input.valueAsNumber}` })) input.value = "";
  });
  return form;
}
