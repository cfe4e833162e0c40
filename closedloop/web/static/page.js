// Elements and requests. Text only ever enters the page as textContent.

const TIMEOUT_MS = 4000;

/**
 * @template {HTMLElement} T
 * @param {string} selector
 * @param {new () => T} kind
 * @param {ParentNode} within
 * @returns {T}
 */
export function find(selector, kind, within = document) {
  const element = within.querySelector(selector);
  if (!(element instanceof kind)) throw new Error(`the page has no ${selector}`);
  return element;
}

/** @param {string} id */
export function byId(id) {
  return find(`#${id}`, HTMLElement);
}

/**
 * Only a change is written, since a screen reader speaks every write to an alert.
 * @param {string} id
 * @param {string} text
 */
export function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/**
 * @param {string} path
 * @param {RequestInit} options
 */
export function request(path, options = {}) {
  return fetch(path, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
}

/**
 * Calls `work` for ever, with a rest after each call.
 * @param {() => Promise<void>} work
 * @param {number | (() => number)} restMs
 */
export async function repeat(work, restMs) {
  for (;;) {
    await work().catch((error) => console.warn(error));
    await new Promise((resolve) => setTimeout(resolve, typeof restMs === "number" ? restMs : restMs()));
  }
}
