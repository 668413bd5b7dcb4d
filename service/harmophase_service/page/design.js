// The Design view: advice for each chosen algorithm, side by side.

import { fetchBlob, fetchJson, isAboutValues, Refusal } from "./api.js";
import { CurlPanel } from "./curl.js";
import { comparison, describePlots } from "./design-findings.js";
import { designValues } from "./design-values.js";
import { byId, element, saveFile } from "./dom.js";
import { pick, showRefusal, valuesOf } from "./fields.js";
import { Plot, Results } from "./results.js";
import { Runner } from "./runner.js";
import { connect } from "./service.js";
import { counted } from "./wording.js";

const FIRST_CHOICE = ["ols4", "4+1"];
/** They work at any N and θ, as a measured bench has them. */
const CHOICE_FOR_A_BENCH = ["compensated", "robust"];
const WITH_ORDER = ["compensated", "robust"];
const DISTURBANCES = ["delta_psi", "delta_theta", "noise", "phase_rate", "phase_acceleration"];
const CURVE_POINTS = 300;
const SECTIONS = {
  budget: ["Error budget", "Each source and their total. The green band is the recommended range of the table."],
  error: [
    "Error curves",
    "The exact error and, on an ideal bench, the series. Here the green band follows the paper's rule, whatever your " +
      "largest error: each source stays within twice its own minimum.",
  ],
  tolerance: ["Tolerances", "How far ψm or θ alone may be off, without noise or motion."],
};

const view = byId("design-view");
const form = view.querySelector("form");
const choices = byId("algorithms");
const results = new Results(view);
const curl = new CurlPanel(view);
const runner = new Runner(view, results, work);
const plots = new Map();
/** The `bench` of the calibration that was carried over, if any. */
let bench;

function plotOf(algorithm, kind) {
  const name = `${kind}-${algorithm}`;
  if (!plots.has(name)) plots.set(name, new Plot(name));
  return plots.get(name);
}

function offer(algorithms) {
  const first = byId("carried-bench").hidden ? FIRST_CHOICE : CHOICE_FOR_A_BENCH;
  for (const { name, summary, requires } of algorithms) {
    const box = element("input", { type: "checkbox", value: name, checked: first.includes(name) });
    choices.append(element("label", { title: `${summary} Needs ${requires}.` }, box, name));
  }
}

async function work(watcher) {
  curl.show([]);
  const algorithms = await connect(watcher);
  if (!choices.children.length) offer(algorithms);
  const chosen = [...choices.querySelectorAll(":checked")].map(({ value }) => value);
  if (!chosen.length) throw new Refusal("Choose at least one algorithm.", "algorithm");

  const values = valuesOf(form);
  const studies = [];
  const refusals = [];
  for (const algorithm of chosen) {
    watcher.step(`Analysing ${algorithm}`);
    try {
      studies.push(await study(algorithm, values, watcher));
    } catch (error) {
      if (!isAboutValues(error)) throw error;
      showRefusal(form, error);
      refusals.push({ algorithm, error });
    }
  }
  if (!studies.length) throw refusals[0].error;
  curl.show(studies.flatMap(({ asked }) => asked));
  layOut(studies);
  results.show(...comparison(studies, values));
  await drawPlots(studies, watcher);
  const left = refusals.map(({ algorithm }) => algorithm).join(", ");
  return `${counted(studies.length, "algorithm")} analysed.${left && ` Refused: ${left}. The form says why.`}`;
}

