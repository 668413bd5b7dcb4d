// The phase on show as a CSV file, with the columns that the service's own CSV has. It needs no second upload.

const HEADINGS = { phase: "phase_rad", displacement: "displacement_m", uncertainty: "uncertainty_rad" };
const ROWS_AT_ONCE = 50_000;

export async function phaseCsv(report, { signal, report: tell }) {
  const rate = report.sample_rate ?? 1;
  const [first, step, count] = [report.first_index / rate, report.step / rate, report.phase.length];
  const names = Object.keys(HEADINGS).filter((name) => report[name]);
  const cell = (value) => (Number.isFinite(value) ? value : "nan");
  const row = (index) => `${first + step * index},${names.map((name) => cell(report[name][index]))}\n`;
  const parts = [`${report.sample_rate ? "time_s" : "index"},${names.map((name) => HEADINGS[name])}\n`];
  for (let start = 0; start < count; start += ROWS_AT_ONCE) {
    const length = Math.min(ROWS_AT_ONCE, count - start);
    parts.push(new Blob([Array.from({ length }, (_, offset) => row(start + offset)).join("")]));
    tell("", start / count);
    // Let the page draw the progress, and hear a click on Stop.
    await new Promise((resolve) => setTimeout(resolve));
    signal.throwIfAborted();
  }
  return new Blob(parts, { type: "text/csv" });
}
