// Turns a chart's layers into plotly's traces, for the rows in view.

const DOTTED_BELOW_ROWS = 100;

function colourOf(style, opacity = 1) {
  const hex = getComputedStyle(document.documentElement)
    .getPropertyValue(style === "observed" ? "--ink" : "--" + style)
    .trim();
  return `rgba(${[1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16))},${opacity})`;
}

/**
 * Runs of points without a gap, each point as [x, low, high]. Every row in view is a point, unless there are
 * more than two for each pixel. Then a pixel has its lowest and its highest row, or a band's widest reach.
 */
function pointRuns({ table, values, upper }, view, pixels) {
  const [first, end] = rowsInView(table, view);
  const { x } = table;
  const highs = upper ?? values;
  const width = end - first > 2 * pixels ? (view[1] - view[0]) / pixels : 0;
  const stop = Math.min(end + 1, x.length);
  const runs = [];
  let isBroken = true;
  let lastX = -Infinity;
  for (let row = Math.max(first - 1, 0); row < stop; row++) {
    isBroken ||= table.breaks[row] === 1;
    if (Number.isNaN(values[row]) || Number.isNaN(highs[row])) {
      isBroken = true;
      continue;
    }
    if (isBroken && x[row] - lastX >= 2 * width) runs.push([]);
    let lowest = row;
    let highest = row;
    const edge = x[row] + width;
    while (row + 1 < stop && x[row + 1] < edge && !Number.isNaN(values[row + 1])) {
      row++;
      if (values[row] < values[lowest]) lowest = row;
      if (highs[row] > highs[highest]) highest = row;
    }
    const extremes = lowest === highest ? [lowest] : [lowest, highest].sort((a, b) => a - b);
    const points = upper
      ? [[x[row], values[lowest], upper[highest]]]
      : extremes.map((one) => [x[one], values[one]]);
    runs.at(-1).push(...points);
    isBroken = false;
    lastX = x[row];
  }
  return runs;
}

/** `toAxis` spells an x for the library, which would read a bare number on the reader's own clock. */
function traceOf(layer, view, [low, high], pixels, toAxis) {
  const runs = pointRuns(layer, view, pixels);
  const color = colourOf(layer.style);
  const near = (value) => Math.max(low - 20 * (high - low), Math.min(value, high + 20 * (high - low)));
  const trace = (paths, rest) => {
    const points = paths.flatMap((path) => [...path, null]);
    const [x, y] = [
      points.map((point) => point && toAxis(point[0])),
      points.map((point) => point && near(point[1])),
    ];
    return {
      type: "scatter",
      mode: "lines",
      meta: layer.style + " " + layer.shape,
      hoverinfo: "skip",
      x,
      y,
      ...rest,
    };
  };
  if (layer.shape === "dots") return trace(runs, { mode: "markers", marker: { color, size: 7 } });
  if (layer.shape === "band") {
    const outlines = runs.map((run) => [...run, ...run.map(([x, , top]) => [x, top]).reverse()]);
    const fillcolor = colourOf(layer.style, BAND_OPACITY);
    const hasLonePoint = runs.some((run) => run.length === 1);
    return trace(outlines, {
      fill: "toself",
      fillcolor,
      line: { color: fillcolor, width: hasLonePoint ? 6 : 0 },
    });
  }
  const [first, end] = rowsInView(layer.table, view);
  const isDotted = layer.isObserved && end - first < Math.min(DOTTED_BELOW_ROWS, pixels / 6);
  const line = { color, width: layer.isObserved ? 1.1 : 1.6, simplify: false };
  if (!isDotted && runs.every((run) => run.length > 1)) return trace(runs, { line });
  const size = runs.flatMap((run) => [...run.map(() => (isDotted || run.length === 1 ? 4 : 0)), 0]);
  return trace(runs, {
    line,
    mode: "lines+markers",
    marker: { color, size, opacity: 1, line: { width: 0 } },
  });
}

function arrowsAtEdge(points, [low, high], toAxis) {
  return {
    type: "scatter",
    mode: "markers",
    hoverinfo: "skip",
    cliponaxis: false,
    x: points.map(([x]) => toAxis(x)),
    y: points.map(([, value]) => (value > high ? high : low)),
    marker: {
      color: colourOf("alarm"),
      size: 10,
      symbol: points.map(([, value]) => (value > high ? "triangle-up" : "triangle-down")),
    },
  };
}
