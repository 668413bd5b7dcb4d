// What the charts of the phase and of its spectrum show of a report.

import { LINEAR, LOGARITHMIC, resolved } from "./scales.js";
import { number, quantity } from "./wording.js";

const HEIGHTS = { phase: 230, uncertainty: 110, spectrum: 225 };
const GUIDE = matchMedia("(pointer: coarse)").matches
  ? "Pinch to zoom, drag to pan."
  : "Drag or scroll to zoom, Shift-drag to pan.";
/** Radians to which a phase is read, whatever its uncertainty. */
const [FINEST_PHASE, COARSEST_PHASE] = [1e-7, 1e-3];

/** Ranges of sample indices as ranges on the time axis. */
function timesOf({ sample_rate }, ranges) {
  return ranges.map((ends) => ends.map((index) => index / (sample_rate ?? 1)));
}

const lastIndexOf = ({ first_index, step, phase }) => first_index + step * (phase.length - 1);

/** The samples before the first phase and behind the last have no place on the chart. */
const onTheChart = (report, ranges) =>
  ranges.filter(([from, to]) => to >= report.first_index && from <= lastIndexOf(report));

/** Where to look for a warning's cause. A range that runs on to the record's end has it at its start. */
export function placesOf(report, ranges) {
  const runsOn = ([from, to]) => from > report.first_index && to >= lastIndexOf(report);
  const placeOf = (range) => (runsOn(range) ? [range[0], range[0] + report.step] : range);
  return timesOf(report, onTheChart(report, ranges).map(placeOf));
}

/** What one channel's charts show: the phase, or the measurand. `radians` is the size of one `unit`. */
export function quantityOf({ sensitivity, unit }) {
  if (!sensitivity) return { name: "Phase", symbol: "Phase φ", unit: "rad", radians: 1 };
  return { name: "Measurand", symbol: "Measurand", unit: unit ?? "a.u.", radians: Math.abs(sensitivity) };
}

export function phaseChart(report, suffix) {
  const { displacement, sample_rate: rate, warnings } = report;
  const { name, symbol, unit: valueUnit, radians } = quantityOf(report);
  const phase = report.measurand ?? report.phase;
  const uncertainty = radians === 1 ? report.uncertainty : report.uncertainty.map((each) => each / radians);
  const [[first, step]] = timesOf(report, [[report.first_index, report.step]]);
  const unit = rate ? "s" : "samples";
  const read = (index) => {
    if (!Number.isFinite(phase[index])) return "no phase";
    const error = uncertainty[index];
    const resolution = Math.min(Math.max(report.uncertainty[index] / 10 || 0, FINEST_PHASE), COARSEST_PHASE);
    const value = resolved(phase[index], resolution / radians);
    const length = displacement ? `, displacement ${quantity(1e9 * displacement[index], "nm", 6)}` : "";
    return `${value}${error >= 0 ? ` ± ${number(error, 2)}` : ""} ${valueUnit}${length}`;
  };
  const shaded = timesOf(report, onTheChart(report, warnings.flatMap(({ ranges }) => ranges ?? [])));
  const curves = [
    { values: phase, label: `${symbol} (${valueUnit})`, scale: LINEAR, height: HEIGHTS.phase },
    {
      values: uncertainty,
      label: `Uncertainty (${valueUnit})`,
      // A decade at least, so that the scatter of a steady estimate does not look like an event.
      scale: { ...LOGARITHMIC, leastSpan: 1 },
      height: HEIGHTS.uncertainty,
    },
  ];
  return {
    title: `${name}${suffix}`,
    x: { first, step, unit, label: `Time (${unit})`, scale: LINEAR },
    curves,
    shaded,
    read,
    guide: `${shaded.length ? "A warning applies where it is shaded. " : ""}${GUIDE}`,
  };
}

export const frequencyUnit = ({ frequency_unit }) => (frequency_unit === "Hz" ? "Hz" : "cycles/sample");

export function spectrumChart(report, suffix) {
  const { spectrum } = report;
  const { name, unit: valueUnit } = quantityOf(report);
  const unit = frequencyUnit(spectrum);
  const density = `${valueUnit}/√${unit === "Hz" ? unit : `(${unit})`}`;
  // A logarithmic axis has no place for the frequency 0.
  const [values, step] = [(spectrum.measurand_asd ?? spectrum.asd).subarray(1), spectrum.frequency[1]];
  return {
    title: `${name} spectrum${suffix}`,
    x: { first: step, step, unit, label: `Frequency (${unit})`, scale: LOGARITHMIC },
    curves: [{ values, label: `${name} density (${density})`, scale: LOGARITHMIC, height: HEIGHTS.spectrum }],
    read: (index) => quantity(values[index], density),
  };
}
