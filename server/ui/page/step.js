// One step: its facts, and tabs for its log, changes, output and connections.

import { about, get, load } from "./api.js";
import { changes } from "./changes.js";
import { cost, count, duration, facts, fill, h, link, mark, note, size, words } from "./dom.js";
import { log } from "./log.js";
import { span } from "./timeline.js";

// Each takes the run, the step, an attempt's number and a signal, and returns an element.
const tabs = { log, changes, output, network };

export class StepView {
  #head = h("header");
  #pane = h(".pane", { role: "tabpanel" });
  element = h("section.step", this.#head, this.#pane);
  #showing; #drawn; #closing; #attempt;

  close() {
    this.#closing?.abort();
  }

  update(run, step, wanted) {
    if (!step) return;
    const attempts = step.attempts ?? [];
    const names = ["run", "agent", "service"].includes(step.kind) ? Object.keys(tabs) : ["changes", "output"];
    const tab = names.includes(wanted) ? wanted : names[0];
    const number = this.#attempt?.step === step.id ? this.#attempt.number : attempts.at(-1)?.number;
    const attempt = attempts.findLast((attempt) => attempt.number === number);

    const drawn = JSON.stringify([step, tab, number]);
    if (drawn === this.#drawn) return;
    this.#drawn = drawn;
    const numbers = [...new Set(attempts.map((attempt) => attempt.number))];
    const choose = (event) => {
      this.#attempt = { step: step.id, number: Number(event.target.value) };
      this.update(run, step, wanted);
    };
    fill(this.#head,
      h(".title", mark(attempt?.status ?? step.status), h("h2", step.id), numbers.length > 1 &&
        h("select", { ariaLabel: "Attempt", onchange: choose }, numbers.map((n) => h("option", { value: n, selected: n === number }, "attempt " + n)))),
      facts(words(attempt?.status ?? step.status), attempt?.ended && duration(span(attempt)[1] - span(attempt)[0]), attempt?.exit_code && "exit status " + attempt.exit_code,
        step.sandbox && "in " + [step.sandbox, step.service].filter(Boolean).join(":"), cost(step.usage), step.picked && "picked " + step.picked, step.title),
      attempt?.error && h(`.banner.${attempt.status}`, attempt.error),
      h(".tabs", { role: "tablist" }, names.map((name) =>
        h(`a.${name}-tab`, { role: "tab", ariaSelected: name === tab, href: link({ run: run.id, step: step.id, tab: name }) }, name))));

    // A log follows its attempt by itself. The others are read again when the step's status changes.
    const showing = JSON.stringify([step.id, tab, number, attempts.length, tab !== "log" && step.status]);
    if (showing === this.#showing) return;
    this.#showing = showing;
    this.close();
    this.#closing = new AbortController();
    fill(this.#pane, attempt ? tabs[tab](run, step, number, this.#closing.signal) : note(step.status === "pending" ? "This step has not started." : "This step did not run."));
  }
}

// head cuts text short, but not between the two halves of a character such as an emoji.
const head = (text, length) => text.slice(0, length).replace(/[\ud800-\udbff]$/, "");

function output(run, step, _, signal) {
  const element = h(".scrolls.output");
  load(element, async () => {
    const detail = await get(about(run.id, "step", { step: step.id }), signal);
    const most = 200e3;
    return [
      h("h3", "Output"), detail.output ? h("pre", head(detail.output, most)) : note("None. A command gives one by writing JSON to $BELAY_OUTPUT."),
      detail.output?.length > most && note("For the rest: ", h("code", `belay show ${run.id} --json`)),
      step.usage && [h("h3", "Cost"), h("table", [["Input", "input_tokens"], ["of which cached", "cached_tokens"], ["Output", "output_tokens"]].map(([label, key]) =>
        h("tr", h("td", label), h("td", count(step.usage[key] ?? 0, "token")))), h("tr", h("th", "In all"), h("th", cost(step.usage))))],
      detail.captures && [h("h3", "Captured files"), h("table", detail.captures.map((file) => h("tr", h("td", h("code", file.path)), h("td", size(file.size)))))],
      detail.source && [h("h3", step.kind === "agent" ? "Prompt" : "Script"), h("pre", detail.source)],
    ];
  });
  return element;
}

function network(run, step, attempt, signal) {
  const element = h(".scrolls.network");
  const draw = () => load(element, async () => {
    const { destinations, more } = await get(about(run.id, "network", { step: step.id, attempt }), signal);
    if (step.status === "running") setTimeout(() => signal.aborted || draw(), 2000);
    if (!destinations) return note("No connections. They are logged in a sandbox that has an allowlist or bound secrets.");
    return [h("table", h("tr", ["Destination", "Verdict", "Times"].map((name) => h("th", name))), destinations.map((d) =>
      h("tr", h("td", h("code", `${d.host}:${d.port}`), d.reason && h("small", d.reason)),
        h("td", h(`span.pill.${d.allowed ? "succeeded" : "failed"}`, d.allowed ? "allowed" : "refused")), h("td", String(d.count))))),
    more > 0 && note(`For ${count(more, "more connection")}: `, h("code", `belay logs ${run.id} ${step.id} --network`))];
  });
  draw();
  return element;
}
