// What a step changed: a diff of the working directory, and a list of all paths.

import { about, get, load } from "./api.js";
import { count, fill, h, note } from "./dom.js";

export function changes(run, step, _, signal) {
  if (step.status === "running") return note("The changes are known once the step has ended.");
  // Whoever is to approve wants to see all that has been done.
  const asks = step.kind === "approve";
  const inside = run.steps.filter((other) => other.sandbox && other.id.startsWith(step.id + "/"));
  const used = step.sandbox ? [step] : inside.length ? inside : run.steps.slice(0, run.steps.indexOf(step)).filter((other) => other.sandbox);
  const sandboxes = [...new Set(used.map((other) => other.sandbox).reverse())];
  if (!sandboxes.length) return note("No step had run in a sandbox by then.");
  const body = h("");
  const since = h("select.since", { ariaLabel: "Since" }, h("option", { value: "" }, "In this step"), h("option", { value: "all", selected: asks }, "Since the run began"));
  const where = h("select", { ariaLabel: "Sandbox", hidden: sandboxes.length < 2 }, sandboxes.map((name) => h("option", name)));
  const draw = () => {
    const part = h(""), all = since.value, sandbox = step.sandbox ? "" : where.value;
    fill(body, part);
    load(part, async () => {
      const [list, patch] = await Promise.all(["changes", "patch"].map((what) => get(about(run.id, what, { step: step.id, sandbox, all }), signal)));
      const files = patch.files ?? [];
      const command = h("code", `belay diff ${run.id} ${step.id}${sandbox ? " --sandbox " + sandbox : ""}${all && " --all"} --patch`);
      if (!list.total) return note("No file has changed.");
      return [
        files.map((file, i) => diff(file, i < 10)),
        (patch.cut || files.some((file) => file.cut)) && note("This is only the start. For all of it: ", command),
        h("details.file.paths", { open: !files.length }, h("summary", h("span", `${count(list.total, "path")} changed in the whole sandbox`)),
          h(".lines", list.changes.map((c) => h(`.line.${c.op}`, h("i", c.op), h("span", (c.volume ? c.volume + ":" : "") + c.path + (c.dir ? "/" : ""))))),
          list.total > list.changes.length && note(`And ${count(list.total - list.changes.length, "other")}.`)),
      ];
    });
  };
  draw();
  return h(".scrolls.changes", h(".choices", { onchange: draw }, since, where), body);
}

// diff makes a file's lines only once it is opened.
function diff(file, open) {
  const body = h(".lines");
  const draw = () => {
    let before, after;
    fill(body, (file.lines ?? []).map((line) => {
      if (line[0] === "@") [before, after] = line.match(/[-+]\d+/g).map(Math.abs);
      if (line[0] === "@" || line[0] === "\\") return h(".line.hunk", h("i"), h("i"), h("span", line));
      const kind = { "+": "added", "-": "deleted" }[line[0]] ?? "";
      return h(`.line.${kind}`, h("i", kind !== "added" && String(before++)), h("i", kind !== "deleted" && String(after++)), h("span", line));
    }), file.cut && h(".line.hunk", h("i"), h("i"), h("span", "…")));
  };
  if (open) draw();
  return h("details.file", { open, ontoggle: () => body.firstChild || draw() },
    h("summary", h("code", file.path), file.notes?.map((text) => h("span.tag", text)),
      h("span.tally", file.added > 0 && h("ins", "+" + file.added), file.removed > 0 && h("del", "−" + file.removed))), body);
}
