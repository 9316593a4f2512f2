// The list of runs, and which of them is open.

import { takeToken, watch } from "./api.js";
import { ago, count, fill, h, link, mark, note, place, words } from "./dom.js";
import { RunView } from "./run.js";

const maxListed = 200;
const [filter, list, trouble, main] = ["filter", "runs", "trouble", "run"].map((id) => document.getElementById(id));
let runs, view;

function drawList() {
  const wanted = filter.value.toLowerCase();
  const found = (runs ?? []).filter((run) => `${run.id} ${run.name} ${words(run.status)}`.toLowerCase().includes(wanted));
  const focused = list.contains(document.activeElement) && document.activeElement.hash;
  fill(
    list,
    found.slice(0, maxListed).map((run) =>
      h("a.listed", { href: link({ run: run.id }), ariaCurrent: run.id === view?.id ? "page" : null },
        mark(run.status), h("b", run.id), h("span.progress", `${run.done}/${run.total}`),
        h("small", [run.origin ? `fork of ${run.origin.run}` : run.name, run.started && ago(run.started)].filter(Boolean).join(" · ")))),
    found.length > maxListed && note(`${count(found.length - maxListed, "more run")}: use the filter.`),
    wanted && !found.length && note("No run matches."),
  );
  [...list.children].find((entry) => entry.hash === focused)?.focus();
}

function route() {
  takeToken();
  const id = place().run ?? view?.id ?? runs?.[0]?.id;
  if (id !== view?.id) {
    view?.close();
    view = new RunView(id);
    fill(main, view.element);
  } else if (!id && runs) {
    fill(main, h(".empty", h("h1", "No runs yet"), note("Start one in a terminal, and it shows up here."), h("pre", "belay init\nbelay run")));
  }
  view?.update({ place: place(), forks: (runs ?? []).filter((run) => run.origin?.run === id) });
  drawList();
}

addEventListener("hashchange", route);
filter.addEventListener("input", drawList);
setInterval(drawList, 30e3); // for the ages
route();
watch("/api/runs", 1500, null, (all) => {
  runs = all;
  trouble.hidden = true;
  route();
}, (error) => {
  fill(trouble, error.message).hidden = false;
});
