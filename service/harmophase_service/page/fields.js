// A form's values, and refusals beside the fields that caused them.

import { element } from "./dom.js";
import { inPageWords } from "./glossary.js";

const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
const CONTROLS = "input, select";
let refusalsMade = 0;

/** The text of each enabled field that is filled in. The service, not the page, judges it. */
export function textsOf(form) {
  const texts = {};
  for (const [name, text] of new FormData(form)) {
    // A choice is sent as it is: a channel's name may well end in a space.
    const value = form.elements[name].type === "text" ? text.trim().replaceAll("−", "-") : text;
    if (value) texts[name] = value;
  }
  return texts;
}

const valueOf = (text) => (DECIMAL.test(text) && Number.isFinite(+text) ? +text : text);

/** Several values as a JSON list. A comma alone does not part them, since it may be meant as a decimal sign. */
export function listed(text) {
  const parts = text.split(/\s*;\s*|,?\s+/);
  return parts.length > 1 && !text.startsWith("[") ? JSON.stringify(parts.map(valueOf)) : text;
}

/** The same as `textsOf`, with numbers where the text is one. */
export function valuesOf(form) {
  return Object.fromEntries(Object.entries(textsOf(form)).map(([name, text]) => [name, valueOf(text)]));
}

/** Those of the named values that are given. */
export function pick(values, ...names) {
  return Object.fromEntries(names.filter((name) => name in values).map((name) => [name, values[name]]));
}

/** Show a refusal beside its field, or at the top of the form if no field in sight has that name. */
export function showRefusal(form, { message: detail, parameter }) {
  const message = inPageWords(detail);
  if ([...form.querySelectorAll(".refusal")].some((shown) => shown.textContent === message)) return;
  const note = element("p", { className: "refusal", id: `refusal-${++refusalsMade}` }, message);
  note.setAttribute("role", "alert");
  const field = [...form.querySelectorAll("[data-parameter]")].find(
    (each) => each.dataset.parameter.split(" ").includes(parameter) && !each.closest("form [hidden]"),
  );
  if (!field) return form.prepend(note);
  field.append(note);
  field.closest("details")?.setAttribute("open", "");
  const ids = [...field.querySelectorAll(".refusal")].map(({ id }) => id).join(" ");
  for (const control of field.querySelectorAll(CONTROLS)) {
    control.setAttribute("aria-invalid", "true");
    control.setAttribute("aria-describedby", ids);
  }
}

export function clearRefusals(form) {
  for (const note of form.querySelectorAll(".refusal")) note.remove();
  for (const control of form.querySelectorAll(CONTROLS)) {
    control.removeAttribute("aria-invalid");
    control.removeAttribute("aria-describedby");
  }
}
