// The network on its coordinates. Zooming spreads the nodes out, and marks keep their size.

import { find, patch, svg } from "./dom.js";
import { condition, entries, figure, hops, linkKey, linkName, paths, sites, stepsText, stops, tone, unprotected } from "./facts.js";

const MARGIN = 45;
const MOST_ZOOM = 400;
const LONGEST_NAME = 22;
const PANS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export class NetworkMap {
  #canvas = find("#map");
  #scene = null;
  #zoom = 1;
  #shift = [0, 0]; // of the network's middle from the canvas's, in pixels
  #frame = 0;

  // `onPick` gets "links" or "nodes", and the key of the one that was clicked.
  constructor(onPick) {
    const canvas = this.#canvas;
    new ResizeObserver(() => this.#redraw()).observe(canvas);
    canvas.addEventListener("keydown", (event) => {
      const plain = !(event.ctrlKey || event.metaKey || event.altKey);
      if (plain && this.#obey(event.key)) event.preventDefault();
    });
    find("#zoom").addEventListener("click", (event) => this.#obey(event.target.dataset.key));
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      const box = canvas.getBoundingClientRect();
      const about = [event.clientX - box.x - box.width / 2, event.clientY - box.y - box.height / 2];
      this.#zoomBy(2 ** (-Math.sign(event.deltaY) / 4), about);
    }, { passive: false });

    let drag = null;
    canvas.addEventListener("pointerdown", ({ clientX, clientY, target, pointerId, button, isPrimary }) => {
      if (button !== 0 || !isPrimary) return;
      drag = { x: clientX, y: clientY, travel: 0, mark: target.closest("[data-panel]") };
      canvas.setPointerCapture(pointerId);
    });
    canvas.addEventListener("pointermove", ({ clientX: x, clientY: y, isPrimary }) => {
      if (!drag || !isPrimary) return;
      this.#pan(x - drag.x, y - drag.y);
      drag = { ...drag, x, y, travel: drag.travel + Math.hypot(x - drag.x, y - drag.y) };
    });
    canvas.addEventListener("pointerup", () => {
      if (drag?.mark && drag.travel < 5) onPick(drag.mark.dataset.panel, drag.mark.dataset.key);
      drag = null;
    });
    canvas.addEventListener("pointercancel", () => (drag = null));
  }

  // `scene` has `layout` and `network`, the rows `route` and `former` or null, and `marked`.
  show(scene) {
    this.#scene = scene;
    this.#draw();
  }

  #obey(key) {
    if (Object.hasOwn(PANS, key)) this.#pan(...PANS[key].map((sign) => 60 * sign));
    else if (key === "+" || key === "=") this.#zoomBy(1.5);
    else if (key === "-") this.#zoomBy(1 / 1.5);
    else if (key === "0") {
      [this.#zoom, this.#shift] = [1, [0, 0]];
      this.#redraw();
    } else return false;
    return true;
  }

  #pan(dx, dy) {
    this.#shift = [this.#shift[0] + dx, this.#shift[1] + dy];
    this.#redraw();
  }

  #zoomBy(wanted, about = [0, 0]) {
    const factor = Math.min(Math.max(this.#zoom * wanted, 0.5), MOST_ZOOM) / this.#zoom;
    this.#zoom *= factor;
    this.#shift = this.#shift.map((shift, axis) => about[axis] + (shift - about[axis]) * factor);
    this.#redraw();
  }

  #redraw() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => this.#draw());
  }

  #draw() {
    if (!this.#scene) return;
    const { network, route, former, marked } = this.#scene;
    const all = sites(network);
    const at = this.#project(all);
    const radius = Math.min(Math.max(55 * this.#zoom / Math.sqrt(all.length), 4), 9);
    const away = new Set(network.nodes.filter(({ state }) => state === "down").map(({ name }) => name));
    const exposed = unprotected(network);
    const badges = route ? badgesOf(route, at, radius) : [];
    patch(this.#canvas, [
      svg("g", {}, all.filter((site) => site.beside).map((site) =>
        svg("line", { class: "wire idle", ...ends(at.get(site.name), at.get(site.beside)) }))),
      svg("g", {}, network.links.map((link) => linkMark(link, at, marked, away, exposed))),
      svg("path", { class: "former", d: former ? routePath(former, at, false) : "" }),
      svg("path", { class: `route ${route?.state ?? ""}`, d: route ? routePath(route, at, true) : "" }),
      svg("g", {}, route && sourceMarks(route, at, radius)),
      svg("g", {}, all.map((site) => siteMark(site, at.get(site.name), radius, marked))),
      svg("g", {}, names(all, at, radius, route, marked, badges)),
      svg("g", {}, badges.map(badgeMark)),
    ]);
  }

  // An appliance is drawn beside its switch, whatever the zoom.
  #project(all) {
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const nodes = this.#scene.layout.nodes;
    const [across, down] = ["x", "y"].map((axis) => {
      const values = nodes.map((node) => node[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      return { middle: (low + high) / 2, extent: high - low || 1e-9 };
    });
    const room = (side) => Math.max(side - 2 * MARGIN, 1);
    const scale = this.#zoom * Math.min(room(width) / across.extent, room(height) / down.extent);
    const at = new Map(nodes.map(({ name, x, y }) => [name, [
      (x - across.middle) * scale + width / 2 + this.#shift[0],
      (y - down.middle) * scale + height / 2 + this.#shift[1],
    ]]));
    const taken = new Map();
    for (const { name, beside } of all.filter((site) => site.beside)) {
      const turn = taken.get(beside) ?? 0;
      const [x, y] = at.get(beside);
      const reach = 30 + 2 * turn;
      at.set(name, [x + reach * Math.cos(0.6 + turn), y + reach * Math.sin(0.6 + turn)]);
      taken.set(beside, turn + 1);
    }
    return at;
  }
}

const ruler = new OffscreenCanvas(1, 1).getContext("2d");

function halfWidth(text, weight) {
  ruler.font = `${weight} 12px system-ui, sans-serif`;
  return ruler.measureText(text).width / 2;
}

const ends = ([x1, y1], [x2, y2]) => ({ x1, y1, x2, y2 });

// A link that is down only because a switch is `away` is drawn thin.
function linkMark(link, at, marked, away, exposed) {
  const key = linkKey(link.a, link.b);
  const share = link.load_mbps / link.bandwidth_mbps;
  const { down, status } = condition(link);
  const line = ends(at.get(link.a), at.get(link.b));
  const broken = down && !away.has(link.a) && !away.has(link.b);
  const width = broken ? 3 : tone(share) === "idle" ? 1.2 : 2.2 + 5 * Math.min(share, 1);
  const kind = `link ${down ? "down" : tone(share)} ${key === marked ? "marked" : ""}`;
  return svg("g", { class: kind, "data-key": key, "data-panel": "links" },
    svg("title", {}, `${linkName(link)}: ${figure(link.load_mbps)} of ${figure(link.bandwidth_mbps)} Mbit/s, ${status}`,
      exposed.has(key) && `; unprotected: ${exposed.get(key)}`),
    svg("line", { class: "reach", ...line }),
    svg("line", { class: "wire", "stroke-width": width, ...line }),
    exposed.has(key) && !down && svg("line", { class: "exposed", ...line }));
}

// The fill is a circle's stroke, as wide as the circle, and dashed to the share.
function siteMark(site, [x, y], fullRadius, marked) {
  const r = site.kind === "switch" ? fullRadius / 2 : fullRadius;
  const flags = [site.down && "down", site.drained && "drained", site.name === marked && "marked"];
  const kind = ["node", ...flags.filter(Boolean)].join(" ");
  return svg("g", { class: kind, transform: `translate(${x} ${y})`, "data-key": site.name, "data-panel": "nodes" },
    svg("title", {}, `${site.name}: ${site.load}, ${site.status}`),
    svg("rect", { class: "body", x: -r, y: -r, width: 2 * r, height: 2 * r, rx: site.beside ? 2 : r }),
    svg("circle", {
      class: `fill ${tone(site.share)}`,
      r: (r - 1) / 2,
      "stroke-width": r - 1,
      pathLength: 1,
      "stroke-dasharray": `${site.share} 1`,
      transform: "rotate(-90)",
    }));
}

// Each crossing keeps to its own right of the link, so that one there and one back both show.
function routePath(row, at, withArrows) {
  const crossed = new Map();
  return hops(row).filter((hop) => hop.every((node) => at.has(node))).map((hop) => {
    const lane = crossed.get(JSON.stringify(hop)) ?? 0;
    crossed.set(JSON.stringify(hop), lane + 1);
    const [[x1, y1], [x2, y2]] = hop.map((node) => at.get(node));
    const length = Math.hypot(x2 - x1, y2 - y1) || 1;
    const [ux, uy] = [(x2 - x1) / length, (y2 - y1) / length];
    const point = (along, aside = 0) => {
      const off = 5 + 5 * lane + aside;
      return `${x1 + along * ux - off * uy},${y1 + along * uy + off * ux}`;
    };
    const half = length / 2;
    const arrow = `M${point(half - 4, 5)} L${point(half + 4)} L${point(half - 4, -5)}`;
    return `M${point(0)} L${point(length)} ${withArrows && length > 28 ? arrow : ""}`;
  }).join(" ");
}

// Branches merge, so a source that lies on another's way would not show otherwise.
const sourceMarks = (row, at, radius) => [...new Set(entries(row).map((path) => path[0]))]
  .filter((node) => at.has(node))
  .map((node) => svg("circle", { class: "source", cx: at.get(node)[0], cy: at.get(node)[1], r: radius + 4 }));

function badgesOf(row, at, radius) {
  const texts = new Map();
  for (const { node, steps } of stops(row).filter((stop) => stop.steps.length && at.has(stop.node))) {
    texts.set(node, [...(texts.get(node) ?? []), stepsText(steps)]);
  }
  return [...texts].map(([node, parts]) => {
    const text = parts.join(", ");
    const [x, y] = at.get(node);
    return { text, x, y: y + radius + 11, half: 4 + halfWidth(text, "normal") };
  });
}

const badgeMark = ({ text, x, y, half }) => svg("g", { class: "badge" },
  svg("rect", { x: x - half, y: y - 8, width: 2 * half, height: 16, rx: 8 }),
  svg("text", { x, y }, text));

// A name goes on the first side of its node where it covers nothing. One that fits nowhere waits
// for a closer zoom, unless its node is on the route or marked.
function names(all, at, radius, route, marked, badges) {
  const passed = new Set([marked, ...(route ? paths(route).flat() : [])]);
  const boxes = all.map(({ name }) => ({ x: at.get(name)[0], y: at.get(name)[1], half: radius }));
  boxes.push(...badges);
  const rank = (site) => 2 * passed.has(site.name) + Math.min(site.share, 1);
  return all.toSorted((a, b) => rank(b) - rank(a)).map(({ name }) => {
    const letters = [...name];
    const text = letters.length > LONGEST_NAME ? `${letters.slice(0, LONGEST_NAME - 1).join("")}…` : name;
    const half = halfWidth(text, passed.has(name) ? "bold" : "normal") + 1;
    const [x, y] = at.get(name);
    const [up, aside] = [radius + 10, radius + half + 4];
    const sides = [[0, -up], [aside, 0], [-aside, 0], [0, up]].map(([dx, dy]) => ({ x: x + dx, y: y + dy, half }));
    const covers = (box) => boxes.some((other) =>
      Math.abs(other.x - box.x) < other.half + half && Math.abs(other.y - box.y) < 13.5);
    const box = sides.find((side) => !covers(side)) ?? (passed.has(name) ? sides[0] : null);
    if (!box) return null;
    boxes.push(box);
    return svg("text", { class: `name ${passed.has(name) ? "passed" : ""}`, x: box.x, y: box.y, "data-key": name }, text);
  });
}
