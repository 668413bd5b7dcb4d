// One channel's part of a report on several, and channels in words.

import { counted } from "./wording.js";

const MOST_RANGES = 20;
const ARRAYS = ["phase", "uncertainty", "displacement", "measurand"];
const DENSITIES = ["asd", "measurand_asd"];

export const titleOf = (name) => `${/^\d+( beam \d)?$/.test(name) ? "Channel " : ""}${name}`;

/** A warning's message without the channel's index, which the service puts before it. */
export const bareMessage = ({ message }) => message.replace(/^Channel \d+: /, "");

/** One channel's values. A reply's arrays come flat, one channel behind the other. */
export function rowOf(values, channel, { channels: { length: count } }) {
  const length = values.length / count;
  return values.subarray(channel * length, (channel + 1) * length);
}

/** The report that this channel would have alone, without figures. It copies no array. */
export function channelOf(report, channel) {
  const rows = (source, names) =>
    Object.fromEntries(names.map((name) => [name, source[name] && rowOf(source[name], channel, report)]));
  const own = (value) => (Array.isArray(value) ? value[channel] : value);
  const { spectrum } = report;
  const row = report.rows?.[channel];
  // A channel's beams have one calibration.
  const calibration = Array.isArray(report.calibration) ? report.calibration[row?.[0] ?? channel] : report.calibration;
  // An unusable channel has a stand-in, whose values are another channel's.
  const isStandIn = calibration?.warnings?.some(({ code }) => code === "channel_unusable");
  return {
    ...report,
    ...rows(report, ARRAYS),
    channels: [report.channels[channel]],
    rows: row && [row],
    figures: {},
    phase_uncertainty: own(report.phase_uncertainty),
    sensitivity: own(report.sensitivity),
    calibration: isStandIn ? undefined : calibration,
    spectrum: spectrum && { ...spectrum, ...rows(spectrum, DENSITIES), tone: own(spectrum.tone) },
    warnings: report.warnings
      .filter((warning) => warning.channel === channel)
      .map((warning) => ({ ...warning, message: bareMessage(warning) })),
  };
}

/** The query that asks for the one channel and beam of this report. */
export function selectionOf({ channels: [name], rows }) {
  return rows ? { channel: name.replace(/ beam \d$/, ""), beam: rows[0][1] } : { channel: name };
}

/** Such as "4 channels: 0 to 2, 7", from indices into `names`. */
export function inRanges(channels, names) {
  const sorted = [...new Set(channels)].sort((a, b) => a - b);
  if (sorted.length === 1) return titleOf(names[sorted[0]]);
  const runs = [];
  for (const channel of sorted) {
    if (runs.at(-1)?.[1] === channel - 1) runs.at(-1)[1] = channel;
    else runs.push([channel, channel]);
  }
  const worded = ([first, last]) => (first === last ? names[first] : `${names[first]} to ${names[last]}`);
  const rest = runs.length > MOST_RANGES ? ", …" : "";
  return `${counted(sorted.length, "channel")}: ${runs.slice(0, MOST_RANGES).map(worded).join(", ")}${rest}`;
}
