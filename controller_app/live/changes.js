// The log of what has changed between two looks at the controller.

import { find, html } from "./dom.js";
import { condition, figure, linkKey, linkName, routeText, sameRoute, sites, worstLatency } from "./facts.js";

const MOST_AT_ONCE = 20;
const MOST_KEPT = 200;

export function announce(...texts) {
  if (texts.length === 0) return;
  const log = find("#events");
  const rest = texts.length - MOST_AT_ONCE;
  const time = new Date().toLocaleTimeString();
  for (const text of [...texts.slice(0, MOST_AT_ONCE), ...(rest > 0 ? [`and ${rest} more changes`] : [])]) {
    log.append(html("p", {}, html("time", {}, time), text));
  }
  while (log.children.length > MOST_KEPT) log.firstChild.remove();
  log.scrollTop = log.scrollHeight;
}

function* warningChanges(subject, before, now) {
  for (const warning of now.filter((each) => !before.includes(each))) yield `Warning${subject}: ${warning}`;
  for (const warning of before.filter((each) => !now.includes(each))) yield `Warning over${subject}: ${warning}`;
}

// Each look has `network`, and `chains` as a map from names to rows.
export function* changes(before, now) {
  const [old, fresh] = [before, now].map(({ network }) => new Map([
    ...network.links.map((link) => [linkKey(link.a, link.b), `Link ${linkName(link)} is ${condition(link).status}`]),
    ...sites(network).map((site) => [site.name, `${site.name}: ${site.status}`]),
  ]));
  for (const [key, text] of fresh) {
    if (old.get(key) !== text) yield text;
  }
  yield* warningChanges("", before.network.warnings, now.network.warnings);
  for (const [name, row] of now.chains) {
    const was = before.chains.get(name);
    if (!was) yield `${name} was added`;
    else if (!sameRoute(was, row)) {
      yield `${name} moved to ${routeText(row)}, from ${figure(worstLatency(was))} to ${figure(worstLatency(row))} ms`;
    }
    if ((was?.state ?? "active") !== row.state) yield `${name} is ${row.state}${row.reason ? `: ${row.reason}` : ""}`;
    yield* warningChanges(` for ${name}`, was?.warnings ?? [], row.warnings);
  }
  for (const name of before.chains.keys()) {
    if (!now.chains.has(name)) yield `${name} was deleted`;
  }
}
