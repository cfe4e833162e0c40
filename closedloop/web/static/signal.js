// The signal view's choices, and the table of the channels' grades.

import { choose } from "./forms.js";
import { byId, find, write } from "./page.js";

const LEAST_PX = 100;

/**
 * What the controls do not say: the size of the plots, and that the overview has room for a few channels only.
 * @param {URLSearchParams} asked
 */
export function addSignalChoices(asked) {
  for (const name of ["eeg", "quality"]) {
    const { clientWidth, clientHeight } = find(".plot", HTMLElement, byId(name));
    if (!clientWidth) continue;
    asked.set(`${name}.width_px`, String(Math.max(clientWidth, LEAST_PX)));
    asked.set(`${name}.height_px`, String(Math.max(clientHeight, LEAST_PX)));
  }
  if (document.body.dataset.view !== "signal") {
    asked.set("eeg.show", "near");
    asked.delete("eeg.channels");
  }
}

/** @param {Grades | null} grades */
export function showGrades(grades) {
  write("mains", `${grades?.mains_hz ? `${grades.mains_hz} Hz` : "mains"} µV`);
  const bodies = (grades?.rows ?? []).map(({ label, name, grade, figures, remark }) => {
    const body = document.createElement("tbody");
    const row = body.insertRow();
    for (const text of [name, ...figures]) row.insertCell().textContent = text;
    if (remark) Object.assign(body.insertRow().insertCell(), { colSpan: 4, textContent: remark });
    body.dataset.grade = grade;
    body.onpointerdown = () => choose(label);
    return body;
  });
  const table = find("#grades table", HTMLTableElement);
  table.replaceChildren(table.createTHead(), ...bodies);
}
