// The constraint graph, from left to right: each zone stands one column after the last that leads to it.

import { count, html, show, svg } from "./text.js";

/** @typedef {{id: number, name: string, fill: boolean}} Key */
/** @typedef {{name: string, rows: number, whole: boolean, keys: Key[]}} Table */
/** @typedef {{cycle: string | null, tables: Table[]}} Zone */
/** @typedef {{zones: Zone[], rccs: [number, number][]}} Graph The zones are in topological order. */
/**
 * The room for a zone, or for an arrow that passes through a column.
 * @typedef {{column: number, x: number, y: number, width: number, height: number}} Box
 */
/** @typedef {{box: Box, zone: Zone, offset: number, name: string}} Port Where arrows meet a key. */

const [TABLE, HEAD, ROW] = [186, 28, 20];
const [PAD, TITLE, LOOP, GAP, BETWEEN] = [8, 24, 34, 56, 12];
const LETTER = 7.25;

/** @type {(table: Table) => number} */
const heightOf = (table) => HEAD + (table.keys.length + Number(table.whole)) * ROW + 4;

/** @type {(zone: Zone, at: number) => number} */
const topOf = (zone, at) => zone.tables.slice(0, at).reduce((top, it) => top + heightOf(it) + PAD, TITLE);

/** @type {(column: number, width: number, height: number) => Box} */
const newBox = (column, width, height) => ({ column, x: 0, y: 0, width, height });

/** @param {Graph} graph */
function layOut({ zones, rccs }) {
  /** @type {Port[]} */
  const ports = [];
  const boxes = zones.map((zone) => {
    const box = newBox(0, TABLE + 2 * PAD + (zone.cycle ? LOOP : 0), topOf(zone, zone.tables.length));
    zone.tables.forEach((table, at) => {
      table.keys.forEach((key, row) => {
        const offset = topOf(zone, at) + HEAD + 2 + (row + 0.5) * ROW;
        ports[key.id] = { box, zone, offset, name: `${table.name}(${key.name})` };
      });
    });
    return box;
  });
  const arrows = rccs.map(([from, to]) => ({ from: ports[from], to: ports[to], through: /** @type {Box[]} */ ([]) }));
  for (const box of boxes) {
    const incoming = arrows.filter(({ from, to }) => to.box === box && from.box !== box);
    box.column = Math.max(0, ...incoming.map(({ from }) => from.box.column + 1));
  }
  // For each box, the y positions that would make its incoming arrows level. They are functions,
  // since the earlier columns must be placed first.
  const pulls = new Map(boxes.map((box) => [box, /** @type {(() => number)[]} */ ([])]));
  for (const { from, to, through } of arrows.filter(({ from, to }) => from.box !== to.box)) {
    let level = () => from.box.y + from.offset;
    for (let column = from.box.column + 1; column < to.box.column; column++) {
      const passage = newBox(column, TABLE + 2 * PAD, 0);
      pulls.set(passage, [level]);
      through.push(passage);
      level = () => passage.y;
    }
    const last = level;
    pulls.get(to.box)?.push(() => last() - to.offset);
  }
  const loose = boxes.filter((box) => arrows.every(({ from, to }) => from.box !== box && to.box !== box));
  const all = [...pulls.keys()];
  const columns = Math.max(Math.min(4, loose.length), ...all.map((box) => box.column + 1));
  const [lefts, bottoms] = [[0], Array.from({ length: columns }, () => 0)];
  /** @type {(box: Box, column: number, wish: number) => void} */
  const put = (box, column, wish) => {
    Object.assign(box, { x: lefts[column], y: Math.max(bottoms[column], wish) });
    bottoms[column] = box.y + box.height + BETWEEN;
  };
  for (let column = 0; column < columns; column++) {
    const members = all.filter((box) => box.column === column && !loose.includes(box));
    /** @type {(box: Box) => number} */
    const wish = (box) => (pulls.get(box) ?? []).reduce((sum, pull, _, each) => sum + pull() / each.length, 0);
    members.sort((a, b) => wish(a) + a.height / 2 - wish(b) - b.height / 2);
    // Only the room for a passing arrow moves down to that arrow's level. Zones are packed at the top,
    // which keeps the picture low.
    for (const box of members) put(box, column, box.height ? 0 : wish(box));
    lefts.push(lefts[column] + Math.max(TABLE + 2 * PAD, ...members.map((box) => box.width)) + GAP);
  }
  for (const box of loose) put(box, bottoms.lastIndexOf(Math.min(...bottoms)), 0);
  return { boxes, arrows, width: lefts[columns] - GAP, height: Math.max(...bottoms) - BETWEEN + 2 };
}

