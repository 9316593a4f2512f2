// Requests to belay ui.

import { fill, place } from "./dom.js";

// takeToken moves the token out of the address, so that links and the history do not have it.
export function takeToken() {
  if (!place().token) return;
  localStorage.token = place().token;
  history.replaceState(null, "", "/");
}

export const about = (run, what, query = {}) =>
  `/api/runs/${encodeURIComponent(run)}${what && "/" + what}?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`;

async function request(url, options, headers) {
  const response = await fetch(url, { ...options, headers: { Authorization: "Bearer " + localStorage.token, ...headers } }).catch((error) => {
    throw error.name === "AbortError" ? error : new Error("belay ui does not answer. If it has ended, start it again and open the address that it prints.");
  });
  if (response.status >= 400) throw Object.assign(new Error((await response.json()).error), { status: response.status });
  return response;
}

export const get = async (url, signal) => (await request(url, { signal })).json();
export const post = (url, body = {}) => request(url, { method: "POST", body: JSON.stringify(body) }).finally(refresh);

// lines yields a reply's lines of JSON as they come.
export async function* lines(url, signal) {
  const reader = (await request(url, { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", read; !(read = await reader.read()).done; ) {
    const whole = (rest + read.value).split("\n");
    rest = whole.pop();
    yield* whole.map((line) => JSON.parse(line));
  }
}

const sleepers = new Set();
const refresh = () => sleepers.forEach((wake) => wake());
document.addEventListener("visibilitychange", refresh);

// watch calls show with a value whenever that changes, or fail with why there is none.
// It asks less often when asking is slow, or nobody is looking.
export async function watch(url, interval, signal, show, fail) {
  for (let etag = ""; !signal?.aborted; ) {
    const began = performance.now();
    try {
      const response = await request(url, { signal }, { "If-None-Match": etag });
      if (response.status !== 304) show(await response.json());
      etag = response.headers.get("ETag");
    } catch (error) {
      if (!signal?.aborted) fail(error);
      etag = "";
    }
    await new Promise((resolve) => {
      const wake = () => (sleepers.delete(wake), resolve());
      sleepers.add(wake);
      setTimeout(wake, Math.max(document.hidden ? 10e3 : interval, 4 * (performance.now() - began)));
    });
  }
}

// load fills an element with what make returns, or with why that failed.
export async function load(element, make) {
  element.ariaBusy = "true";
  try {
    fill(element, await make());
  } catch (error) {
    if (error.name !== "AbortError") fill(element, error.message).classList.add("note");
  }
  element.ariaBusy = "false";
}
