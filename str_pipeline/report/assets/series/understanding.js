// The parts of a series' page that explain it: curves, components, its outline and diagnostics.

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

function componentsPanel({ components, portrait, levels }, zoom, clock, spans) {
  const { columns } = components;
  const isBound = (name) =>
    columns.has(/^(.*)_(lower|upper)(_[\d.]+)?$/s.exec(name)?.[1]) && !columns.has(name + "_lower");
  const charts = [...columns.keys()]
    .filter((name) => !["x", "offset"].includes(name) && !isBound(name))
    .map((name) => {
      const line =
        name === "remainder"
          ? lineLayer(components, name, "observed", name, { isObserved: true })
          : lineLayer(
              components,
              name,
              "model",
              portrait.areFactors && name.includes("_") ? "factor" : "value",
            );
      const layers = [...bandLayers(components, name, "model", "interval", levels.components), line];
      return new Chart({
        title: capitalised(name).replace("_", ": "),
        height: 150,
        layers,
        zoom,
        axis: timeAxis(clock),
        spans,
      }).node;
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
      { title: "Remedy", style: "prose", cell: (row) => row.remedy || null },
    ],
    20,
    "The fit has too few rows, or too little noise, to be tested.",
  );
  return panel(
    "diagnostics",
    "Diagnostics",
    diagnostics ? table.show([...diagnostics].sort((a, b) => b.flagged - a.flagged)) : null,
    html(
      "details",
      { open: !diagnostics && "" },
      html("summary", {}, "The model in full"),
      html("pre", {}, summary),
    ),
  );
}
