// What follows from the API's documents, and how it is worded.

export const linkKey = (a, b) => JSON.stringify([a, b].sort());
export const linkName = (link) => `${link.a} – ${link.b}`;

// Each source's path to the first function, or to the destination if there is none.
export const entries = (row) => [row.segments[0], ...(row.branches ?? [])];
export const paths = (row) => [...row.segments, ...(row.branches ?? [])];

const hopsOf = (path) => path.slice(1).map((node, index) => [path[index], node]);

// A link that several sources take on their way in is there once.
export function hops(row) {
  const first = new Map(entries(row).flatMap(hopsOf).map((hop) => [JSON.stringify(hop), hop]));
  return [...first.values(), ...row.segments.slice(1).flatMap(hopsOf)];
}

export const sameRoute = (one, other) => JSON.stringify(paths(one)) === JSON.stringify(paths(other));

// The latency that a chain's bound is for.
export const worstLatency = (row) => (row.sources ? row.worst_latency_ms : row.latency_ms);

// Each node that a chain reaches, in order, with the numbers of the functions that it passes there.
// With branches, it begins where they meet.
export function stops(row) {
  const [first, ...rest] = row.segments;
  const route = [{ node: row.branches ? first.at(-1) : first[0], steps: [] }];
  [row.branches ? [] : first, ...rest].forEach((path, index) => {
    route.push(...path.slice(1).map((node) => ({ node, steps: [] })));
    if (index < row.functions.length) route.at(-1).steps.push(index + 1);
  });
  return route;
}

export const originText = (row) => (row.branches ? `${counted(entries(row).length, "source")} → ` : "");

export const stepsText = (steps) =>
  steps.length > 2 ? `${steps[0]}–${steps.at(-1)}` : steps.join(", ");

export const routeText = (row) => originText(row) + stops(row).map((stop) => stop.node).join(" → ");

// Switches and appliances alike: the share that is reserved, and the state in words.
export function sites(network) {
  const switches = network.nodes.map(({ name, state, server }) => ({
    name,
    kind: server ? "server" : "switch",
    share: server ? server.cpu_load / server.cpu || 0 : 0,
    load: server ? serverLoad(server) : "no server",
    ...(state === "up" ? condition(server ?? {}, "server down") : condition({ state }, "down")),
  }));
  const appliances = network.appliances.map((each) => ({
    name: each.name,
    kind: "appliance",
    beside: each.node,
    share: each.load_mbps / each.capacity_mbps,
    load: `${each.type} at ${each.node}: ${figure(each.load_mbps)} of ${figure(each.capacity_mbps)} Mbit/s`,
    ...condition(each, "down"),
  }));
  return [...switches, ...appliances];
}

function serverLoad(server) {
  const limits = [
    [server.cpu_load, server.cpu, "cores"],
    [server.memory_load_gb, server.memory_gb, "GB of memory"],
    [server.storage_load_gb, server.storage_gb, "GB of storage"],
  ];
  return limits
    .filter(([load, limit], index) => limit !== null && (load > 0 || index === 0))
    .map(([load, limit, unit]) => `${figure(load)} of ${figure(limit)} ${unit}`)
    .join(", ");
}

export function condition({ state, reason, drained }, word = "down") {
  const down = state === "down";
  const status = down ? word + (reason ? `: ${reason}` : "") : drained ? "drained" : "up";
  return { down, drained: Boolean(drained), status };
}

// A chain with warnings is never shown as plainly active.
export const chainState = ({ state, warnings }) => warnings.length > 0
  ? { kind: `${state} warned`, text: `${state}, ${counted(warnings.length, "warning")}` }
  : { kind: state, text: state };

// Why each link that lacks protection does, by its key.
export const unprotected = (network) =>
  new Map(network.unprotected.map(({ a, b, reason }) => [linkKey(a, b), reason]));

export const tone = (share) =>
  share >= 0.9 ? "full" : share >= 0.7 ? "heavy" : share > 1e-9 ? "light" : "idle";

const FIGURE = new Intl.NumberFormat("en", {
  maximumFractionDigits: 2,
  maximumSignificantDigits: 2,
  roundingPriority: "morePrecision",
});
const PERCENT = new Intl.NumberFormat("en", {
  style: "percent",
  minimumFractionDigits: 1,
  signDisplay: "always",
});

// JSON has no infinity, so the delay of a full queue is null.
export const figure = (value) => (value === null ? "∞" : FIGURE.format(value));
export const percent = (share) => PERCENT.format(share);
export const counted = (count, noun, plural = `${noun}s`) =>
  `${figure(count)} ${count === 1 ? noun : plural}`;
