// Pulses by hand, and control over the stages and trials.

import { ask, send } from "./commands.js";
import { byId, find, write } from "./page.js";
import { current } from "./status.js";

/** @type {Record<string, (value: number, unit: string) => string>} */
const LABELS = {
  intensity: (value, unit) => `${value} ${unit} →`,
  orientation_deg: (value) => `${value}° →`,
  x_mm: (value) => `x ${value} mm →`,
  y_mm: (value) => `y ${value} mm →`,
};
const form = find("#manual", HTMLFormElement);
const fields = Object.keys(LABELS).map((name) => find(`input[name="${name}"]`, HTMLInputElement, form));
const count = find("#count", HTMLInputElement);

/** Each label holds the value in force, so that what is typed is never taken for it. */
export function showHands() {
  const status = current();
  const manual = status?.manual;
  form.hidden = !manual;
  if (!status || !manual) return;
  for (const field of fields) {
    const label = field.parentElement ?? field;
    const value = Number((manual.target[field.name] ?? 0).toFixed(2));
    const [words, text] = [
      find("span", HTMLElement, label),
      LABELS[field.name]?.(value, status.dose?.unit ?? "") ?? "",
    ];
    if (words.textContent !== text) words.textContent = text;
    label.hidden = !manual.steers.includes(field.name);
    field.placeholder = field.name === "intensity" ? `≤ ${Number(manual.max_next_intensity.toFixed(2))}` : "";
  }
  const typed = fields.some((field) => field.value !== "");
  count.max = String(manual.max_run);
  write("pulse", manual.left ? `End run (${manual.left})` : "Pulse");
  find("#retarget", HTMLButtonElement).disabled = !typed || manual.left > 0;
  // A value that was typed and not set would make the operator expect another pulse than the one that comes.
  find("#pulse", HTMLButtonElement).disabled = !manual.left && (typed || !status.armed || status.state !== "running");
  find("#accept", HTMLButtonElement).disabled = typed || manual.left > 0;
}

async function retarget() {
  const typed = fields.filter((field) => field.value !== "");
  if (await send("target", { text: typed.map((field) => `${field.name}=${field.valueAsNumber}`).join(" ") })) {
    for (const field of typed) field.value = "";
  }
}

function pulse() {
  const status = current();
  if (!status) return;
  // By the button's own words, so that a click on "End run" never starts one.
  const text = byId("pulse").textContent === "Pulse" ? count.value : "0";
  send("pulse", { text, clock_s: status.clock_s, disarms: status.disarms });
}

/** @param {SubmitEvent} event */
async function judge(event) {
  const [trial, reason] = [find("#trial", HTMLInputElement), find("#reason", HTMLInputElement)];
  const action = event.submitter?.getAttribute("value") ?? "exclude";
  if (await send(action, { text: `${trial.value} ${reason.value}` })) [trial.value, reason.value] = ["", ""];
}

export function bindHands() {
  /** @type {Record<string, (event: SubmitEvent) => unknown>} */
  const forms = {
    manual: retarget,
    judging: judge,
    repeating: () => ask("repeat", find("#repeated", HTMLInputElement).value.trim()),
  };
  for (const [id, act] of Object.entries(forms)) {
    byId(id).onsubmit = (event) => {
      event.preventDefault();
      act(event);
    };
  }
  byId("pulse").onclick = (event) => event.detail < 2 && pulse();
  byId("pulse").onkeydown = (event) => !event.repeat; // a key that is held gives one pulse
  byId("accept").onclick = () => ask("accept");
  byId("skip").onclick = () => ask("skip");
  byId("calibrate").onclick = () => ask("calibrate");
}
