// The banner and the facts. They are judged by their age on this page's own clock, whatever has stopped answering.

import { byId, find, request, write } from "./page.js";

const STALE_MS = 1500;

/** @type {Status | null} */
let last = null;
let lastAtMs = Number.NEGATIVE_INFINITY;
let problem = "connecting";
let shownFindings = "";

/** The status, unless it is stale. */
export function current(staleMs = STALE_MS) {
  return performance.now() - lastAtMs < staleMs ? last : null;
}

export async function fetchStatus() {
  const askedMs = performance.now();
  try {
    const response = await request("status");
    if (!response.ok) {
      problem = await response.text();
      return;
    }
    /** @type {View} */
    const view = await response.json();
    [last, lastAtMs, problem] = [view.status, askedMs - 1000 * view.age_s, view.problem];
  } catch {
    problem = "`closedloop web` does not answer, so this page cannot disarm";
  }
}

/** Tells the daemon that this page runs, until a request fails. It uses no timer, which a hidden tab would slow. */
export async function attend() {
  while ((await request("attend", { method: "POST" })).ok);
}

export function showStatus() {
  const status = current();
  const [link, state, cause] = banner(status);
  document.body.dataset.link = link;
  document.title = `${state}${status?.hold ? ", ON HOLD" : ""} · closedloop`;
  write("state", state);
  write("cause", cause);
  if (last) showFacts(last);
}

/**
 * @param {Status | null} status
 * @returns {[string, string, string]}
 */
function banner(status) {
  if (last?.state === "finished")
    return ["ended", "SESSION OVER", `${last.disarm_reason.replace(/\.$/, "")}. Nothing here is live.`];
  if (!status) return ["lost", "NO CONNECTION", `The coil's state is unknown: ${problem || "no answer"}`];
  if (status.state === "connecting") return ["live", "CONNECTING", "disarmed"];
  if (status.armed) return ["armed", "ARMED", status.simulated ? "simulated coil" : status.device];
  return ["live", "DISARMED", status.disarm_reason];
}

/** @param {Status} status */
function showFacts(status) {
  const stage = status.stage_number ? `${status.stage_number}/${status.stages} ${status.stage}` : status.protocol;
  write("stage", status.state === "running" ? stage : `${stage}: ${status.stage_state}`);
  write("counted", status.counted || (status.stage_number ? `${Math.round(100 * status.progress)}%` : ""));
  write("pulses", `Budget: ${status.pulses_hidden ? "hidden" : status.pulses} of ${status.budget}`);
  find("#progress", HTMLProgressElement).value = status.progress;
  find("#budget", HTMLProgressElement).value = status.pulses / Math.max(1, status.budget);
  write("dose", status.dose_lines.slice(0, 2).join(" · "));
  write("patterns", status.dose_lines.slice(2).join(" · "));
  byId("patterns").hidden = status.dose_lines.length < 3;
  write("hold-reason", status.hold);
  byId("hold").hidden = !status.hold || status.state === "finished";
  write("waiting", status.waiting_for && status.state !== "finished" ? `Waiting for ${status.waiting_for}` : "");
  showFindings(status.findings);
  write("doubts", status.doubts.join("\n"));
  write("health", status.state === "finished" ? "" : status.health);
  write("warning", status.warnings.length ? `Warning: ${status.warnings.at(-1)}` : "");
  write("calibration", status.calibration);
  byId("health").classList.toggle("doubt", status.unhealthy);
}

/** @param {Finding[]} findings */
function showFindings(findings) {
  if (shownFindings === JSON.stringify(findings)) return;
  shownFindings = JSON.stringify(findings);
  const tiles = findings.map(({ label, value, interval, reliable }) => {
    const tile = document.importNode(find("#finding", HTMLTemplateElement).content, true);
    find("span", HTMLElement, tile).textContent = label;
    find("strong", HTMLElement, tile).textContent = value;
    find("small", HTMLElement, tile).textContent = interval && `90%: ${interval}`;
    find("div", HTMLElement, tile).classList.toggle("doubt", !reliable);
    return tile;
  });
  byId("found").replaceChildren(...tiles);
}