/** One algorithm's advice, its errors by source and tolerances at the working ψm, and the requests for its plots. */
async function study(algorithm, values, watcher) {
  const order = WITH_ORDER.includes(algorithm) ? ["order"] : [];
  const setting = { algorithm, ...pick(values, "samples_per_period", "theta", ...order) };
  const onBench = { ...setting, ...(bench && { bench, correct_bench: "correct_bench" in values }) };
  const [disturbances, limit] = [pick(values, ...DISTURBANCES), pick(values, "max_error")];
  const search = pick(values, "psi_m_max");
  const budget = { route: "v1/recommend", json: { ...onBench, ...disturbances, ...limit, ...search } };
  // On a bench this is the longest call, so its plot comes with it.
  const advice = await fetchJson({ ...budget, query: { figures: "budget" } }, watcher);

  const psiM = values.psi_m ?? advice.best_psi_m;
  const grid = advice.budget.psi_m;
  const psi_m = psiM ?? { start: grid[0], stop: grid.at(-1), count: CURVE_POINTS };
  const at = (route, json) => ({ route: `v1/${route}`, json: { ...json, psi_m } });
  const tolerance = "max_error" in limit && at("tolerance", { ...onBench, ...limit });
  // The theory's series knows only the ideal bench.
  const error = at(bench ? "error/simulated" : "error/analytic", { ...onBench, ...disturbances });
  const found = { algorithm, advice, psiM, alone: {}, requests: { budget, error, tolerance }, asked: [budget] };
  if (psiM === null) return found;
  const sources = {
    amplitude: at("error/simulated", { ...setting, ...pick(values, "delta_psi") }),
    startPhase: at("error/simulated", { ...setting, ...pick(values, "delta_theta") }),
    motion: at("error/simulated", { ...setting, ...pick(values, "phase_rate", "phase_acceleration") }),
    noise: at("error/analytic", { ...setting, ...pick(values, "noise") }),
    ...(bench && { bench: at("error/simulated", onBench) }),
  };
  for (const [source, request] of Object.entries(sources)) found.alone[source] = await fetchJson(request, watcher);
  if (tolerance) found.tolerance = await fetchJson(tolerance, watcher);
  found.asked.push(...[error, tolerance].filter(Boolean));
  const weights = at("weights", { ...setting, ...(onBench.correct_bench && { bench }) });
  if (algorithm !== "ml") found.saveWeights = () => saveWeights(weights, `weights-${algorithm}.csv`);
  return found;
}

async function saveWeights(request, name) {
  // This leaves the plots that are being drawn to go on.
  try {
    saveFile(await fetchBlob({ ...request, query: { format: "csv" } }), name);
  } catch (error) {
    showRefusal(form, error);
  }
}

const kindsOf = (studies) => Object.keys(SECTIONS).filter((kind) => studies[0].requests[kind]);

function layOut(studies) {
  const sections = kindsOf(studies).map((kind) => {
    const [title, hint] = SECTIONS[kind];
    const figures = studies.map(({ algorithm }) => plotOf(algorithm, kind).figure);
    const row = element("div", { className: "plots" }, ...figures);
    return element("section", {}, element("h2", {}, title), element("p", { className: "hint" }, hint), row);
  });
  view.querySelector(".comparisons").replaceChildren(...sections);
}

async function drawPlots(studies, watcher) {
  for (const each of studies) {
    plotOf(each.algorithm, "budget").show(each.advice.figures.budget, describePlots(each).budget);
  }
  const wanted = kindsOf(studies).flatMap((kind) => (kind === "budget" ? [] : studies.map((each) => [kind, each])));
  for (const [done, [kind, each]] of wanted.entries()) {
    watcher.step(`Drawing plot ${done + 1} of ${wanted.length}`, (done + 1) / (wanted.length + 1));
    await plotOf(each.algorithm, kind).draw(each.requests[kind], kind, describePlots(each)[kind], watcher);
  }
}

/** Open this view on the bench, the sampling, the noise and the motion that a calibration has measured. */
export function designFor(calibration, fileName) {
  const { values, account } = designValues(calibration);
  for (const [name, value] of Object.entries(values)) form.elements[name].value = value;
  for (const box of choices.querySelectorAll("input")) box.checked = CHOICE_FOR_A_BENCH.includes(box.value);
  carry(calibration.bench, `From ${fileName}. ${account}`);
  location.hash = "design";
  scrollTo(0, 0);
}

function carry(measured, origin = "") {
  bench = measured;
  byId("carried-bench").hidden = !origin;
  byId("carried-bench").querySelector(".hint").textContent = origin;
  runner.soon();
}

byId("carried-bench").querySelector("button").addEventListener("click", () => carry());
form.addEventListener("input", () => runner.soon());

export const design = { view, runner };
