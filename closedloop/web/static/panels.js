// The plots. Only those in view are drawn, one at a time, so that a key press never waits long.

import { choose, showChannels, showLog } from "./forms.js";
import { byId, find, request } from "./page.js";
import { bindTuning, showTuning } from "./tuning.js";

const STALE_MS = 3000;
const OPTIONS = { displayModeBar: false, doubleClick: false };

/** @type {Map<string, string>} */
const revisions = new Map();
/** @type {Map<string, Figure>} */
const figures = new Map();
/** @type {Set<string>} */
const undrawn = new Set();
const main = find("main", HTMLElement);
let page = 0;
let freshAtMs = Number.NEGATIVE_INFINITY;
let clickable = false;

/** This page's choices are the values of its controls that have `data-choice="PANEL.OPTION"`. */
function query() {
  const asked = new URLSearchParams({ page: String(page), held: [...revisions.values()].join() });
  for (const control of document.querySelectorAll("[data-choice]")) {
    if (!(control instanceof HTMLInputElement || control instanceof HTMLSelectElement)) continue;
    const box = control instanceof HTMLInputElement && control.type === "checkbox";
    const value = box ? String(control.checked) : control.value;
    if (value && control.validity.valid) asked.set(control.dataset.choice ?? "", value);
  }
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

/** Two rows. The last panels, which are the round ones, take the height that is left over. */
function arrange() {
  const sections = [...document.querySelectorAll("section")];
  for (const section of sections) {
    const filled = figures.has(section.id) || !section.querySelector(".plot");
    section.hidden = !(filled && section.dataset.views?.split(" ").includes(document.body.dataset.view ?? ""));
  }
  const shown = sections.filter((section) => !section.hidden);
  const columns = shown.length < 3 ? shown.length : Math.ceil(shown.length / 2) + Number(shown.length === 4);
  for (const [place, section] of shown.entries()) {
    section.classList.toggle("tall", place >= 2 * (shown.length - columns));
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
  const beside = ("polar" in figure.layout || name === "quality" || name === "place") && width > 1.5 * height;
  const size = { width, height, dragmode: false, template: theme(beside) };
  const drawn = await Plotly.react(place, figure.data, { ...figure.layout, ...size }, OPTIONS);
  if (name === "quality" && !clickable) {
    clickable = true;
    drawn.on("plotly_click", ({ points }) => {
      choose(points[0]?.customdata ?? "");
      showView("signal");
    });
  }
}

/** @param {boolean} beside Whether the legend stands to the left of the plot, and not above it. */
function theme(beside) {
  const rem = Number.parseFloat(getComputedStyle(document.documentElement).fontSize);
  const lines = { gridcolor: "#333a43", linecolor: "#6b7480" };
  const axis = { ...lines, automargin: true, zerolinecolor: "#6b7480", title: { standoff: 0.3 * rem } };
  return {
    layout: {
      font: { family: "system-ui, sans-serif", size: 0.85 * rem, color: "#e6e6e6" },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
      margin: { l: 2.5 * rem, r: 2.5 * rem, t: 1.3 * rem, b: 1.3 * rem },
      legend: beside ? { x: 0, xref: "container" } : { orientation: "h", y: 1, yref: "container", yanchor: "top" },
      xaxis: axis,
      yaxis: axis,
      polar: {
        domain: { y: [0, 0.93] },
        bgcolor: "transparent",
        angularaxis: lines,
        radialaxis: { ...lines, nticks: 4 },
      },
    },
  };
}

export function bindPanels() {
  bindTuning();
  byId("more").onclick = () => {
    page = (page + 1) % 10000;
  };
  const resized = new ResizeObserver((entries) => {
    for (const { target } of entries) undrawn.add(target.parentElement?.id ?? "");
  });
  for (const place of document.querySelectorAll(".plot")) resized.observe(place);
  for (const button of document.querySelectorAll("nav button")) {
    button.addEventListener("click", () => showView(button.getAttribute("data-view") ?? ""));
  }
}