/**
 * Text that is cut to fit, and shows in full under the pointer.
 * @type {(text: string, x: number, y: number, room: number, kind: string) => Element}
 */
function label(text, x, y, room, kind) {
  const [letters, fit] = [[...text], Math.floor(room / LETTER)];
  if (letters.length <= fit) return svg("text", { x, y, class: kind }, text);
  return svg("text", { x, y, class: kind }, `${letters.slice(0, fit - 1).join("")}…`, svg("title", {}, text));
}

/** @type {(table: Table, top: number) => Element} */
function drawTable(table, top) {
  const rows = `${count(table.rows)} ${table.rows === 1 ? "row" : "rows"}`;
  const lines = table.keys.map((key) => [key.name, key.fill ? "fill" : ""]);
  if (table.whole) lines.push(["all rows", "whole"]);
  return svg(
    "g",
    { class: "table", transform: `translate(${PAD} ${top})` },
    svg("rect", { width: TABLE, height: heightOf(table), rx: 6 }),
    svg("line", { x2: TABLE, y1: HEAD, y2: HEAD }),
    label(table.name, PAD, 18, TABLE - 2 * PAD - (rows.length + 1) * LETTER, "name"),
    svg("text", { class: "rows", x: TABLE - PAD, y: 18 }, rows),
    ...lines.flatMap(([name, badge], row) => {
      const y = HEAD + 16 + row * ROW;
      const key = label(name, PAD, y, TABLE - 2 * PAD - (badge.length + 1) * LETTER, "key");
      return badge ? [key, svg("text", { class: "badge", x: TABLE - PAD, y }, badge)] : [key];
    }),
  );
}

/** @type {(arrow: {from: Port, to: Port, through: Box[]}) => Element} */
function drawArrow({ from, to, through }) {
  let [x, y] = [from.box.x + PAD + TABLE, from.box.y + from.offset];
  let path = `M${x} ${y}`;
  const end = to.box.y + to.offset;
  /** @type {(left: number, level: number, right: number) => void} */
  const swing = (left, level, right) => {
    path += `C${(x + left) / 2} ${y} ${(x + left) / 2} ${level} ${left} ${level}H${right}`;
    [x, y] = [right, level];
  };
  if (from.box === to.box) {
    path += `h${PAD}C${x + LOOP + PAD} ${y} ${x + LOOP + PAD} ${end} ${x + PAD} ${end}H${x + 1}`;
  } else {
    x = from.box.x + from.box.width;
    path += `H${x}`;
    for (const box of through) swing(box.x, box.y, box.x + box.width);
    swing(to.box.x, end, to.box.x + PAD - 1);
  }
  const title = svg("title", {}, `${from.name} → ${to.name}`);
  return svg("path", { class: "rcc", d: path, "marker-end": "url(#head)" }, title);
}

/**
 * @param {Element} place
 * @param {Graph} graph
 */
export function drawGraph(place, graph) {
  if (!graph.zones.length) return show(place, html("p", { class: "quiet" }, "No table is cached at present."));
  const { boxes, arrows, width, height } = layOut(graph);
  const zones = graph.zones.map((zone, at) =>
    svg(
      "g",
      { class: "zone", transform: `translate(${boxes[at].x} ${boxes[at].y})` },
      svg("rect", { width: boxes[at].width, height: boxes[at].height, rx: 9 }),
      svg("text", { x: PAD + 2, y: 16 }, `zone ${at + 1}${zone.cycle ? ` · ${zone.cycle} cycle` : ""}`),
      ...zone.tables.map((table, row) => drawTable(table, topOf(zone, row))),
    ),
  );
  const head = { id: "head", markerWidth: 8, markerHeight: 8, refX: 7, refY: 4, orient: "auto" };
  const marker = svg("marker", { ...head, markerUnits: "userSpaceOnUse" }, svg("path", { d: "M0 0 8 4 0 8z" }));
  // The picture shrinks by up to a quarter to fit, and scrolls if it is still too wide.
  const scale = Math.min(1, Math.max(0.75, place.clientWidth / width));
  const frame = { width: Math.floor(width * scale), height: height * scale, viewBox: `0 0 ${width} ${height}` };
  show(place, svg("svg", frame, marker, ...zones, ...arrows.map(drawArrow)));
}
