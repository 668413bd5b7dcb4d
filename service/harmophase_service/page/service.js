// What the page learns about the service once: whether it needs a key, and its algorithms.

import { access, fetchJson } from "./api.js";

export const accessForm = document.getElementById("access");
let algorithms;

export function askForKey() {
  access.required = true;
  accessForm.hidden = false;
}

/** The built-in algorithms. A failure is not kept, so the next call tries again. */
export async function connect(watcher) {
  if (!algorithms) {
    if ((await fetchJson({ route: "healthz" }, watcher)).api_key_required) askForKey();
    const reply = await fetchJson({ route: "v1/algorithms" }, watcher);
    algorithms = reply.algorithms.filter(({ name }) => name !== "auto");
  }
  return algorithms;
}

export function onKey(listener) {
  accessForm.addEventListener("submit", (event) => {
    event.preventDefault();
    access.key = accessForm.elements.api_key.value.trim();
    listener();
  });
}
