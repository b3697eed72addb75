// Time charts in SVG that share one zoomable axis. A path holds at most a few points for each pixel.

const MARGIN = { left: 64, right: 14, top: 8, bottom: 22 };
const MINUTE = 60e3, HOUR = 60 * MINUTE, DAY = 24 * HOUR, MONTH = 30.44 * DAY;
const CLOCK_STEPS = [1e3, 5e3, 15e3, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR,
  DAY, 2 * DAY, 7 * DAY, 14 * DAY];
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 6000];

function firstAtOrAfter(xs, x) {
  let low = 0, high = xs.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (xs[middle] < x) low = middle + 1;
    else high = middle;
  }
  return low;
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.max(0, Math.floor(high / step) - first + 1) }, (_, i) => (first + i) * step);
}

function numberTicks(low, high, count, useGrouping = true) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.8);
  const size = Math.max(Math.abs(low), Math.abs(high));
  const notation = size < 1e-4 || size >= 1e15 ? "scientific" : size >= 1e6 && step >= size / 1e3 ? "compact" : "standard";
  const format = new Intl.NumberFormat("en", { notation, useGrouping, maximumSignificantDigits: 12 });
  return multiples(low, high, step).map((at) => [at, format.format(at + 0)]);
}

// Stamps arrive on the series' own clock, so they are read as UTC whatever the reader's zone is.
const isoStamp = (x) => new Date(x).toISOString().slice(0, 19).replace("T", " ");
const formatStamp = (x) => isoStamp(x).replace(/:00$/, "").replace(/ 00:00$/, "");

function calendarTicks(low, high, count) {
  const rough = (high - low) / count;
  const date = (x, parts) => new Date(x).toLocaleDateString("en-GB", { timeZone: "UTC", ...parts });
  const step = CLOCK_STEPS.find((candidate) => candidate >= rough);
  if (step) {
    const label = (x) => (x % DAY ? formatStamp(x).slice(11) : date(x, { day: "numeric", month: "short", year: "numeric" }));
    return multiples(low, high, step).map((x) => [x, label(x)]);
  }
  const months = MONTH_STEPS.find((candidate) => candidate * MONTH >= rough) ?? MONTH_STEPS.at(-1);
  const monthOf = (x) => new Date(x).getUTCFullYear() * 12 + new Date(x).getUTCMonth();
  return multiples(monthOf(low), monthOf(high), months)
    .map((month) => new Date(0).setUTCFullYear(Math.floor(month / 12), month % 12, 1))
    .filter((x) => x >= low)
    .map((x) => [x, date(x, months < 12 ? { month: "short", year: "numeric" } : { year: "numeric" })]);
}

/** The rows in view as runs without gaps; in a run, each pixel has its first, last, least and greatest value. */
function pixelRuns(xs, lows, highs, view, toX) {
  const runs = [[]];
  const end = Math.min(firstAtOrAfter(xs, view[1]) + 1, xs.length);
  for (let i = Math.max(firstAtOrAfter(xs, view[0]) - 1, 0); i < end; i++) {
    const run = runs.at(-1), low = lows[i], high = highs[i];
    if (Number.isNaN(low) || Number.isNaN(high)) {
      if (run.length) runs.push([]);
      continue;
    }
    const x = toX(xs[i]), pixel = run.at(-1);
    if (pixel && x - pixel.x < 1) {
      pixel.low = Math.min(pixel.low, low);
      pixel.high = Math.max(pixel.high, high);
      pixel.last = low;
    } else run.push({ x, low, high, first: low, last: low });
  }
  return runs.filter((run) => run.length);
}

function layerPath(layer, view, toX, toY) {
  const point = (x, value) => `${x.toFixed(1)},${toY(value).toFixed(1)}`;
  const runs = pixelRuns(layer.x, layer.values, layer.upper ?? layer.values, view, toX);
  if (layer.shape === "dots") {
    return runs.flat().map((p) => `M${point(p.x, p.low)}h0M${point(p.x, p.high)}h0`).join("");
  }
  if (layer.shape === "band") {
    const outline = (run) => [...run.map((p) => point(p.x, p.high)), ...run.map((p) => point(p.x, p.low)).reverse()];
    return runs.map((run) => `M${outline(run).join("L")}Z`).join("");
  }
  const stroke = (p) => (p.low === p.high ? [p.low] : [p.first, p.low, p.high, p.last]).map((v) => point(p.x, v));
  return runs.map((run) => `M${run.flatMap(stroke).join("L")}h0`).join("");
}

function valueRange(layers, view) {
  const extent = (shapes) => {
    let low = Infinity, high = -Infinity;
    for (const layer of layers.filter((candidate) => shapes.includes(candidate.shape))) {
      for (let i = firstAtOrAfter(layer.x, view[0]); i < layer.x.length && layer.x[i] <= view[1]; i++) {
        const top = (layer.upper ?? layer.values)[i];
        if (layer.values[i] < low) low = layer.values[i];
        if (top > high) high = top;
      }
    }
    return [low, high];
  };
  let [low, high] = extent(["line"]);
  if (low > high) return [0, 1];
  // A very wide band may run off the chart, rather than flatten the lines.
  const [bandLow, bandHigh] = extent(["band"]), room = high - low || Infinity;
  [low, high] = [Math.max(Math.min(low, bandLow), low - room), Math.min(Math.max(high, bandHigh), high + room)];
  const flat = high - low <= 1e-11 * Math.abs(high);
  const pad = flat ? Math.abs(high) * 0.1 || 1 : (high - low) * 0.06;
  return [low - pad, high + pad];
}

