// What the parts of the page share: making elements, and wording values.

// h makes an element. A child that is a string becomes text, with what is unprintable spelled out.
export function h(selector, props, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag || "div");
  element.classList.add(...classes.filter(Boolean));
  if (props?.constructor === Object) {
    for (const [name, value] of Object.entries(props)) {
      if (name === "style") Object.assign(element.style, value);
      else element[name] = value;
    }
  } else {
    children.unshift(props);
  }
  return fill(element, ...children);
}

export function fill(element, ...children) {
  const fragment = document.createDocumentFragment();
  for (const child of children.flat(2)) {
    if (child) fragment.append(typeof child === "string" ? printable(child) : child);
  }
  element.replaceChildren(fragment);
  return element;
}

// printable keeps text from hiding or reordering itself.
export const printable = (text) =>
  text.replace(/[^\P{Cc}\n\t]|\p{Bidi_Control}/gu, (c) => {
    const code = c.charCodeAt(0);
    return code < 32 ? String.fromCharCode(0x2400 + code) : "\\u" + code.toString(16).padStart(4, "0");
  });

export const words = (status) => status.replace("_", " ");
export const mark = (status) => h(`span.mark.${status}`, { role: "img", ariaLabel: words(status), title: words(status) });
export const note = (...text) => h("p.note", ...text);
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
export const facts = (...all) => h(".facts", all.flat().filter(Boolean).map((fact) => h("span", fact)));

export function duration(ms) {
  const s = Math.round(ms / 1000);
  if (ms < 1000) return `${Math.max(0, Math.round(ms))} ms`;
  if (s < 60) return `${(ms / 1000).toFixed(1)} s`;
  return s < 3600 ? `${Math.floor(s / 60)}m ${s % 60}s` : `${Math.floor(s / 3600)}h ${Math.floor(s / 60) % 60}m`;
}

export function ago(time) {
  const minutes = (Date.now() - Date.parse(time)) / 60e3;
  const [unit, length] = [["day", 1440], ["hour", 60], ["minute", 1]].find(([, length]) => minutes >= length) ?? [];
  return unit ? count(Math.floor(minutes / length), unit) + " ago" : "just now";
}

export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMG"[power - 1]}iB` : `${bytes} B`;
}

export const dollars = (usd) => "$" + usd.toFixed(usd < 0.1 ? 4 : 2);

export function cost(usage = {}) {
  const tokens = (usage.input_tokens ?? 0) + (usage.output_tokens ?? 0);
  return [usage.usd && dollars(usage.usd), tokens && count(tokens, "token")].filter(Boolean).join(", ");
}

// place returns what the address has chosen, and link an address that chooses.
export const place = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
export const link = (choices) => "#" + new URLSearchParams(Object.entries(choices).filter(([, value]) => value));
