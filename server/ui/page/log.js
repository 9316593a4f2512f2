// A window on an attempt's output, which follows the end until the reader pages away.

import { about, lines } from "./api.js";
import { fill, h, note, printable, size } from "./dom.js";

const windowBytes = 64 << 10; // as the server has it

export function log(run, step, attempt, signal) {
  const text = h("pre.scrolls", { tabIndex: 0 });
  const pager = h(".pager", { hidden: true });
  let reading, total = 0;

  // read shows the window that ends at an offset or, for none, the last one.
  async function read(before) {
    reading?.abort();
    reading = new AbortController();
    let start = 0, end = -1, pieces = [], stale = false;
    const atEnd = () => text.scrollHeight - text.scrollTop - text.clientHeight < 40;
    const go = (label, to, useful) => h(`button.${label.toLowerCase()}`, { disabled: !useful, onmousedown: () => read(to), onclick: (event) => event.detail || read(to) }, label);
    const draw = () => {
      stale = false;
      fill(pager, h("span", before ? `${size(end - start)} of ${size(total)}, from byte ${start.toLocaleString("en")}` : `The last ${size(end - start)} of ${size(total)}`),
        go("Start", windowBytes, start), go("Earlier", Math.max(start, windowBytes), start), go("Later", end + windowBytes < total ? end + windowBytes : 0, before), go("End", 0, before));
      pager.hidden = !start && !before;
      fill(text, paint(pieces, start > 0)).scrollTop = before && before <= windowBytes ? 0 : text.scrollHeight;
    };
    text.onscroll = () => stale && atEnd() && draw();
    text.ariaBusy = "true";
    try {
      for await (const next of lines(about(run.id, "log", { step: step.id, attempt, before }), AbortSignal.any([signal, reading.signal]))) {
        stale = end >= 0 && !atEnd(); // what the reader has scrolled up to holds still
        if (next.start !== end) [start, end, pieces] = [next.start, next.start, []];
        for (const piece of next.pieces ?? []) {
          pieces.push({ stream: piece.stream, bytes: Uint8Array.from(atob(piece.data), (c) => c.charCodeAt(0)) });
          end += pieces.at(-1).bytes.length;
        }
        while (end - start > 2 * windowBytes) start += pieces.shift().bytes.length;
        total = Math.max(total, end);
        if (!stale) draw();
        if (next.error) throw new Error(next.error);
      }
      if (!text.firstChild) fill(text, note("This step wrote nothing."));
    } catch (error) {
      if (error.name === "AbortError") return;
      text.append(note(error.message));
    }
    text.ariaBusy = "false";
  }
  read();
  return h(".log", pager, text);
}

// fromFirstCharacter leaves out the last bytes of a character that began before the window.
function fromFirstCharacter(bytes) {
  let skip = 0;
  while (skip < 3 && (bytes[skip] & 0xc0) === 0x80) skip++;
  return bytes.subarray(skip);
}

// paint keeps what a terminal's colours and carriage returns mean, drops its other commands, and spells out the rest.
function paint(pieces, startIsCut) {
  const streams = {}, runs = [];
  for (const { stream, bytes } of pieces) {
    const whole = startIsCut && !streams[stream] ? fromFirstCharacter(bytes) : bytes;
    const state = (streams[stream] ??= { decoder: new TextDecoder() });
    const text = state.decoder.decode(whole, { stream: true });
    if (runs.at(-1)?.stream === stream) runs.at(-1).text += text;
    else runs.push({ stream, text });
  }
  return runs.map(({ stream, text }) => {
    const state = streams[stream];
    const lastDrawn = (line) => line.split("\r").findLast(Boolean) ?? "";
    const parts = text.split("\n").map(lastDrawn).join("\n").replace(/\x1b\[[\d;?]*[A-Za-ln-z]|\x1b\(B/g, "").split(/\x1b\[([\d;]*)m/);
    return h(`span.${stream}`, parts.map((part, i) => {
      if (i % 2) return void setColours(state, part.split(";").map(Number));
      return part && (state.colour || state.bold) ? h(`span.${state.colour ?? ""}.${state.bold ? "bold" : ""}`, part) : printable(part);
    }));
  });
}

// setColours takes only the text's own, each as the nearest of those that are legible on the page.
function setColours(state, codes) {
  while (codes.length) {
    const code = codes.shift();
    if (code === 38 || code === 48) {
      const [n, ...rest] = codes.splice(0, codes[0] === 2 ? 4 : 2).slice(1);
      const rgb = rest.length ? [n, ...rest] : n < 16 ? [n & 1, n & 2, n & 4].map(Math.sign) : n < 232 ? [36, 6, 1].map((place) => Math.floor((n - 16) / place) % 6) : [1, 1, 1];
      if (code === 38) state.colour = "ansi" + rgb.reduce((bits, part, i) => bits | ((part > 0.6 * Math.max(...rgb)) << i), 0);
    }
    if (code === 0 || code === 22 || code === 1) state.bold = code === 1;
    if (code === 0 || code === 39) state.colour = null;
    if (code % 60 >= 30 && code % 60 <= 37) state.colour = "ansi" + (code % 10);
  }
}
