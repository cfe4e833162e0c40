// The plots. Only those in view are drawn, one at a time, so that a key press never waits long.

import { choose, showChannels, showLog } from "./forms.js";
import { byId, find, request } from "./page.js";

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

export async function fetchPanels() {
  const askedMs = performance.now();
  /** @type {Changes} */
  const changes = await (await request(`panels?page=${page}&held=${[...revisions.values()].join()}`)).json();
  freshAtMs = askedMs - 1000 * changes.age_s;
  for (const [name, { revision, content }] of Object.entries(changes.panels)) {
    revisions.set(name, revision);
    if (name === "channels") showChannels(/** @type {Channel[]} */ (content));
    else if (name === "log") showLog(/** @type {Line[]} */ (content));
    else if (content) figures.set(name, /** @type {Figure} */ (content));
    else figures.delete(name);
    undrawn.add(name);
  }
  arrange();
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

function arrange() {
  let count = 0;
  for (const section of document.querySelectorAll("section")) {
    const filled = figures.has(section.id) || !section.querySelector(".plot");
    section.hidden = !(filled && section.dataset.views?.split(" ").includes(document.body.dataset.view ?? ""));
    count += Number(!section.hidden);
  }
  byId("empty").hidden = count > 0;
  main.style.setProperty("--columns", String(count < 4 ? Math.max(1, count) : Math.ceil(count / 2)));
}

/**
 * @param {string} name
 * @param {Figure} figure
 */
async function draw(name, figure) {
  const place = find(".plot", HTMLElement, byId(name));
  const size = { width: place.clientWidth, height: place.clientHeight, dragmode: false, template: theme() };
  const drawn = await Plotly.react(place, figure.data, { ...figure.layout, ...size }, OPTIONS);
  if (name === "quality" && !clickable) {
    clickable = true;
    drawn.on("plotly_click", ({ points }) => {
      choose(points[0]?.customdata ?? "");
      showView("signal");
    });
  }
}

function theme() {
  const rem = Number.parseFloat(getComputedStyle(document.documentElement).fontSize);
  const lines = { gridcolor: "#333a43", linecolor: "#6b7480" };
  const axis = { ...lines, automargin: true, zerolinecolor: "#6b7480", title: { standoff: 0.3 * rem } };
  return {
    layout: {
      font: { family: "system-ui, sans-serif", size: 0.85 * rem, color: "#e6e6e6" },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
      margin: { l: rem, r: rem, t: 1.3 * rem, b: 1.3 * rem },
      legend: { orientation: "h", y: 1, yanchor: "bottom" },
      xaxis: axis,
      yaxis: axis,
      polar: { bgcolor: "transparent", angularaxis: lines, radialaxis: lines },
    },
  };
}

export function bindPanels() {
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
