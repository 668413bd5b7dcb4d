// plotly.js is large, so the page starts without it and fetches it for the first chart.

import { Refusal, UNREACHABLE } from "./api.js";
import { element } from "./dom.js";

let loading;

/** Settles once the global `Plotly` is there. After a failure the next call tries again. */
export function loadPlotly() {
  loading ??= new Promise((onload, reject) => {
    const onerror = () => {
      loading = null;
      reject(new Refusal(UNREACHABLE));
    };
    document.head.append(element("script", { src: "plotly/plotly.min.js", onload, onerror }));
  });
  return loading;
}
