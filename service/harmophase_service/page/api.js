// Calls to the public API. A request is { route, query, json } or { route, query, file, calibration }.

import { readNpz } from "./npz.js";

const MOST_ATTEMPTS = 30;
export const UNREACHABLE = "The service cannot be reached. Check that it is running, then try again.";

/** Why there is no result. `status` is 0 where the service gave no answer. */
export class Refusal extends Error {
  constructor(detail, parameter = null, status = 0) {
    super(detail);
    Object.assign(this, { parameter, status });
  }
}

/** Whether the service turned down these values, so that another request may still succeed. */
export const isAboutValues = (error) => error instanceof Refusal && error.status === 422;

/** The key lives here alone, and is gone when the page closes. */
export const access = { required: false, key: "" };

export function address({ route, query = {} }) {
  const url = new URL(route, document.baseURI);
  url.username = url.password = "";
  url.search = new URLSearchParams(query);
  return url.href;
}

export async function fetchJson(request, watcher) {
  const reply = await parsed(await fetchBlob(request, watcher));
  watcher?.signal.throwIfAborted();
  if (!reply) throw new Refusal("The reply is not JSON. Check any proxy in front of the service.");
  return reply;
}

/** A reply with long arrays, which come as typed arrays. */
export async function fetchArrays(request, watcher) {
  const blob = await fetchBlob({ ...request, query: { ...request.query, format: "npz" } }, watcher);
  const bytes = await blob.arrayBuffer();
  watcher.signal.throwIfAborted();
  try {
    return readNpz(bytes);
  } catch {
    throw new Refusal("The reply is damaged. Check any proxy in front of the service.");
  }
}

/** The reply's body. `watcher` has the abort `signal`, and `report(news, share done)` for the transfer. */
export async function fetchBlob(request, { signal, report = () => {} } = {}) {
  if (access.required && !access.key && request.route.startsWith("v1/")) {
    throw new Refusal("This service needs its API key.", "api_key");
  }
  for (let attempt = 1; ; attempt++) {
    const reply = await exchange(request, signal, report);
    const refusal = reply.status === 200 ? null : await refusalOf(reply, request);
    signal?.throwIfAborted();
    if (!refusal) return reply.response;
    if (reply.status !== 503 || attempt === MOST_ATTEMPTS) throw refusal;
    const seconds = retrySeconds(reply.getResponseHeader("Retry-After"));
    report(`The service is busy. Trying again in ${seconds} s.`);
    await new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
  }
}

function retrySeconds(header) {
  const seconds = Number(header) || (Date.parse(header) - Date.now()) / 1000;
  return seconds > 1 ? Math.ceil(seconds) : 1;
}

// XMLHttpRequest, because fetch does not tell how far an upload is.
function exchange(request, signal, report) {
  signal?.throwIfAborted();
  const call = new XMLHttpRequest();
  const body = bodyOf(request);
  call.open(body ? "POST" : "GET", address(request));
  call.responseType = "blob";
  if (request.json) call.setRequestHeader("Content-Type", "application/json");
  if (access.key) {
    // A header holds bytes, and the service compares the key's UTF-8.
    const bytes = String.fromCharCode(...new TextEncoder().encode(access.key));
    call.setRequestHeader("Authorization", `Bearer ${bytes}`);
  }
  call.upload.onprogress = ({ loaded, total }) =>
    loaded < total ? report(`${Math.floor((100 * loaded) / total)} % sent.`, loaded / total) : report();
  call.onprogress = ({ loaded }) => report(loaded > 1e6 ? `${Math.floor(loaded / 1e6)} MB received.` : "");
  return new Promise((resolve) => {
    const abort = () => call.abort();
    signal?.addEventListener("abort", abort);
    call.onloadend = () => {
      signal?.removeEventListener("abort", abort);
      resolve(call);
    };
    call.send(body);
  });
}

function bodyOf({ json, file, calibration }) {
  if (!file) return json && JSON.stringify(json);
  const form = new FormData();
  if (calibration) form.append("calibration", calibration, "calibration");
  form.append("file", file, "recording");
  return form;
}

async function refusalOf({ status, response }, request) {
  if (status === 0) {
    // A browser reports a file that it can no longer read as a fault of the network.
    for (const name of ["file", "calibration"]) {
      if (request[name] && !(await isReadable(request[name]))) {
        return new Refusal("The file has changed or cannot be read. Choose it again.", name);
      }
    }
    return new Refusal(UNREACHABLE);
  }
  const problem = await parsed(response);
  if (typeof problem?.detail === "string") return new Refusal(problem.detail, problem.parameter, status);
  const gateway = status >= 502 && status <= 504;
  return new Refusal(gateway ? UNREACHABLE : `The service answered with HTTP status ${status}.`, null, status);
}

const isReadable = (file) => file.slice(0, 1).arrayBuffer().then(() => true, () => false);

async function parsed(blob) {
  try {
    return JSON.parse(await blob.text());
  } catch {
    return null;
  }
}
