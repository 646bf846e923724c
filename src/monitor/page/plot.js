// Line plots of the last minutes.

import { html, show, svg } from "./text.js";

/** @typedef {{name: string, values: (number | null)[]}} Series One value a second, the oldest first. */
/** @typedef {{ticks: number[], share: (value: number) => number}} Scale */

const HEIGHT = 132;
const [LEFT, RIGHT, TOP, BOTTOM] = [48, 4, 8, 20];

/** @type {(values: number[]) => Scale} */
export function linear(values) {
  const half = (Math.max(0, ...values) || 2) / 2;
  const unit = 10 ** Math.floor(Math.log10(half));
  const step = unit * ([1, 1.5, 2, 3, 5].find((factor) => factor * unit >= half) ?? 10);
  return { ticks: [0, step, 2 * step], share: (value) => value / (2 * step) };
}

/** @type {(values: number[]) => Scale} */
export function logarithmic(values) {
  const powers = (values.length ? values : [1e-3]).map((value) => Math.log10(Math.max(value, 1e-6)));
  const low = Math.floor(Math.min(...powers));
  const high = Math.max(low + 1, Math.ceil(Math.max(...powers)));
  const ticks = Array.from({ length: high - low + 1 }, (_, at) => 10 ** (low + at));
  return { ticks, share: (value) => Math.max(0, Math.log10(value) - low) / (high - low) };
}

/**
 * @param {Element} place
 * @param {Series[]} series
 * @param {(values: number[]) => Scale} scaleOf
 * @param {(value: number) => string} format
 */
export function plot(place, series, scaleOf, format) {
  const width = place.clientWidth;
  const scale = scaleOf(series.flatMap(({ values }) => values.filter((value) => value !== null)));
  const span = Math.max(1, Math.ceil((series[0].values.length - 1) / 60)) * 60;
  /** @type {(ago: number) => number} */
  const x = (ago) => width - RIGHT - (ago / span) * (width - LEFT - RIGHT);
  /** @type {(value: number) => number} */
  const y = (value) => HEIGHT - BOTTOM - scale.share(value) * (HEIGHT - TOP - BOTTOM);
  const grid = scale.ticks.flatMap((tick) => [
    svg("line", { x1: x(span), x2: x(0), y1: y(tick), y2: y(tick) }),
    svg("text", { x: LEFT - 6, y: y(tick) + 4, "text-anchor": "end" }, format(tick)),
  ]);
  const lines = series.map(({ name, values }) => {
    const steps = values.map((value, at) => {
      if (value === null) return "";
      const point = `${x(values.length - 1 - at).toFixed(1)} ${y(value).toFixed(1)}`;
      // A line of no length shows a lone value as a dot.
      return (values[at - 1] ?? null) === null ? `M${point}h0` : `L${point}`;
    });
    return svg("path", { class: name, d: steps.join("") });
  });
  const legend = series.map(({ name, values }) => {
    const last = values.at(-1) ?? null;
    return html("span", {}, html("b", { class: name }, name), last === null ? "–" : format(last));
  });
  const axis = [
    svg("text", { x: x(span), y: HEIGHT - 4 }, `${span / 60} min ago`),
    svg("text", { x: x(0), y: HEIGHT - 4, "text-anchor": "end" }, "now"),
  ];
  const picture = svg("svg", { width, height: HEIGHT, "aria-hidden": "true" }, ...grid, ...axis, ...lines);
  show(place, picture, html("p", { class: "legend" }, ...legend));
}
