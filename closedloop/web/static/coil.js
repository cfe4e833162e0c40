// Where to put the coil. A pose is drawn only while it is fresh, by this page's own clock.

import { ask, send, tell } from "./commands.js";
import { byId, find, write } from "./page.js";
import { showView } from "./panels.js";
import { current } from "./status.js";

const FRESH_MS = 500;
const SEEN_MS = 500; // a pedal that bounces must not answer for a target that has only just appeared
const BETWEEN_TONES_MS = 1500;
const RADIUS = 80;
const RING = RADIUS / 3;
const BY_EYE_PER_MM = 2;
/** @type {Guidance} */
const NOT_LIVE = {
  state: "lost",
  headline: "NOT LIVE",
  place: "",
  turn: "",
  details: ["this page has had no recent update on the coil"],
  target: null,
};

const range = find("#coil-range", HTMLInputElement);
/** @type {Status | null} */
let known = null; // what is on the page, which a key answers
let shown = { number: -1, sinceMs: 0 };
let [wasThere, tonedMs] = [false, Number.NEGATIVE_INFINITY];
/** @type {AudioContext | null} */
let audio = null;

export function inCoilView() {
  return document.body.dataset.view === "coil";
}

export function showCoil() {
  known = current();
  if (known && known.state !== "connecting") {
    byId("coil-view").hidden = !known.placement;
    if (!known.placement && inCoilView()) showView("overview");
  }
  const status = known?.placement?.navigated ? current(FRESH_MS) : known;
  const drawn = status?.guidance ? status : null;
  const [placement, guidance] = [drawn?.placement ?? null, drawn?.guidance ?? NOT_LIVE];
  const number = known?.placement?.target && inCoilView() ? known.placement.number : -1;
  if (number !== shown.number) shown = { number, sinceMs: performance.now() };
  byId("coil").dataset.state = guidance.state;
  byId("coil").classList.toggle("by-eye", placement?.navigated === false);
  write("coil-headline", guidance.headline);
  write("coil-place", guidance.place);
  write("coil-turn", guidance.turn);
  write("coil-details", guidance.details.join("\n"));
  draw(placement, guidance.target);
  showButtons(known);
  if (placement) sound(placement.navigated && placement.there, guidance.state === "there");
}

/** @param {Status | null} status */
function showButtons(status) {
  const placement = status?.placement;
  find("#coil-buttons", HTMLFieldSetElement).disabled = !placement || status.state === "finished";
  if (!placement) return;
  for (const id of ["coil-mark", "coil-tone", "coil-frame"]) byId(id).hidden = !placement.navigated;
  byId("coil-placed").hidden = placement.navigated;
  byId("coil-decline").hidden = byId("coil-ranging").hidden = !placement.by_hand;
  byId("coil-caution").hidden = !isOn("coil-tone");
  find("#coil-decline", HTMLButtonElement).disabled = !placement.may_decline;
  write("coil-ranged", `${status.range} →`);
}

/**
 * Seen from above. With a navigator the target is the centre; with none, the starting pose is.
 * @param {Placement | null} placement
 * @param {Place | null} target
 */
function draw(placement, target) {
  const held = placement?.held;
  set("coil-aim", "display", target && held ? "inline" : "none");
  set("coil-start", "display", target && !held ? "inline" : "none");
  set("coil-own", "display", target ? "inline" : "none");
  set("coil-arc", "d", "");
  if (!placement || !target) return;
  const upDeg = held && isOn("coil-frame") ? held.orientation_deg : 0;
  write("coil-up", held && isOn("coil-frame") ? "↑ the coil's front" : "↑ front at the start");
  set("coil-head", "transform", `rotate(${upDeg})`);
  const [right, front] = held ? [held.x_mm - target.x_mm, held.y_mm - target.y_mm] : [target.x_mm, target.y_mm];
  const awayMm = Math.hypot(right, front);
  // The scale shrinks outwards, so that the ring is large and no pose leaves the picture.
  const scale = held ? RADIUS / (awayMm + 2 * placement.tolerance_mm) : Math.min(BY_EYE_PER_MM, RING / (awayMm || 1));
  const [fromDeg, ownDeg] = held ? [held.orientation_deg, held.orientation_deg] : [0, target.orientation_deg];
  const turnDeg = ((target.orientation_deg - fromDeg + 540) % 360) - 180;
  set("coil-own", "transform", `translate(${right * scale} ${-front * scale}) rotate(${-ownDeg})`);
  const edges = [-1, 1].map((side) => point(target.orientation_deg + side * placement.tolerance_deg, RADIUS));
  set("coil-wedge", "d", `M0 0L${edges.join("L")}Z`);
  if (Math.abs(turnDeg) > (held ? placement.tolerance_deg : 0.5)) set("coil-arc", "d", arc(fromDeg, turnDeg));
}