/** Charts above one another. Dragging on any of them zooms them all. */
class ChartStack {
  constructor(calendar, extent, spans) {
    const whole = extent[0] < extent[1] ? extent : [extent[0] - 1, extent[1] + 1];
    Object.assign(this, { calendar, whole, view: whole, spans, charts: [] });
  }

  add(title, height, layers) {
    const chart = { title, height, layers, node: html("div", { class: "chart" }) };
    this.charts.push(chart);
    return chart.node;
  }

  zoom(view = this.whole) {
    this.view = [Math.max(view[0], this.whole[0]), Math.min(view[1], this.whole[1])];
    if (!(this.view[0] < this.view[1])) this.view = this.whole;
    this.draw();
  }

  draw() {
    const width = Math.max(this.charts[0].node.clientWidth, 280);
    for (const chart of this.charts) this.drawChart(chart, width);
  }

  drawChart(chart, fullWidth) {
    const width = fullWidth - MARGIN.left - MARGIN.right, height = chart.height - MARGIN.top - MARGIN.bottom;
    const [from, to] = this.view, [low, high] = valueRange(chart.layers, this.view), inset = 4;
    const toX = (x) => inset + ((x - from) / (to - from)) * (width - 2 * inset);
    const fromX = (pixel) => from + ((pixel - inset) / (width - 2 * inset)) * (to - from);
    const toY = (value) => Math.max(-1e5, Math.min(1e5, ((high - value) / (high - low)) * height));

    const axes = svg("g", { transform: `translate(${MARGIN.left},${MARGIN.top})` });
    for (const [at, label] of numberTicks(low, high, Math.max(3, height / 45))) {
      axes.append(svg("line", { class: "grid", x2: width, y1: toY(at), y2: toY(at) }),
        svg("text", { x: -6, y: toY(at) + 4, "text-anchor": "end" }, label));
    }
    const ticks = this.calendar ? calendarTicks(from, to, width / 95) : numberTicks(from, to, width / 95, false);
    for (const [at, label] of ticks) {
      const anchor = toX(at) > width - 25 ? "end" : "middle";
      axes.append(svg("line", { class: "grid", x1: toX(at), x2: toX(at), y2: height + 3 }),
        svg("text", { x: toX(at), y: height + 16, "text-anchor": anchor }, label));
    }

    const plot = svg("svg", { x: MARGIN.left, y: MARGIN.top, width, height });
    for (const span of this.spans.filter((s) => s.to >= from && s.from <= to)) {
      const x = toX(span.from) - 2;
      plot.append(svg("rect", { class: "span " + span.style, x, width: toX(span.to) + 2 - x, height }));
    }
    for (const layer of chart.layers) {
      plot.append(svg("path", { class: `${layer.shape} ${layer.style}`, d: layerPath(layer, this.view, toX, toY) }));
    }
    const picture = svg("svg", { width: fullWidth, height: chart.height, role: "img", "aria-label": chart.title ?? "series" }, axes, plot);
    chart.node.replaceChildren(...(chart.title ? [html("h3", {}, chart.title)] : []), picture);
    this.followPointer(chart, picture, plot, fromX);
  }

  followPointer(chart, picture, plot, fromX) {
    const tip = html("div", { class: "tip", hidden: "" });
    const cursor = svg("rect", { class: "band model", height: "100%", width: 0 });
    chart.node.append(tip);
    plot.append(cursor);
    let anchor = null;
    const pixelOf = (event) => event.clientX - picture.getBoundingClientRect().left - MARGIN.left;
    fill(picture, {
      pointerdown: (event) => {
        anchor = pixelOf(event);
        picture.setPointerCapture(event.pointerId);
      },
      pointermove: (event) => {
        const pixel = pixelOf(event), start = anchor ?? pixel, onLeft = pixel < picture.clientWidth / 2;
        fill(cursor, { x: Math.min(start, pixel), width: Math.abs(pixel - start) + 1 }, []);
        tip.textContent = this.readout(chart.layers, fromX(pixel));
        tip.style.left = `${pixel + MARGIN.left + (onLeft ? 14 : -14)}px`;
        tip.style.transform = onLeft ? "" : "translateX(-100%)";
        tip.hidden = false;
      },
      pointerup: (event) => {
        const ends = [anchor ?? pixelOf(event), pixelOf(event)].sort((a, b) => a - b);
        anchor = null;
        if (ends[1] - ends[0] > 5) this.zoom(ends.map(fromX));
      },
      pointerleave: () => {
        tip.hidden = true;
        cursor.setAttribute("width", 0);
      },
      dblclick: () => this.zoom(),
    }, []);
  }

  readout(layers, x) {
    const nearest = layers.filter((layer) => layer.label).map((layer) => {
      const after = Math.min(firstAtOrAfter(layer.x, x), layer.x.length - 1);
      const row = after > 0 && x - layer.x[after - 1] < layer.x[after] - x ? after - 1 : after;
      return { layer, row, at: layer.x[row] };
    });
    const at = nearest.reduce((a, b) => (Math.abs(b.at - x) < Math.abs(a.at - x) ? b : a)).at;
    const lines = nearest.filter((found) => found.at === at).reverse().map(({ layer, row }) =>
      `${layer.label}: ${formatNumber(layer.values[row], layer.digits)}` + (layer.upper ? ` to ${formatNumber(layer.upper[row])}` : ""));
    return [this.calendar ? formatStamp(at) : String(Number(at.toPrecision(10))), ...lines].join("\n");
  }
}
