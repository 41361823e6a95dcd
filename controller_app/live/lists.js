// The filtered lists of chains, links and nodes, and the network's warnings.

import { find, html, patch } from "./dom.js";
import { chainState, condition, counted, figure, hops, linkKey, linkName, paths, sites, unprotected, worstLatency } from "./facts.js";

const MOST_ROWS = 500;

// Each item has its `words` to filter by, and a function that makes its `row`.
function list(panel, items, whenEmpty) {
  const wanted = find("[type=search]", panel).value.normalize().toLowerCase().split(/\s+/);
  const matching = items.filter(({ words }) => {
    const text = words.join(" ").toLowerCase();
    return wanted.every((word) => text.includes(word));
  });
  const shown = matching.filter((item, index) => index < MOST_ROWS || item.chosen);
  patch(find("[data-rows]", panel), shown.map((item) => item.row()));
  const rest = matching.length - shown.length;
  patch(find("[data-rest]", panel), [
    rest > 0 && `${figure(rest)} more; filter to find them.`,
    matching.length === 0 && (items.length > 0 ? "None matches." : whenEmpty),
  ]);
}

export function listChains(rows, chosen) {
  const byName = new Intl.Collator("en", { numeric: true });
  const items = rows.toSorted((a, b) => byName.compare(a.name, b.name)).map((row) => ({
    words: [row.name, chainState(row).text, ...paths(row).flat(), ...[row.request.source, row.request.destination].flat()],
    chosen: row.name === chosen,
    row: () => html("label", { "data-key": row.name },
      html("input", { type: "radio", name: "chosen", value: row.name, checked: row.name === chosen }),
      html("span", {}, row.name),
      html("span", { class: "soft" }, `${figure(worstLatency(row))} ms`),
      html("span", { class: `state ${chainState(row).kind}` }, chainState(row).text)),
  }));
  list(find("#chains"), items, "No chains yet. Add one under New chain.");
}

const tableRow = (key, marked, name, ...cells) =>
  html("tr", { "data-key": key, class: key === marked && "marked" },
    html("th", { scope: "row" }, name), cells);

// `former` is the chain's route before it moved, whose cut link may want restoring.
export function listLinks(network, route, former, marked) {
  const crossed = new Set([route, former].filter(Boolean).flatMap(hops).map((hop) => linkKey(...hop)));
  const exposed = unprotected(network);
  const all = !find("#on-route").checked;
  const items = network.links.filter(({ a, b }) => all || crossed.has(linkKey(a, b))).map((link) => {
    const key = linkKey(link.a, link.b);
    const { down, status } = condition(link);
    const action = down ? "Restore" : "Cut";
    return {
      words: [link.a, link.b, link.state, exposed.has(key) ? "unprotected" : ""],
      chosen: key === marked,
      row: () => tableRow(key, marked, linkName(link),
        html("td", {}, figure(link.delay_ms)),
        html("td", {}, `${figure(link.load_mbps)} of ${figure(link.bandwidth_mbps)}`),
        html("td", { class: down && "fault", title: status }, link.state, network.testbed
          && html("button", { "data-up": String(down), "aria-label": `${action} ${linkName(link)}` }, action),
        exposed.has(key) && html("small", { class: "warning" }, `unprotected: ${exposed.get(key)}`),
        link.detour && html("small", { class: "soft" }, `detour ${link.detour.join(" → ")}`))),
    };
  });
  list(find("#links"), items, all ? "No links." : "No chain is chosen, or it crosses no link.");
}

export function listWarnings({ warnings }) {
  find("#warnings").hidden = warnings.length === 0;
  patch(find("#warnings summary"), [`${counted(warnings.length, "warning")} about the network`]);
  patch(find("#warnings ul"), warnings.map((warning) => html("li", {}, warning)));
}

export function listNodes(network, marked) {
  const items = sites(network).map((site) => ({
    words: [site.name, site.kind, site.status],
    chosen: site.name === marked,
    row: () => tableRow(site.name, marked, site.name,
      html("td", {}, site.load), html("td", { class: site.down && "fault" }, site.status)),
  }));
  list(find("#nodes"), items, "");
}
