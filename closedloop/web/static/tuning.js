// The Tune view's numbers and choices. Its figures are drawn with all the others.

import { byId, find, write } from "./page.js";

const FIGURES = ["tune-raw", "tune-compare", "tune-head"];
const reference = find("#tune-reference", HTMLSelectElement);
const FIXED_REFERENCES = reference.length;
const PAIRS = ["TP9,TP10", "M1,M2", "A1,A2"];
let offered = "";

/**
 * @param {Tuning | null} tuning
 * @returns {[string, Figure | null][]} Each of the view's figures, by its section.
 */
export function showTuning(tuning) {
  const [now, ...earlier] = tuning?.readings ?? [];
  write("tune-size", now?.size ?? "");
  write("tune-basis", now ? `${now.title}\n${now.basis}` : "");
  write("tune-words", tuning?.message || (now?.words.join("\n") ?? ""));
  byId("tune-earlier").replaceChildren(...earlier.map(line));
  if (tuning) offer(tuning.references);
  for (const [end, id] of ["#tune-from", "#tune-to"].entries()) {
    find(id, HTMLInputElement).placeholder = String(tuning?.cut_ms?.[end] ?? "");
  }
  return FIGURES.map((id) => [id, tuning?.figures[id] ?? null]);
}

/** @param {Reading} reading */
function line(reading) {
  const item = document.createElement("li");
  item.textContent = [reading.size, `n = ${reading.trials}`, reading.title, ...reading.findings].join("; ");
  item.style.borderColor = reading.colour;
  return item;
}

/**
 * The chosen one stays even if it has gone bad, so that the reference never changes unasked.
 * @param {string[]} channels
 */
function offer(channels) {
  if (offered === channels.join()) return;
  offered = channels.join();
  const chosen = reference.value;
  const pairs = PAIRS.filter((pair) => pair.split(",").every((name) => channels.includes(name)));
  const kept = reference.selectedIndex < FIXED_REFERENCES ? [] : [chosen];
  reference.length = FIXED_REFERENCES;
  reference.append(...[...new Set([...pairs, ...channels, ...kept])].map((name) => new Option(name, name)));
  reference.value = chosen;
}

/** The averages are computed only for a page that shows them. */
export function bindTuning() {
  const shown = find("#tune-shown", HTMLInputElement);
  new MutationObserver(() => {
    shown.value = document.body.dataset.view === "tune" ? "true" : "";
  }).observe(document.body, { attributeFilter: ["data-view"] });
}
