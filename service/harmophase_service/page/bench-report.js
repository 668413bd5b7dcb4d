// What calibration found wrong with the hardware, in plain words, and what to check.

import { element } from "./dom.js";
import { card } from "./results.js";
import { percent, quantity } from "./wording.js";

/** For each effect: its title, what its size measures, and what to check. */
const EFFECTS = {
  drive_distortion: {
    title: "The drive is not a pure sine",
    size: (size) => `Its harmonics are ${size} of ψm.`,
    check:
      "Look at the drive on an oscilloscope, at the modulator's terminals. Check the amplifier for clipping or a " +
      "limited slew rate, and a piezo for hysteresis or a resonance at a multiple of the drive frequency.",
  },
  intensity_modulation: {
    title: "The drive also modulates the light's power",
    size: (size) => `The power changes by ${size}.`,
    check:
      "Block one arm and see whether the signal still follows the drive. Check the polarisation into the " +
      "modulator, and reflections between its faces. A laser that is tuned by its current always does this.",
  },
  fringe_shape: {
    title: "The fringe is not a pure cosine",
    size: (size) => `Its harmonics are ${size} of the fringe.`,
    check:
      "Attenuate the light. If the fault shrinks, the detector is saturating. If not, look for light that returns " +
      "to the laser or passes an arm twice: add an isolator, and tilt or angle-polish the reflecting faces.",
  },
  crosstalk: {
    title: "The drive leaks into the detector's signal",
    size: (size) => `The leak is ${size} of the fringe.`,
    check:
      "Switch the light off and see whether the drive is still in the signal. Move the drive's cable away from " +
      "the detector's, shield both, and look for a ground loop or a shared power supply.",
  },
  detector_response: {
    title: "The detector filters the signal",
    size: (size) => `That changes the signal by ${size}.`,
    check:
      "Check the bandwidth of the detector and of the digitiser's input, and choose DC coupling. A lower gain of " +
      "the detector, a lower drive frequency or a smaller ψm also helps.",
  },
  other_beam: {
    title: "The detector sees more than one beam",
    size: (size) => `The others are ${size} of the strongest.`,
    check:
      "If they are sensors, set “Beam” to “All beams” to get each one's phase. If not, look for a reflection from " +
      "a connector, a splice or a window: clean it, tilt it or angle-polish it.",
  },
  interference: {
    title: "A sine interferes at a frequency of its own",
    size: (size) => `It is ${size} of the fringe.`,
    check:
      "Switch the light off and see whether the sine is still in the signal. Look for a switching supply, or " +
      "another instrument's clock or drive, at that frequency or one that aliases to it.",
  },
};

function entry({ name, size, phase_error }) {
  const words = EFFECTS[name];
  const cost = element("strong", {}, `${quantity(phase_error, "rad", 2)} RMS`);
  return element(
    "li",
    {},
    element("h3", {}, words?.title ?? name.replaceAll("_", " ")),
    element("p", {}, cost, element("span", { className: "hint" }, " if left in")),
    words && element("p", {}, `${words.size(percent(size, 2))} `, element("span", { className: "hint" }, words.check)),
  );
}

/** `searched` is false where calibration was told not to look for faults. `toDesign` carries the bench there. */
export function benchCard({ effects = [] }, searched, toDesign) {
  const ranked = [...effects].sort((a, b) => b.phase_error - a.phase_error);
  const none = searched ? "The samples show no fault of the bench." : "The basic model does not look for faults.";
  const button = element("button", { type: "button", onclick: toDesign }, "Find the best ψm for this bench");
  const content = ranked.length ? element("ol", {}, ...ranked.map(entry)) : element("p", {}, none);
  const made = card("bench", "Bench report", content);
  made.firstChild.after(button);
  return made;
}
