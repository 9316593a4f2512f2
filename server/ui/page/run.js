// One run: its facts, what can be done with it, its timeline and the chosen step.

import { about, post, watch } from "./api.js";
import { ago, cost, count, dollars, facts, fill, h, link, mark, note, words } from "./dom.js";
import { StepView } from "./step.js";
import { holders, Timeline } from "./timeline.js";

const maxQuestions = 20;

export class RunView {
  #closing = new AbortController();
  #head = h("header");
  #refusal = h(".banner.failed", { hidden: true, role: "alert" });
  #verdict = h("");
  #questions = h(".questions");
  #timeline = new Timeline((step) => (location.hash = link({ run: this.id, step, tab: this.#state.place.tab })));
  #step = new StepView();
  #pressed = -Infinity;
  #state = { place: {}, forks: [] };

  constructor(id) {
    this.id = id;
    const panes = h(".panes", { hidden: true }, this.#timeline.element, this.#step.element);
    this.element = h("article", this.#head, this.#refusal, this.#verdict, this.#questions, panes);
    watch(about(id, ""), 500, this.#closing.signal, (run) => {
      panes.hidden = false;
      this.update({ run });
    }, (error) => {
      if (!error.status || error.status === 401) return; // the list of runs says so
      this.#state.run = null;
      panes.hidden = true;
      [this.#verdict, this.#questions].forEach((part) => fill(part));
      fill(this.#head, h("h1", id), note(error.message));
    });
  }

  close() {
    this.#closing.abort();
    this.#timeline.close();
    this.#step.close();
  }

  update(news) {
    const { run, place, forks } = Object.assign(this.#state, news);
    if (!run) return;
    document.title = `${run.id} · ${words(run.status)} · belay`;
    const step = run.steps.find((step) => step.id === place.step) ?? mostTelling(run);
    this.#drawHead(run);
    this.#drawQuestions(run);
    this.#timeline.update(run, forks, step?.id);
    this.#step.update(run, step, place.tab);
  }

  #button(selector, label, action, body = () => ({})) {
    const button = h("button" + selector, label);
    // A button may come to be where another has just been pressed. No click that was meant for that one counts.
    button.disabled = true;
    setTimeout(() => (button.disabled = false), performance.now() - this.#pressed < 2000 ? 1000 : 0);
    button.onclick = async (event) => {
      if (event.detail > 1) return;
      [this.#refusal.hidden, button.disabled, this.#pressed] = [true, true, performance.now()];
      await post(about(this.id, action), body()).catch((error) => (fill(this.#refusal, error.message).hidden = false));
      [button.disabled, this.#pressed] = [false, performance.now()];
    };
    return button;
  }

  #drawHead(run) {
    const budget = [run.budget?.usd && dollars(run.budget.usd), run.budget?.tokens && count(run.budget.tokens, "token")].filter(Boolean).join(", ");
    const answered = run.steps.filter((step) => step.answer);
    const state = `${run.status} ${answered.length > 0}`;
    if (this.#head.dataset.state !== state || !this.#head.querySelector(".facts")) {
      // Only then, so that no button is replaced while it is being pressed.
      const active = run.status === "running" || run.status === "waiting";
      const resumable = run.status === "waiting" ? answered.length > 0 : !active && run.status !== "succeeded";
      this.#head.dataset.state = state;
      fill(this.#head, h(".title", h("h1", run.id), h(`span.pill.${run.status}`, mark(run.status), words(run.status)), h(".actions",
        !run.session && resumable && this.#button(".resume.primary", "Resume", "resume"),
        !run.session && active && this.#button(".cancel", "Cancel", "cancel"))), facts());
    }
    this.#head.querySelector(".facts").replaceWith(facts(
      h("span", { title: run.file }, run.name),
      run.backend && (run.fleet ? `${run.backend}, on the workers of ${run.fleet.address}` : `${run.backend} backend`),
      h("span", { title: new Date(run.started).toLocaleString() }, "started " + ago(run.started)),
      run.origin && h("span", "forked from ", h("a", { href: link(run.origin) }, `${run.origin.run} at ${run.origin.step}`)),
      cost(run.usage), budget && "budget " + budget,
      Object.entries(run.inputs ?? {}).map(([name, value]) => h("code", { title: JSON.stringify(value) }, `${name}=${JSON.stringify(value)}`)),
    ));
    const advice = {
      waiting: answered.map((step) => `${step.id} is ${step.answer.approved ? "approved" : "rejected"}. Resume goes on from there.`).join("\n"),
      crashed: "Its process died. All that was committed is safe, and Resume goes on from there.",
      over_budget: `To go on, give it a larger budget: belay resume ${run.id} --budget-usd DOLLARS, or --budget-tokens TOKENS`,
    }[run.status];
    fill(this.#verdict, (run.error || advice) && h(`.banner.${run.status}`, [run.error, advice].filter(Boolean).join("\n")));
  }

  // A form stays for as long as its question does, with whatever has been typed in it.
  #drawQuestions(run) {
    const waiting = run.status === "running" ? [] : run.steps.filter(asks).slice(0, maxQuestions);
    const forms = new Map([...this.#questions.children].map((form) => [form.dataset.step, form]));
    for (const step of waiting) {
      if (forms.delete(step.id)) continue;
      const comment = h("input", { placeholder: "Comment", ariaLabel: "Comment" });
      const answer = (approved) => () => ({ step: step.id, approved, comment: comment.value });
      const form = h(".banner.waiting.question", h("p", h("a", { href: link({ run: run.id, step: step.id }) }, step.id), " ", step.title), comment,
        this.#button(".approve.primary", "Approve", "approve", answer(true)), this.#button(".reject", "Reject", "approve", answer(false)));
      form.dataset.step = step.id;
      this.#questions.append(form);
    }
    forms.forEach((form) => form.remove());
  }
}

const asks = (step) => step.kind === "approve" && step.status === "waiting" && !step.answer;

// mostTelling is the step to show until one is chosen.
function mostTelling(run) {
  const leaves = run.steps.filter((step) => ["run", "agent", "service", "deploy", "approve"].includes(step.kind));
  const began = (step) => Date.parse(step.attempts.at(-1).started);
  const latest = (steps) => steps.reduce((last, step) => (!last || began(step) >= began(last) ? step : last), null);
  return leaves.find((step) => step.status === "running") ?? leaves.find(asks) ??
    latest(run.steps.filter((step) => run.status === "failed" && step.status === "failed" && step.attempts && !(step.kind in holders))) ??
    latest(leaves) ?? run.steps[0];
}
