// The operator's commands.

import { byId, find, request, write } from "./page.js";
import { current } from "./status.js";

const NOTICE_MS = 6000;
const QUESTION_MS = 10000;
const DOUBLE_CLICK_MS = 400;

/** @type {{ action: Confirmed, text: string, stage: number, disarms: number, askedMs: number } | null} */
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

/** @param {string} message Why nothing was sent. */
export function tell(message) {
  if (noticeUntilMs === Number.POSITIVE_INFINITY) return; // a disarm that failed matters more
  write("notice", message);
  byId("notice").classList.add("failed");
  noticeUntilMs = performance.now() + NOTICE_MS;
}

export function disarm() {
  question = null;
  send("disarm");
}

/**
 * @param {Confirmed} action
 * @param {string} text
 */
export function ask(action, text = "") {
  const status = current();
  if (!status) return;
  question = { action, text, stage: status.stage_number, disarms: status.disarms, askedMs: performance.now() };
  write("yes", `Yes, ${action}`);
  showCommands();
  byId("no").focus(); // so that a second Enter confirms nothing
}

/** @param {Status} status */
function armingQuestion(status) {
  const coil = status.simulated ? "the simulated coil" : `the ${status.device} stimulator`;
  return [`Arm ${coil}? Pulses may follow at once.`, ...status.dose_lines].join("\n");
}

/**
 * @param {Confirmed} action
 * @param {string} text
 * @param {Status} status
 */
function wording(action, text, status) {
  const stage = `stage ${status.stage_number} (${status.stage})`;
  return {
    arm: armingQuestion(status),
    stop: "End the session for good?",
    accept: `End ${stage}, and hand on this target? The next stage may give pulses at once.`,
    skip: `Skip the rest of ${stage}? The next stage may give pulses at once.`,
    repeat: `Run ${text ? `stage ${text}` : stage} again? Its pulses count in the budget.`,
    calibrate: "Record the calibration again? The stage goes on afterwards.",
    mark: "Take the coil's pose as the starting pose, in place of the marked one? Every target moves with it.",
  }[action];
}

function confirm() {
  const [asked, status] = [question, current()];
  if (!asked || !status || performance.now() - asked.askedMs < DOUBLE_CLICK_MS) return;
  question = null;
  send(asked.action, { text: asked.text, clock_s: status.clock_s, disarms: asked.disarms, attended: true });
  byId("start").focus();
}

export function showCommands() {
  const status = current();
  if (question && (!status || performance.now() - question.askedMs > QUESTION_MS)) question = null;
  // A question about one stage must not be answered for the next.
  const aboutStage = question && question.action !== "arm" && question.action !== "stop";
  if (aboutStage && question?.stage !== status?.stage_number) question = null;
  // Written anew each time, so that the dose in the question is never an old one.
  if (question && status) {
    write("question", wording(question.action, question.text, status));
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
