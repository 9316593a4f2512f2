// A run's steps as a tree, with a bar for each attempt. Only the rows in view exist.

import { dollars, duration, fill, h, link, mark } from "./dom.js";

const rowHeight = 28;
export const holders = { gate: "gate", attempt: "", fan_out: "fan-out", branch: "" };
const parentOf = (id) => id.slice(0, Math.max(0, id.lastIndexOf("/")));

// span returns when an attempt began and ended. Of one that was cut off by a crash, only the first is known.
export function span(attempt) {
  const start = Date.parse(attempt.started);
  return [start, attempt.ended ? Date.parse(attempt.ended) : ["running", "waiting"].includes(attempt.status) ? Date.now() : start];
}

// scaleOf maps times to 0..1. A pause in which no step ran, such as a night, takes little room.
function scaleOf(spans) {
  const busy = [];
  for (const [start, end] of spans.sort((a, b) => a[0] - b[0])) {
    if (busy.length && start <= busy.at(-1).end) busy.at(-1).end = Math.max(busy.at(-1).end, end);
    else busy.push({ start, end });
  }
  const pause = Math.max(100, busy.reduce((sum, b) => sum + b.end - b.start, 0) / 25);
  let total = 0;
  for (const [i, b] of busy.entries()) {
    b.at = total;
    b.length = b.end - b.start + Math.min(pause, (busy[i + 1]?.start ?? b.end) - b.end);
    total += b.length;
  }
  return (time) => {
    let [low, high] = [0, busy.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if (busy[middle].start <= time) low = middle;
      else high = middle - 1;
    }
    return total ? (busy[low].at + Math.min(busy[low].length, Math.max(0, time - busy[low].start))) / total : 0;
  };
}

export class Timeline {
  #body = h(".rows");
  element = h("section.timeline", { role: "tree", ariaLabel: "Steps", tabIndex: 0 }, this.#body);
  #folded = new Set();
  #resizes = new ResizeObserver(() => this.#draw());
  #clock = setInterval(() => this.#run?.status === "running" && this.#layOut(), 1000);
  #run; #forks; #chosen; #choose; #scale;
  #rows = [];

  constructor(choose) {
    this.#choose = choose;
    this.#resizes.observe(this.element);
    this.element.onscroll = () => this.#draw();
    this.element.onkeydown = (event) => {
      const at = this.#rows.findIndex((row) => row.step.id === this.#chosen);
      const to = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: this.#rows.length - 1 }[event.key];
      if (this.#rows[to]) choose(this.#rows[to].step.id);
      else if (event.key === "ArrowLeft" || event.key === "ArrowRight") this.#fold(this.#chosen, event.key === "ArrowLeft");
      else return;
      event.preventDefault();
    };
  }

  close() {
    clearInterval(this.#clock);
    this.#resizes.disconnect();
  }

  update(run, forks, chosen) {
    const moved = chosen !== this.#chosen;
    [this.#run, this.#forks, this.#chosen] = [run, Map.groupBy(forks, (fork) => fork.origin.step), chosen];
    this.#layOut();
    const top = this.#rows.findIndex((row) => row.step.id === chosen) * rowHeight;
    if (moved && top >= 0) {
      this.element.scrollTop = Math.min(top, Math.max(this.element.scrollTop, top + 2 * rowHeight - this.element.clientHeight));
    }
  }

  #fold(id, folded) {
    this.#folded[folded ? "add" : "delete"](id);
    this.#layOut();
  }

  #layOut() {
    const rows = new Map();
    for (const step of this.#run.steps) {
      const parent = rows.get(parentOf(step.id));
      const hidden = parent && (parent.hidden || this.#folded.has(parent.step.id));
      const bars = (step.attempts ?? []).slice(step.kind in holders ? -1 : 0).map((attempt) => [...span(attempt), attempt.status]);
      rows.set(step.id, { step, parent, hidden, bars, depth: parent ? parent.depth + 1 : 0, usd: step.usage?.usd ?? 0 });
    }
    const all = [...rows.values()];
    this.#scale = scaleOf(all.flatMap((row) => row.bars.map(([start, end]) => [start, row.step.kind === "approve" || row.step.kind in holders ? start : end])));
    for (const { parent, bars, usd } of all.toReversed()) {
      if (!parent) continue;
      parent.usd += usd;
      parent.holds = true;
      if (parent.bars[0] && bars.length) parent.bars[0][1] = Math.max(parent.bars[0][1], bars.at(-1)[1]); // it may have no end of its own
    }
    this.#rows = all.filter((row) => !row.hidden);
    this.#body.style.height = this.#rows.length * rowHeight + "px";
    this.#draw();
  }

  #draw() {
    const first = Math.max(0, Math.floor(this.element.scrollTop / rowHeight) - 5);
    const shown = this.#rows.slice(first, first + Math.ceil(this.element.clientHeight / rowHeight) + 10);
    fill(this.#body, shown.map((row, i) => this.#row(row, first + i)));
  }

  #row({ step, parent, depth, bars, holds, usd }, index) {
    const own = step.id.slice(step.id.lastIndexOf("/") + 1);
    const open = !this.#folded.has(step.id);
    const inherited = this.#run.origin && bars.length && bars.at(-1)[1] < Date.parse(this.#run.started);
    const percent = (fraction) => 100 * fraction + "%";
    const row = h(`.row.${step.status}.${holds ? "holder" : ""}.${inherited ? "inherited" : ""}`, {
      role: "treeitem", ariaLevel: depth + 1, ariaSelected: step.id === this.#chosen, ariaExpanded: holds ? open : null,
      title: step.id + (inherited ? `, kept from ${this.#run.origin.run}` : ""), style: { top: index * rowHeight + "px" },
      // Not onclick: a row may be drawn again between the press and the release.
      onmousedown: (event) => {
        event.preventDefault();
        this.element.focus();
        if (event.target.matches("a")) location.hash = event.target.hash;
        else if (holds && event.target.matches(".twist")) this.#fold(step.id, open);
        else this.#choose(step.id);
      },
    },
      h(".label", { style: { paddingLeft: depth * 14 + "px" } }, h("span.twist"), mark(step.status),
        h("span.name", step.kind === "attempt" ? "attempt " + own : step.kind === "branch" && /^\d/.test(own) ? `${own}: ${step.title ?? ""}` : own),
        step.output?.score !== undefined && h("span.tag", { title: "score" }, String(+step.output.score.toPrecision(6))),
        (holders[step.kind] || ["agent", "service", "approve", "deploy"].includes(step.kind)) && h("span.tag", holders[step.kind] || step.kind),
        parent?.step.picked === step.id && h("span.tag.picked", "picked"),
        usd > 0 && h("span.tag", dollars(usd)),
        this.#forks.get(step.id)?.slice(0, 3).map((fork) => h("a.tag.fork", { href: link({ run: fork.id }), title: `${fork.id} was forked from here` }, "↳ " + fork.id))),
      h(".track", bars.map(([start, end, status]) =>
        h(`.bar.${status}`, { style: { left: percent(this.#scale(start)), width: percent(this.#scale(end) - this.#scale(start)) } }))),
      h("span.took", bars.length > 0 && step.status !== "waiting" && bars.at(-1)[1] > bars.at(-1)[0] && duration(bars.at(-1)[1] - bars.at(-1)[0])));
    row.dataset.step = step.id;
    return row;
  }
}
