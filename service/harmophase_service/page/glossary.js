// The service's messages speak of query parameters. On the page they speak of its controls.

const PHRASES = new Map([
  ["psi_m", "ψm"],
  ["theta", "θ"],
  ["phi0", "φ0"],
  ["samples_per_period", "“Samples a period”"],
  ["modulation_frequency", "the modulation's “Frequency”"],
  ["best_psi_m", "the best ψm"],
  ["intensity_modulation", "intensity modulation"],
  ["delta_psi", "Δψ"],
  ["delta_theta", "Δθ"],
  ["plot=fit", "the figure “Fit of the signal model”"],
  ["phase_uncertainty", "the uncertainty"],
  ["noise_rms", "the noise"],
]);
/** Quoted text, which is the user's own; or a setting; or a parameter's name that is no ordinary word. */
const TERMS = /(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)|\b[a-z_]+=[\w+]+(?:\.\d+)?|\b[a-z]+(?:_[a-z]+)+\b|\b(?:dtype|theta|phi0)\b/g;
/** The page sends a record whole. */
const ABOUT_BLOCKS = /(?<=\.) [^.]*\bnext_index\./;

const titleOf = (control) => {
  const texts = [...control.labels[0].childNodes].filter((node) => node.nodeType === Node.TEXT_NODE);
  return `“${texts.map(({ data }) => data).join("").trim()}”`;
};

function reworded(term) {
  if (PHRASES.has(term)) return PHRASES.get(term);
  const [name, value] = term.split("=");
  const controls = [...document.getElementsByName(name)].filter(({ labels }) => labels?.length);
  const [control] = controls;
  if (!control) return term;
  if (value === undefined) return titleOf(control);
  if (control.type === "radio") return titleOf(controls.find((each) => each.value === value) ?? control);
  const choice = [...(control.options ?? [])].find((option) => option.value === value);
  return `${titleOf(control)} set to ${choice?.text ?? value}`;
}

export const inPageWords = (message) => message.replace(ABOUT_BLOCKS, "").replace(TERMS, reworded);
