// The parts of a series' page that explain it: shocks, curves, components, its outline and diagnostics.

const TEST_NAMES = {
  autocorrelation: "Autocorrelation left over",
  spread_by_level: "Spread that changes with the level",
  spread_over_time: "Spread that changes over time",
  tails: "Heavy tails",
  dispersion: "More spread than the counts' family has",
};

function describeScale({ transform, areFactors }) {
  if (areFactors) return "as factors on the trend, which is in the data's units";
  return transform ? `on the ${transform} scale of the fit` : "in the data's units";
}

function curvesPanel({ portrait }) {
  if (!portrait.curves?.length) return null;
  const charts = portrait.curves.map(({ term, level, x, estimate, lower, upper }) => {
    const table = tableOfLists(
      { x, effect: estimate, effect_lower: lower, effect_upper: upper },
      Math.max(...estimate.map(Math.abs)) / 10,
    );
    const layers = [
      ...bandLayers(table, "effect", "model", "interval", level),
      lineLayer(table, "effect", "model", "effect"),
    ];
    const axis = { calendar: false, name: (_, row) => `${term} = ${formatEstimate(x[row], table.step)}` };
    return new Chart({
      title: `Effect of ${term}`,
      height: 220,
      layers,
      zoom: new Zoom([table]),
      axis,
      canZoom: false,
    }).node;
  });
  return panel(
    "curves",
    "Covariate curves",
    aside(`The effect at each value of a covariate, ${describeScale({ transform: portrait.transform })}.`),
    html("div", { class: "charts" }, charts),
  );
}

const SHOCK_NAMES = {
  spike: "Spike, left to the remainder",
  step: "Step in the trend",
  slide: "Gradual move of the trend",
  fade: "Move of the trend that wore off",
  halt: "Halt at one value",
};

function shocksPanel({ portrait, components }, clock, zoomTo) {
  if (!portrait.shocks?.length) return null;
  const format = (value) => formatEstimate(value, components.noise, 2);
  const table = new PagedTable(
    [
      {
        title: "When",
        style: "name",
        cell: (shock) =>
          html("button", { class: "link", click: () => zoomTo(shock) }, formatPeriod(shock, clock)),
      },
      { title: "What", cell: (shock) => SHOCK_NAMES[shock.kind] },
      { title: "Size", label: "size", style: "number tight", cell: ({ size }) => format(size[0]) },
      {
        title: "95% interval",
        label: "95% interval",
        style: "number tight",
        cell: ({ size }) => size.slice(1).map(format).join(" to "),
      },
    ],
    6,
    "",
  );
  const scale = describeScale({ transform: portrait.transform });
  return panel(
    "shocks",
    "Shocks",
    aside(`What the fit has set apart, so that it does not bend the pattern. Sizes are ${scale}.`),
    table.show(portrait.shocks),
  );
}

function partsOf({ columns }) {
  const isBound = (name) =>
    columns.has(/^(.*)_(lower|upper)(_[\d.]+)?$/s.exec(name)?.[1]) && !columns.has(name + "_lower");
  return [...columns.keys()].filter((name) => !["x", "offset"].includes(name) && !isBound(name));
}

function partLayers(table, name, style, level, label) {
  if (!table?.columns.has(name)) return [];
  if (name === "remainder") return [lineLayer(table, name, "observed", name, { isObserved: true })];
  return [...bandLayers(table, name, style, "interval", level), lineLayer(table, name, style, label)];
}

function componentsPanel({ components, ahead, portrait, levels }, zoom, clock, spans) {
  const charts = partsOf(components).map((name) => {
    const label = portrait.areFactors && name.includes("_") ? "factor" : "value";
    const layers = [
      ...partLayers(ahead, name, "forecast", levels.forecast, "forecast"),
      ...partLayers(components, name, "model", levels.components, label),
    ];
    const title = capitalised(name).replace("_", ": ");
    return new Chart({ title, height: 150, layers, zoom, axis: timeAxis(clock), spans }).node;
  });
  return panel(
    "components",
    "Components",
    aside(`${capitalised(describeScale(portrait))}. They zoom with the first chart.`),
    charts,
  );
}

function outlinePanel({ portrait, history }, clock) {
  if (!portrait.outline) return null;
  const table = tableOfLists(portrait.outline, history.noise);
  table.breaks.fill(0);
  const layers = [
    { ...observedLayer(table), style: "faint", label: "highs and lows", isObserved: false },
    lineLayer(table, "level", "model", "level"),
  ];
  const title = "The whole history";
  return panel(
    "outline",
    title,
    aside("An outline from the latest fit. It does not have every row."),
    new Chart({
      title,
      showsTitle: false,
      height: 190,
      layers,
      zoom: new Zoom([table]),
      axis: timeAxis(clock),
      canZoom: false,
    }).node,
  );
}

const SIZE_MEANINGS = {
  seasonality: "the correlation with one period before",
  autocorrelation: "the largest correlation with an earlier row",
  spread: "the spread in the top third, divided by that in the bottom third",
  tails: "the excess kurtosis, which is 0 for normal noise",
  dispersion: "the variance, divided by the family's",
  mirror: "the share of their variance in which they cancel",
};
const DIAGNOSTICS_MEANING =
  "Each test looks for a fault in what the model leaves unexplained. The size says how large the fault is, " +
  "and p how often a sound model would show as much by chance. A test is flagged if its p is below 0.0001 " +
  "and its size matters.";

function describeTest(name) {
  const [, kind, cycle] = /^(seasonality|mirror)_(.*)$/s.exec(name) ?? [];
  if (kind) {
    return kind === "mirror" ? `Trend that mirrors a cycle: ${cycle}` : `Seasonality left over: ${cycle}`;
  }
  return TEST_NAMES[name] ?? name;
}

function diagnosticsPanel({ portrait: { diagnostics, summary } }) {
  const table = new PagedTable(
    [
      { title: "Test for", style: "name", cell: (row) => describeTest(row.test) },
      {
        title: "Result",
        style: "tight",
        cell: (row) => (row.flagged ? chip("caution", "flagged") : chip("muted", "ok")),
      },
      {
        title: "Size",
        label: "size",
        style: "number tight",
        cell: (row) => (row.size === null ? "" : formatNumber(Number(row.size.toFixed(2)), 3)),
      },
      {
        title: "p",
        label: "p",
        style: "number tight",
        cell: (row) => (row.p === null ? "" : row.p < 0.001 ? "< 0.001" : row.p.toFixed(3)),
      },
      {
        title: "The size is",
        label: "The size is",
        style: "prose muted",
        cell: (row) => SIZE_MEANINGS[row.test.split("_")[0]],
      },
      { title: "Remedy", style: "prose", cell: (row) => row.remedy || null },
    ],
    20,
    "The fit has too few rows, or too little noise, to be tested.",
  );
  return panel(
    "diagnostics",
    "Diagnostics",
    diagnostics?.length > 0 && aside(DIAGNOSTICS_MEANING),
    diagnostics ? table.show([...diagnostics].sort((a, b) => b.flagged - a.flagged)) : null,
    html(
      "details",
      { open: !diagnostics && "" },
      html("summary", {}, "The model in full"),
      html("pre", {}, summary),
    ),
  );
}
