// The Design view's values for a measured calibration.

import { number, quantity } from "./wording.js";

/** From this N on, its fraction hardly changes an error, but would treble the work of the analysis. */
const WHOLE_PERIOD = 40;
/** More samples only lower the noise, for the ψm that are searched. */
const AMPLE_PERIOD = 100;
/** The search reaches a little past the ψm in use, between its default end and what one call can do on a bench. */
const [HEADROOM, USUAL_SEARCH, WIDEST_SEARCH] = [1.2, 4.5, 8];

const rounded = (value, digits) => Number(value.toPrecision(digits));

/** The form's `values`, and an `account` of where they come from. */
export function designValues({ samples_per_period: measured, theta, residual, phase_speed: speed, psi_m: psiM }) {
  const period = measured < WHOLE_PERIOD ? rounded(measured, 6) : Math.min(Math.round(measured), AMPLE_PERIOD);
  const search = Math.ceil(HEADROOM * psiM);
  const values = {
    samples_per_period: period,
    theta: rounded(theta, 4),
    noise: rounded((residual ?? 0) * Math.sqrt(period / measured), 2),
    ...(Number.isFinite(speed) && { phase_rate: rounded(speed / period, 2) }),
    psi_m_max: search > USUAL_SEARCH && search <= WIDEST_SEARCH ? search : "",
    // A goal that was typed for another bench may be out of this one's reach.
    max_error: "",
    psi_m: "",
  };
  const scaled = measured > AMPLE_PERIOD + 0.5 ? `, and are scaled from N = ${number(measured, 5)} to save time` : "";
  const beyond = search > WIDEST_SEARCH ? ", which lies beyond this search and may be better than what it finds" : "";
  const account = `ψm was ${quantity(psiM, "rad")}${beyond}. N, the noise and the rate were measured too${scaled}.`;
  return { values, account };
}
