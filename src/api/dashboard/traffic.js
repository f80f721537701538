// Throughput and latency, from the differences between readings of /metrics.

import { byId, legend, show, svg, time, whole } from "./dom.js";

/** @typedef {{at: number, values: Map<string, number>}} Reading */
/** @typedef {{tone: string, name: string, value: (now: Reading, index: number) => ?number}} Series */

const SPAN_MS = 120_000;
/** Before that, the charts span only the time that the page has been open. */
const SPAN_MIN_MS = 20_000;
const LATENCY_READINGS = 5;
const [HEIGHT, LEFT, TOP] = [130, 50, 8];
const ACTIONS = "pulsetree_actions_delivered_total";
const DURATIONS = "pulsetree_request_duration_seconds";

/** @type {Reading[]} */
let readings = [];

/** @param {string} text In Prometheus's format. */
export function noteMetrics(text) {
  const lines = text.split("\n").filter((line) => line.startsWith(ACTIONS) || line.startsWith(DURATIONS));
  const values = new Map(lines.map((line) => line.split(" ")).map(([name, value]) => [name, Number(value)]));
  const at = performance.now();
  const hasRestarted = readings.slice(-1).some((last) => [...values].some(([name, value]) => value < (last.values.get(name) ?? 0)));
  readings = [...readings.filter((reading) => !hasRestarted && at - reading.at <= SPAN_MS), { at, values }];
}

/** @type {(name: string, from: Reading, to: Reading) => number} */
const rise = (name, from, to) => (to.values.get(name) ?? 0) - (from.values.get(name) ?? 0);

/** @type {(name: string) => Series["value"]} */
const rate = (name) => (now, index) =>
  index ? (1000 * rise(name, readings[index - 1], now)) / (now.at - readings[index - 1].at) : null;

/**
 * In milliseconds, taking the requests of a bucket to be spread evenly over it.
 * @type {(kind: string, share: number) => Series["value"]}
 */
const quantile = (kind, share) => (now, index) => {
  const before = readings[Math.max(0, index - LATENCY_READINGS)];
  const rank = share * rise(`${DURATIONS}_count{kind="${kind}"}`, before, now);
  let [low, below] = [0, 0];
  for (const name of now.values.keys()) {
    if (rank === 0 || !name.startsWith(`${DURATIONS}_bucket{kind="${kind}"`)) continue;
    const [high, count] = [Number(name.split('"')[3]), rise(name, before, now)];
    if (count >= rank) return 1000 * (Number.isFinite(high) ? low + ((high - low) * (rank - below)) / (count - below) : low);
    [low, below] = [high, count];
  }
  return null;
};

/** The least of 1, 2, 5, 10 and so on that is at least `value`. @type {(value: number) => number} */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((factor) => factor * power >= value) ?? 10);
}

/** @type {(id: string, format: (value: number) => string, series: Series[]) => void} */
function chart(id, format, series) {
  const [width, end] = [byId(id).clientWidth, readings[readings.length - 1].at];
  const span = Math.max(SPAN_MIN_MS, end - readings[0].at);
  const values = series.map(({ value }) => readings.map(value));
  const top = roundUp(Math.max(1, ...values.flat().map(Number)));
  /** @type {(value: number) => number} */
  const y = (value) => TOP + (1 - value / top) * (HEIGHT - TOP - 18);
  const rules = [0, top / 2, top].flatMap((value) => [
    svg("path", { class: "rule", d: `M${LEFT} ${y(value)}H${width}` }),
    svg("text", { class: "faint end", x: LEFT - 6, y: y(value) }, value.toLocaleString("en")),
  ]);
  const lines = values.map((points, line) => {
    const steps = points.map((value, index) => {
      const x = width - 1 - ((end - readings[index].at) / span) * (width - LEFT - 1);
      return value === null ? "" : `${typeof points[index - 1] === "number" ? "L" : "M"}${x} ${y(value)}h0`;
    });
    return svg("path", { class: `series ${series[line].tone}`, d: steps.join("") });
  });
  show(id,
    svg("svg", { width, height: HEIGHT, "aria-hidden": "true" }, ...rules, ...lines,
      svg("text", { class: "faint", x: LEFT, y: HEIGHT - 6 }, `${whole(span / 1000)} s ago`),
      svg("text", { class: "faint end", x: width, y: HEIGHT - 6 }, "now")),
    legend(series.map(({ tone, name }, line) => {
      const last = values[line][readings.length - 1];
      return [tone, `${name} ${last === null ? "–" : format(last)}`];
    })));
}

export function drawTraffic() {
  chart("throughput", whole, [
    { tone: "warning", name: "cluster's log", value: rate(ACTIONS) },
    { tone: "good", name: "writes here", value: rate(`${DURATIONS}_count{kind="write"}`) },
    { tone: "moving", name: "reads here", value: rate(`${DURATIONS}_count{kind="read"}`) },
  ]);
  chart("latency", time, [
    { tone: "held", name: "write p99", value: quantile("write", 0.99) },
    { tone: "good", name: "write median", value: quantile("write", 0.5) },
    { tone: "moving", name: "read median", value: quantile("read", 0.5) },
  ]);
}
