// The phase on show as a CSV file, with the columns that the service's own CSV has. It needs no second upload.

import { rowOf } from "./channels.js";

const CELLS_AT_ONCE = 100_000;

const quoted = (text) => (/[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);

/** Each is a heading and its values. */
function columnsOf(report) {
  const { channels, unit } = report;
  const headings = {
    phase: "phase_rad",
    displacement: "displacement_m",
    measurand: unit ? `measurand_${unit}` : "measurand",
    uncertainty: "uncertainty_rad",
  };
  const suffix = (name) => (channels.length === 1 ? "" : `[${name}]`);
  return Object.entries(headings)
    .filter(([field]) => report[field])
    .flatMap(([field, heading]) =>
      channels.map((name, channel) => [heading + suffix(name), rowOf(report[field], channel, report)]),
    );
}

export async function phaseCsv(report, { signal, report: tell }) {
  const rate = report.sample_rate ?? 1;
  const columns = columnsOf(report);
  const [first, step, count] = [report.first_index / rate, report.step / rate, columns[0][1].length];
  const cell = (value) => (Number.isFinite(value) ? value : "nan");
  const row = (index) => `${first + step * index},${columns.map(([, values]) => cell(values[index]))}\n`;
  const parts = [`${report.sample_rate ? "time_s" : "index"},${columns.map(([heading]) => quoted(heading))}\n`];
  const rowsAtOnce = Math.ceil(CELLS_AT_ONCE / columns.length);
  for (let start = 0; start < count; start += rowsAtOnce) {
    const length = Math.min(rowsAtOnce, count - start);
    parts.push(new Blob([Array.from({ length }, (_, offset) => row(start + offset)).join("")]));
    tell("", start / count);
    // Let the page draw the progress, and hear a click on Stop.
    await new Promise((resolve) => setTimeout(resolve));
    signal.throwIfAborted();
  }
  return new Blob(parts, { type: "text/csv" });
}
