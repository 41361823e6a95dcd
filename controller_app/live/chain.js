// One chain in full: a running one, or a dry run's plan.

import { html, svg } from "./dom.js";
import { chainState, counted, figure, percent, stepsText, stops } from "./facts.js";

const TERMS = {
  propagation: "Propagation",
  link_queue: "Link queues",
  virtualization: "Virtualization",
  server_queue: "Server queues",
  switching: "Switching",
};

export function describeChain(row) {
  const running = row.state !== "planned";
  const { kind, text } = chainState(row);
  return [
    html("h2", {}, row.name, " ", html("span", { class: `state ${kind}` }, text)),
    html("p", { class: "soft" }, requestText(row)),
    html("p", { class: "fault" }, row.reason),
    html("div", { class: "warning" }, row.warnings.map((warning) => html("p", {}, `Warning: ${warning}`))),
    html("p", { class: "stops" }, stops(row).map(({ node, steps }, index) => [
      index > 0 && " → ",
      node,
      steps.length > 0 && html("span", { class: "step" }, stepsText(steps)),
    ])),
    html("section", { class: "latency" }, latency(row)),
    running && html("section", { class: "measurement" }, measurement(row.measurement)),
    html("section", { class: "functions" }, functions(row, running)),
  ];
}

function requestText({ request, solve, cost_terms: costs }) {
  const match = Object.entries(request.match).map((pair) => pair.join(" ")).join(", ");
  const cost = Object.values(costs).reduce((sum, term) => sum + term, 0);
  const gap = solve.gap === null ? "not proven optimal" : `placed with a proven gap of ${figure(100 * solve.gap)}%`;
  return `${[request.bandwidth_mbps].flat().map(figure).join(", ")} Mbit/s`
    + `${request.symmetric ? " each way" : ""}, ${match || "all IP traffic"}. Cost ${figure(cost)}; `
    + `${solve.status === "optimal" ? "proven optimal when placed" : gap}.`;
}

function latency({ latency_ms: total, max_latency_ms: bound, latency_terms_ms: terms }) {
  const finite = Object.values(terms).reduce((sum, ms) => sum + (ms ?? 0), 0);
  const share = (ms) => `${100 * ms / (1.01 * Math.max(finite, bound ?? 0) || 1)}%`;
  let start = 0;
  const bars = Object.keys(TERMS).map((term) => {
    const bar = svg("rect", { class: term, x: share(start), width: share(terms[term] ?? 0), height: 18 });
    start += terms[term] ?? 0;
    return bar;
  });
  const against = bound === null ? ", with no bound" : ` against a bound of ${figure(bound)} ms`;
  return [
    html("h3", {}, `Model: ${figure(total)} ms${against}`),
    svg("svg", { class: "bar", "aria-hidden": "true" }, bars,
      bound !== null && svg("line", { x1: share(bound), x2: share(bound), y1: 0, y2: 18 })),
    html("div", { class: "terms" }, Object.entries(TERMS).map(([term, label]) =>
      html("span", {}, html("i", { class: `swatch ${term}` }), `${label} ${figure(terms[term])}`))),
  ];
}

function measurement(reading) {
  if (!reading) {
    return [html("h3", {}, "Not measured yet"),
      html("p", { class: "soft" }, "sfclab measure reports here, with --live or --api.")];
  }
  const loaded = reading.load === "declared";
  const typical = loaded ? reading.mean_ms : reading.median_ms;
  const against = (name, ms) => typical !== null && ms
    ? ` ${name} ${figure(ms)} ms (error ${percent(typical / ms - 1)}).` : "";
  const way = reading.round_trip ? "there and back" : "one way";
  const time = new Date(reading.measured_at).toLocaleTimeString();
  return [
    html("h3", {}, `Measured at ${time}: `,
      typical === null ? "nothing arrived" : `${figure(typical)} ms at the ${loaded ? "mean" : "median"}`),
    html("p", {},
      `${figure(reading.received)} of ${counted(reading.sent, "probe")}, ${way}, ${loaded ? "under load" : "idle"}`,
      reading.p99_ms === null ? "." : `; p99 ${figure(reading.p99_ms)} ms.`,
      against(loaded ? "Model" : "Idle model", reading.model_ms), against("Calibrated", reading.calibrated_model_ms)),
    !reading.current && html("p", { class: "fault" }, "The chain has moved or changed since."),
    reading.faults.map((fault) => html("p", { class: "fault" }, fault)),
  ];
}

function functions(row, running) {
  const counts = (counters, key) => html("td", {}, counters ? figure(counters[key] ?? 0) : "–");
  const headings = ["Function", "On", "Cores", ...(running ? ["In", "Out"] : [])];
  const rows = row.instances.map(({ name, type, counters, shared, appliance }, index) => html("tr", {},
    html("th", { scope: "row" }, html("span", { class: "number" }, index + 1), name,
      !name.startsWith(type) && html("span", { class: "soft" }, ` ${type}`),
      " ", html("small", { class: "soft" }, ownCounters(counters))),
    html("td", {}, row.nodes[index]),
    html("td", {}, appliance ? "–" : shared ? "shared" : figure(row.request.functions[index].cpu)),
    running && [counts(counters, "packets_in"), counts(counters, "packets_out")]));
  const { traffic } = row;
  return [
    html("h3", {}, running ? "Functions, and their packets" : "Functions"),
    rows.length === 0 ? html("p", {}, "None.") : html("table", {},
      html("thead", {}, html("tr", {}, headings.map((heading) => html("th", {}, heading)))),
      html("tbody", {}, rows)),
    traffic && html("p", { class: "traffic" },
      `Classified: ${counted(traffic.packets, "packet")}, ${counted(traffic.bytes, "byte")}.`,
      row.request.symmetric && ` Replies: ${counted(traffic.reply_packets, "packet")}, ${counted(traffic.reply_bytes, "byte")}.`),
  ];
}

const ownCounters = (counters) => Object.entries(counters ?? {})
  .filter(([key, count]) => count > 0 && !/^(packets|(reverse_)?bytes)_(in|out)$/.test(key))
  .map(([key, count]) => `${key.replaceAll("_", " ")} ${figure(count)}`)
  .join(", ");