/**
 * @param {number} angleDeg Anticlockwise from the top.
 * @param {number} radius
 */
function point(angleDeg, radius) {
  const angle = (angleDeg * Math.PI) / 180;
  return `${-radius * Math.sin(angle)} ${-radius * Math.cos(angle)}`;
}

/**
 * An arrow around the rim.
 * @param {number} fromDeg
 * @param {number} turnDeg
 */
function arc(fromDeg, turnDeg) {
  const [radius, toDeg] = [RADIUS + 10, fromDeg + turnDeg];
  const [tip, backDeg] = [point(toDeg, radius), toDeg - 6 * Math.sign(turnDeg)];
  const barbs = `M${point(backDeg, radius - 6)}L${tip}L${point(backDeg, radius + 6)}`;
  return `M${point(fromDeg, radius)}A${radius} ${radius} 0 0 ${turnDeg > 0 ? 0 : 1} ${tip}${barbs}`;
}

/**
 * @param {string} id
 * @param {string} name
 * @param {string} value
 */
function set(id, name, value) {
  const shape = document.getElementById(id);
  if (shape?.getAttribute(name) !== value) shape?.setAttribute(name, value);
}

/** @param {string} id */
function isOn(id) {
  return byId(id).getAttribute("aria-pressed") === "true";
}

/**
 * Once when the coil arrives, and not for each pulse at that pose.
 * @param {boolean} there
 * @param {boolean} wanted
 */
function sound(there, wanted) {
  if (there && !wasThere && wanted && audio && isOn("coil-tone") && performance.now() - tonedMs > BETWEEN_TONES_MS) {
    tonedMs = performance.now();
    const tone = new OscillatorNode(audio, { frequency: 880 });
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
    tone.start();
    tone.stop(audio.currentTime + 0.08);
  }
  wasThere = there;
}

/** @param {"placed" | "decline"} action */
function answer(action) {
  if (!known || shown.number < 0) tell("No pose is asked for just now.");
  else if (performance.now() - shown.sinceMs < SEEN_MS) tell("This target is new. Look at it, and press again.");
  else send(action, { text: String(shown.number), clock_s: known.clock_s, disarms: known.disarms });
}

function mark() {
  if (current()?.placement?.marked) ask("mark");
  else send("mark");
}

/**
 * A plain key. It acts only in the Coil view, where its target can be seen.
 * @param {KeyboardEvent} event
 */
export function onCoilKey(event) {
  const keys = { b: "coil-placed", pagedown: "coil-placed", m: "coil-mark", o: "coil-decline", g: "coil-ranging" };
  const id = new Map(Object.entries(keys)).get(event.key.toLowerCase());
  if (!id || event.repeat || !inCoilView() || byId(id).hidden) return;
  event.preventDefault();
  if (id === "coil-ranging") range.focus();
  else byId(id).click();
}

export function bindCoil() {
  byId("coil-placed").onclick = (event) => event.detail < 2 && answer("placed");
  byId("coil-decline").onclick = (event) => event.detail < 2 && answer("decline");
  byId("coil-mark").onclick = mark;
  for (const id of ["coil-placed", "coil-decline", "coil-mark"]) byId(id).onkeydown = (event) => !event.repeat;
  for (const id of ["coil-tone", "coil-frame"]) {
    byId(id).onclick = () => {
      byId(id).setAttribute("aria-pressed", String(!isOn(id)));
      if (isOn("coil-tone")) audio ??= new AudioContext(); // a browser allows sound only after a click
    };
  }
  byId("coil-ranging").onsubmit = async (event) => {
    event.preventDefault();
    if (!(await send("range", { text: range.value }))) return;
    range.value = "";
    range.blur(); // or the pedal would type into it
  };
}
