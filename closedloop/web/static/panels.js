// The plots. Only those in view are drawn, one at a time, so that a key press never waits long.

import { choose, showChannels, showLog } from "./forms.js";
import { byId, find, request } from "./page.js";
import { addSignalChoices, showGrades } from "./signal.js";
import { bindTuning, showTuning } from "./tuning.js";

const STALE_MS = 3000;
const SMALL_MAP_REM = 18;
const LOWEST_REM = 14.5;
const NARROWEST_REM = 17;
// From an overview that has room for one row only. Each has a view of its own.
const FIRST_TO_GO = ["quality", "tep", "phases", "mep"];
const OPTIONS = { displayModeBar: false, doubleClick: false };

/** @type {Map<string, string>} */
const revisions = new Map();
/** @type {Map<string, Figure>} */
const figures = new Map();
/** @type {Set<string>} */
const undrawn = new Set();
const main = find("main", HTMLElement);
let freshAtMs = Number.NEGATIVE_INFINITY;
let clickable = false;

/** This page's choices are the values of its controls that have `data-choice="PANEL.OPTION"`. */
function query() {
  const asked = new URLSearchParams({ held: [...revisions.values()].join() });
  for (const control of document.querySelectorAll("[data-choice]")) {
    if (!(control instanceof HTMLInputElement || control instanceof HTMLSelectElement)) continue;
    const box = control instanceof HTMLInputElement && control.type === "checkbox";
    const value = box ? String(control.checked) : control.value;
    if (value && control.validity.valid) asked.set(control.dataset.choice ?? "", value);
  }
  addSignalChoices(asked);
  return asked;
}

export async function fetchPanels() {
  const askedMs = performance.now();
  /** @type {Changes} */
  const changes = await (await request(`panels?${query()}`)).json();
  freshAtMs = askedMs - 1000 * changes.age_s;
  for (const [name, { revision, content }] of Object.entries(changes.panels)) {
    revisions.set(name, revision);
    if (name === "channels") showChannels(/** @type {Channel[]} */ (content));
    else if (name === "grades") showGrades(/** @type {Grades | null} */ (content));
    else if (name === "log") showLog(/** @type {Line[]} */ (content));
    else if (name === "tune") keep(showTuning(/** @type {Tuning | null} */ (content)));
    else if (content) figures.set(name, /** @type {Figure} */ (content));
    else figures.delete(name);
    undrawn.add(name);
  }
  arrange();
}

/** @param {[string, Figure | null][]} made The figures of a panel that has several, by section. */
function keep(made) {
  for (const [name, figure] of made) {
    if (figure) figures.set(name, figure);
    else figures.delete(name);
    undrawn.add(name);
  }
}

export async function drawPanels() {
  for (const name of [...undrawn]) {
    const figure = figures.get(name);
    if (figure && !byId(name).hidden && !document.hidden) {
      undrawn.delete(name);
      await draw(name, figure);
      await new Promise((resolve) => setTimeout(resolve));
    }
  }
}

export function showAge() {
  main.classList.toggle("stale", performance.now() - freshAtMs > STALE_MS);
}

/** @param {string} view */
export function showView(view) {
  document.body.dataset.view = view;
  for (const button of document.querySelectorAll("nav button")) {
    button.setAttribute("aria-pressed", String(button.getAttribute("data-view") === view));
  }
  arrange();
}

/** Two rows, or one where two would be too low. Stacked plots take both rows, and so may the last, round ones. */
function arrange() {
  const view = document.body.dataset.view ?? "";
  const sections = [...document.querySelectorAll("section")];
  const filled = sections.filter((section) => figures.has(section.id) || !section.querySelector(".plot"));
  let shown = filled.filter((section) => section.dataset.views?.split(" ").includes(view));
  const across = Math.floor(main.clientWidth / remPx() / NARROWEST_REM);
  const low = main.clientHeight < 2 * LOWEST_REM * remPx();
  for (const name of low && view === "overview" ? FIRST_TO_GO : []) {
    if (shown.length > across) shown = shown.filter((section) => section.id !== name);
  }
  const free = shown.filter((section) => !("tall" in section.dataset));
  const oneRow = (shown.length <= across && free.length < 3) || (low && shown.length <= across);
  const paired = oneRow ? [] : free.slice(0, shown.length === 4 ? 2 : free.length - (free.length % 2));
  for (const section of sections) {
    section.hidden = !shown.includes(section);
    section.classList.toggle("tall", !paired.includes(section));
  }
  byId("empty").hidden = shown.length > 0;
}

/**
 * @param {string} name
 * @param {Figure} figure
 */
async function draw(name, figure) {
  const place = find(".plot", HTMLElement, byId(name));
  const [width, height] = [place.clientWidth, place.clientHeight];
  const size = { width, height, dragmode: false, template: theme(width, height, "polar" in figure.layout) };
  // A small map has no room for its keys. The view Search shows it large.
  const bare = name === "place" && height < SMALL_MAP_REM * Number.parseFloat(getComputedStyle(main).fontSize);
  const data = bare ? figure.data.map((trace) => ({ ...trace, showlegend: false, showscale: false })) : figure.data;
  const drawn = await Plotly.react(place, data, { ...figure.layout, ...size }, OPTIONS);
  if (name === "quality" && !clickable) {
    clickable = true;
    drawn.on("plotly_click", ({ points }) => {
      choose(points[0]?.customdata ?? "");
      showView("signal");
    });
  }
}

function remPx() {
  return Number.parseFloat(getComputedStyle(document.documentElement).fontSize);
}

/**
 * A small plot gets smaller letters.
 * @param {number} width
 * @param {number} height
 * @param {boolean} round
 */
function theme(width, height, round) {
  const rem = Math.max(0.8 * remPx(), Math.min(remPx(), width / 22, height / 14));
  const lines = { gridcolor: "#333a43", linecolor: "#6b7480" };
  // The ticks keep the two labels in the corner apart.
  const ticks = { ticks: "outside", ticklen: 0.3 * rem, tickcolor: "#333a43" };
  const axis = { ...lines, ...ticks, automargin: true, zerolinecolor: "#6b7480", title: { standoff: 0.3 * rem } };
  return {
    layout: {
      font: { family: "system-ui, sans-serif", size: 0.85 * rem, color: "#e6e6e6" },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
      margin: { l: (round ? 3 : 1) * rem, r: (round ? 3 : 1.2) * rem, t: 1.3 * rem, b: 1.8 * rem },
      legend: { orientation: "h", y: 1, yref: "container", yanchor: "top" },
      xaxis: axis,
      yaxis: axis,
      polar: {
        domain: { y: [0, 0.88] },
        bgcolor: "transparent",
        angularaxis: lines,
        radialaxis: lines,
      },
    },
  };
}

export function bindPanels() {
  bindTuning();
  const resized = new ResizeObserver((entries) => {
    for (const { target } of entries) undrawn.add(target.parentElement?.id ?? "");
  });
  for (const place of document.querySelectorAll(".plot")) resized.observe(place);
  for (const button of document.querySelectorAll("nav button")) {
    button.addEventListener("click", () => showView(button.getAttribute("data-view") ?? ""));
  }
}
