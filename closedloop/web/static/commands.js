// The operator's commands.

import { byId, find, request, write } from "./page.js";
import { current } from "./status.js";

const NOTICE_MS = 6000;
const QUESTION_MS = 10000;
const DOUBLE_CLICK_MS = 400;

/** @type {{ action: "arm" | "stop", disarms: number, askedMs: number } | null} */
let question = null;
let noticeUntilMs = 0;

/**
 * Whether it was carried out. If not, the operator is told why.
 * @param {string} action
 * @param {object} fields
 */
export async function send(action, fields = {}) {
  let [done, message] = [false, "`closedloop web` does not answer"];
  try {
    const response = await request("command", { method: "POST", body: JSON.stringify({ action, ...fields }) });
    message = response.status === 403 ? await response.text() : (await response.json()).message;
    done = response.ok;
  } catch (error) {
    console.warn(error);
  }
  const unsafe = !done && action === "disarm";
  write("notice", unsafe ? `DISARM FAILED. Use the stimulator's own stop. ${message}` : message);
  byId("notice").classList.toggle("failed", !done);
  noticeUntilMs = unsafe ? Number.POSITIVE_INFINITY : performance.now() + (message ? NOTICE_MS : 0);
  return done;
}

export function disarm() {
  question = null;
  send("disarm");
}

/** @param {"arm" | "stop"} action */
function ask(action) {
  const status = current();
  if (!status) return;
  question = { action, disarms: status.disarms, askedMs: performance.now() };
  write("yes", action === "arm" ? "Yes, arm" : "Yes, stop");
  showCommands();
  byId("no").focus(); // so that a second Enter confirms nothing
}

/** @param {Status} status */
function armingQuestion(status) {
  const coil = status.simulated ? "the simulated coil" : `the ${status.device} stimulator`;
  return [`Arm ${coil}? Pulses may follow at once.`, ...status.dose_lines].join("\n");
}

function confirm() {
  const [asked, status] = [question, current()];
  if (!asked || !status || performance.now() - asked.askedMs < DOUBLE_CLICK_MS) return;
  question = null;
  send(asked.action, { clock_s: status.clock_s, disarms: asked.disarms, attended: true });
  byId("start").focus();
}

export function showCommands() {
  const status = current();
  if (question && (!status || performance.now() - question.askedMs > QUESTION_MS)) question = null;
  // Written anew each time, so that the dose in the question is never an old one.
  if (question && status) {
    write("question", question.action === "arm" ? armingQuestion(status) : "End the session for good?");
  }
  byId("confirm").hidden = !question;
  byId("notice").hidden = performance.now() > noticeUntilMs;
  find("#commands", HTMLFieldSetElement).disabled = !status || status.state === "finished";
  const usable = {
    arm: !status?.armed && status?.state !== "connecting",
    start: status?.state === "ready" || (status?.state === "paused" && !status.stage_number),
    pause: status?.state === "running",
    resume: status?.state === "paused",
  };
  for (const [id, enabled] of Object.entries(usable)) find(`#${id}`, HTMLButtonElement).disabled = !enabled;
}

export function bindCommands() {
  byId("disarm").onclick = disarm;
  byId("arm").onclick = () => ask("arm");
  byId("stop").onclick = () => ask("stop");
  byId("yes").onclick = confirm;
  byId("no").onclick = () => {
    question = null;
  };
  for (const action of ["start", "pause", "resume"]) byId(action).onclick = () => send(action);
}
