// One chain in full: a running one, or a dry run's plan.

import { html, svg } from "./dom.js";
import { chainState, counted, entries, figure, originText, percent, stepsText, stops } from "./facts.js";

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
    html("p", { class: "stops" }, originText(row), stops(row).map(({ node, steps }, index) => [
      index > 0 && " → ",
      node,
      steps.length > 0 && html("span", { class: "step" }, stepsText(steps)),
    ])),
    html("section", { class: "latency" }, latency(row)),
    running && html("section", { class: "measurement" }, measurement(row.measurement, row.instances)),
    row.sources && html("section", { class: "sources" }, sources(row)),
    html("section", { class: "functions" }, functions(row, running)),
  ];
}

function requestText({ request, solve, cost_terms: costs }) {
  const match = Object.entries(request.match).map((pair) => pair.join(" ")).join(", ");
  const cost = Object.values(costs).reduce((sum, term) => sum + term, 0);
  const gap = solve.gap === null ? "not proven optimal" : `placed with a proven gap of ${figure(100 * solve.gap)}%`;
  const several = Array.isArray(request.source) || request.source === "*";
  const origin = request.source === "*" ? "every other host" : [request.source].flat().join(", ");
  return `From ${origin} to ${request.destination}: `
    + `${[request.bandwidth_mbps].flat().map(figure).join(", ")} Mbit/s${request.symmetric ? " each way" : ""}`
    + `${several ? " per source" : ""}, ${match || "all IP traffic"}. Cost ${figure(cost)}; `
    + `${solve.status === "optimal" ? "proven optimal when placed" : gap}.`;
}

function latency(row) {
  const { latency_ms: total, max_latency_ms: bound, latency_terms_ms: terms } = row;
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
    html("h3", {}, row.branches
      ? `Model: ${figure(row.worst_latency_ms)} ms from the worst source${against}`
      : `Model: ${figure(total)} ms${against}`),
    row.branches && html("p", { class: "soft" }, `The mean of the sources is ${figure(total)} ms:`),
    svg("svg", { class: "bar", "aria-hidden": "true" }, bars,
      bound !== null && svg("line", { x1: share(bound), x2: share(bound), y1: 0, y2: 18 })),
    html("div", { class: "terms" }, Object.entries(TERMS).map(([term, label]) =>
      html("span", {}, html("i", { class: `swatch ${term}` }), `${label} ${figure(terms[term])}`))),
  ];
}

const typicalOf = (figures, load) => (load === "declared" ? figures.mean_ms : figures.median_ms);

// Each measured figure stands beside the model's for that measurement, which may be idle or a round trip.
function sources(row) {
  const reading = row.measurement?.current ? row.measurement : null;
  const read = new Map((reading?.sources ?? []).map((each) => [each.source, each]));
  const measured = (own) => {
    const typical = own ? typicalOf(own, reading.load) : null;
    return [
      html("td", { class: own && typical === null && "fault" }, typical === null ? "–" : figure(typical)),
      html("td", {}, typical !== null && own.model_ms
        ? [percent(typical / own.model_ms - 1), html("small", { class: "soft" }, `against ${figure(own.model_ms)}`)]
        : "–"),
    ];
  };
  const headings = ["Source, and its way in", "Model, ms", ...(read.size > 0 ? ["Measured", "Error"] : [])];
  const ways = entries(row);
  return [
    html("h3", {}, "Sources"),
    html("table", {},
      html("thead", {}, html("tr", {}, headings.map((heading) => html("th", {}, heading)))),
      html("tbody", {}, row.sources.map(({ source, latency_ms: ms }, index) => html("tr", {},
        html("th", { scope: "row" }, source, html("small", { class: "soft" }, ways[index].join(" → "))),
        html("td", {}, figure(ms)),
        read.size > 0 && measured(read.get(source)))))),
  ];
}

function measurement(reading, instances) {
  if (!reading) {
    return [html("h3", {}, "Not measured yet"),
      html("p", { class: "soft" }, "sfclab measure reports here, with --live or --api.")];
  }
  const loaded = reading.load === "declared";
  const typical = typicalOf(reading, reading.load);
  const against = (name, ms) => typical !== null && ms
    ? ` ${name} ${figure(ms)} ms (error ${percent(typical / ms - 1)}).` : "";
  const way = reading.round_trip ? "there and back" : "one way";
  const time = new Date(reading.measured_at).toLocaleTimeString();
  return [
    html("h3", {}, `Measured at ${time}: `,
      typical === null ? "nothing arrived" : `${figure(typical)} ms at the ${loaded ? "mean" : "median"}`,
      reading.sources.length > 1 && ` from the worst source, ${reading.worst_source}`),
    html("p", {},
      `${figure(reading.received)} of ${counted(reading.sent, "probe")}, ${way}, ${loaded ? "under load" : "idle"}`,
      reading.p99_ms === null ? "." : `; p99 ${figure(reading.p99_ms)} ms.`,
      against(loaded ? "Model" : "Idle model", reading.model_ms), against("Calibrated", reading.calibrated_model_ms),
      instances.some(({ mode }) => mode === "tap") && " No packet waits for a tap, so this model leaves it out."),
    !reading.current && html("p", { class: "fault" }, "The chain has moved or changed since."),
    reading.faults.map((fault) => html("p", { class: "fault" }, fault)),
  ];
}

function functions(row, running) {
  const counts = (counters, key) => html("td", {}, counters ? figure(counters[key] ?? 0) : "–");
  const headings = ["Function", "On", "Cores", ...(running ? ["In", "Out"] : [])];
  const rows = row.instances.map(({ name, type, mode, virtual_address: address, counters, shared, appliance }, index) => html("tr", {},
    html("th", { scope: "row" }, html("span", { class: "number" }, index + 1), name,
      !name.startsWith(type) && html("span", { class: "soft" }, ` ${type}`),
      (address || mode === "tap") && html("span", { class: "soft" }, ` (${address ?? mode})`),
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
