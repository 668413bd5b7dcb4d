// Starts the page, and shows the view that the address names.

import { demodulate } from "./demodulate.js";
import { design } from "./design.js";
import { onKey } from "./service.js";

const VIEWS = { "#demodulate": demodulate, "#design": design };
const started = new Set();

function route() {
  const current = location.hash in VIEWS ? location.hash : "#demodulate";
  for (const [hash, { view }] of Object.entries(VIEWS)) {
    view.hidden = hash !== current;
    document.querySelector(`nav [href="${hash}"]`).ariaCurrent = hash === current ? "page" : null;
  }
  const { runner } = VIEWS[current];
  if (!started.has(runner)) runner.now();
  started.add(runner);
}

onKey(() => {
  started.clear();
  route();
});
addEventListener("hashchange", route);
route();
