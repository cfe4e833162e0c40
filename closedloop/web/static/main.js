// The status and the plots each have their own loop, so that neither can hold up the other.

import { bindCoil, inCoilView, onCoilKey, showCoil } from "./coil.js";
import { bindCommands, disarm, showCommands } from "./commands.js";
import { bindForms, showSettings } from "./forms.js";
import { bindHands, showHands } from "./hands.js";
import { repeat } from "./page.js";
import { bindPanels, drawPanels, fetchPanels, showAge, showView } from "./panels.js";
import { attend, current, fetchStatus, showStatus } from "./status.js";

function show() {
  showStatus();
  showCommands();
  showHands();
  showCoil();
  showAge();
  const status = current();
  if (status) showSettings(status.settings);
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  const typing = event.target instanceof HTMLInputElement || event.target instanceof HTMLSelectElement;
  const plain = !(typing || event.ctrlKey || event.metaKey || event.altKey);
  if (event.key === "Escape" || (plain && event.key.toLowerCase() === "d")) {
    if (!event.repeat) disarm();
  } else if (plain && /^[1-9]$/.test(event.key)) {
    const view = document.querySelectorAll("nav button:not([hidden])")[Number(event.key) - 1];
    if (view) showView(view.getAttribute("data-view") ?? "");
  } else if (plain) onCoilKey(event);
}

bindCoil();
bindCommands();
bindForms();
bindHands();
bindPanels();
addEventListener("keydown", onKey, { capture: true });
// A hidden page's timers are slowed, so what it comes back with may be old.
document.addEventListener("visibilitychange", show);
setInterval(show, 100);
repeat(
  async () => {
    await fetchStatus();
    showCoil();
  },
  () => (inCoilView() && current()?.placement?.navigated ? 25 : 200),
);
repeat(attend, 200);
repeat(async () => {
  if (inCoilView()) return; // no figure is made or drawn that could hold up the bullseye
  await fetchPanels().catch((error) => console.warn(error));
  await drawPanels();
}, 250);
