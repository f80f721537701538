// The graphs of throughput and latency, from the readings that the peer has kept.

import { byId, legend, show, svg } from "./dom.js";
import { duration, time, whole } from "./format.js";

/** @typedef {"actions" | "writes" | "reads" | "write_median_ms" | "write_p99_ms" | "read_median_ms"} Figure */
/** @typedef {{age_ms: number} & Record<Figure, ?number>} Reading */
/** @typedef {{tone: string, name: string, figure: Figure}} Series */

/** The graphs of a peer that has only just started span this long. */
const SPAN_MIN_MS = 10_000;
const [HEIGHT, LEFT, TOP] = [130, 50, 8];

/** The least of 1, 2, 5, 10 and so on that is at least `value`. @type {(value: number) => number} */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((factor) => factor * power >= value) ?? 10);
}

/** @type {(id: string, readings: Reading[], format: (value: number) => string, series: Series[]) => void} */
function chart(id, readings, format, series) {
  const [width, end] = [byId(id).clientWidth, readings.at(-1)?.age_ms ?? 0];
  const span = Math.max(SPAN_MIN_MS, (readings[0]?.age_ms ?? 0) - end);
  const values = series.map(({ figure }) => readings.map((reading) => reading[figure]));
  const top = roundUp(Math.max(1, ...values.flat().map(Number)));
  /** @type {(value: number) => number} */
  const y = (value) => TOP + (1 - value / top) * (HEIGHT - TOP - 18);
  const rules = [0, top / 2, top].flatMap((value) => [
    svg("path", { class: "rule", d: `M${LEFT} ${y(value)}H${width}` }),
    svg("text", { class: "faint end", x: LEFT - 6, y: y(value) }, value.toLocaleString("en")),
  ]);
  const lines = values.map((points, line) => {
    const steps = points.map((value, index) => {
      const x = width - 1 - ((readings[index].age_ms - end) / span) * (width - LEFT - 1);
      return value === null ? "" : `${typeof points[index - 1] === "number" ? "L" : "M"}${x.toFixed(1)} ${y(value).toFixed(1)}h0`;
    });
    return svg("path", { class: `series ${series[line].tone}`, d: steps.join("") });
  });
  show(id,
    svg("svg", { width, height: HEIGHT, "aria-hidden": "true" }, ...rules, ...lines,
      svg("text", { class: "faint", x: LEFT, y: HEIGHT - 6 }, `${duration(span)} ago`),
      svg("text", { class: "faint end", x: width, y: HEIGHT - 6 }, "now")),
    legend(series.map(({ tone, name }, line) => {
      const last = values[line].at(-1) ?? null;
      return [tone, `${name} ${last === null ? "–" : format(last)}`];
    })));
}

/** @param {Reading[]} readings The oldest first. */
export function drawTraffic(readings) {
  chart("throughput", readings, whole, [
    { tone: "warning", name: "cluster's log", figure: "actions" },
    { tone: "good", name: "writes here", figure: "writes" },
    { tone: "moving", name: "reads here", figure: "reads" },
  ]);
  chart("latency", readings, time, [
    { tone: "held", name: "write p99", figure: "write_p99_ms" },
    { tone: "good", name: "write median", figure: "write_median_ms" },
    { tone: "moving", name: "read median", figure: "read_median_ms" },
  ]);
}
