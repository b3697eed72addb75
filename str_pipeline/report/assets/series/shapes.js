// The shape of each cycle, and how it has changed.

// The shape of a calendar cycle is drawn on the dates of a leap year that began on a Monday.
const SHAPE_ORIGIN = Date.UTC(2024, 0, 1);
const SHAPE_TICKS = {
  day: { tickformat: "%H:%M" },
  week: { tickformat: "%a", dtick: DAY },
  year: { tickformat: "%b", dtick: "M2" },
  month: { tickformat: "day %-d" },
  quarter: { tickformat: "day %-j" },
};

function shapeAxis(unit, table) {
  if (unit === "steps") return { calendar: false, name: ({ x }, row) => `step ${formatNumber(x[row])}` };
  const name = ({ x }, row) => {
    const time = table.step < DAY ? isoStamp(x[row]).slice(11, 16) : "";
    const day = `day ${Math.floor((x[row] - SHAPE_ORIGIN) / DAY) + 1}`;
    const date = {
      day: "",
      week: dateParts(x[row], { weekday: "long" }),
      year: dateParts(x[row], { month: "long", ...(table.step < 20 * DAY && { day: "numeric" }) }),
    };
    return `${date[unit] ?? day} ${time}`.trim();
  };
  // A day of many rows is named at its middle, or the name would stand between two days.
  const ticklabelmode = unit === "week" && table.step < DAY ? "period" : "instant";
  return { calendar: true, name, ticks: { ...SHAPE_TICKS[unit], ticklabelmode } };
}

/** Weeks fall on other dates each year, so years are read at the same places to be compared. */
function atPlaces(line, places) {
  const { x, y } = line;
  const valueAt = (place) => {
    const after = Math.min(Math.max(firstAtOrAfter(x, place), 1), x.length - 1);
    const share = Math.min(Math.max((place - x[after - 1]) / (x[after] - x[after - 1]), 0), 1);
    return x.length > 1 ? y[after - 1] + share * (y[after] - y[after - 1]) : y[0];
  };
  return { ...line, x: places, y: places.map(valueAt) };
}

function shapeChart({ term, kind, unit, lines }, clock) {
  const swings = lines.map(({ y }) =>
    extentOf(y.filter((value) => value !== null)).reduce((low, high) => high - low),
  );
  const period = ({ from, to }) => {
    if (unit === "year") {
      const [first, last] = [from, to].map((x) => dateParts(x, { month: "short", year: "numeric" }));
      return first.slice(-4) === last.slice(-4) ? first.slice(-4) : `${first} to ${last}`;
    }
    return formatPeriod(
      clock.calendar && to - from >= DAY ? { from: from - (from % DAY), to: to - (to % DAY) } : { from, to },
      { calendar: clock.calendar },
    );
  };
  const layers = lines.map((own, number) => {
    const line = unit === "year" ? atPlaces(own, lines.at(-1).x) : own;
    const x =
      unit === "steps" ? line.x : line.x.map((minutes) => SHAPE_ORIGIN + Math.round(minutes * 60) * 1000);
    const age = lines.length - 1 - number;
    const table = tableOfLists({ x, y: line.y }, swings.at(-1) / 10);
    return lineLayer(table, "y", age ? (number ? "faint" : "caution") : "model", period(line));
  });
  const title =
    unit === "steps" ? `One turn of ${term}` : `One ${kind || unit}${term === unit ? "" : ` (${term})`}`;
  const zoom = new Zoom(layers.map((layer) => layer.table));
  const chart = new Chart({
    title,
    height: 190,
    layers,
    zoom,
    axis: shapeAxis(unit, layers.at(-1).table),
    canZoom: false,
  });
  const change = Math.round(100 * (swings.at(-1) / swings[0] - 1));
  const comparison = change ? `${Math.abs(change)}% ${change > 0 ? "more" : "less"} than` : "as much as";
  const since = lines.length > 1 && Number.isFinite(change) ? `, ${comparison} in ${period(lines[0])}` : "";
  return fill(chart.node, {}, [
    aside(`From low to high it spans ${formatNumber(swings.at(-1), 3)}${since}.`),
  ]);
}

function shapesPanel({ portrait }, clock) {
  if (!portrait.shapes?.length) return null;
  const hasDays = ["day", "week"].every((unit) => portrait.shapes.some((shape) => shape.unit === unit));
  return panel(
    "shapes",
    "Seasonal shapes",
    aside(
      `What each cycle contributes, lately and earlier, ${describeScale(portrait)}.`,
      hasDays && " The week includes the pattern of its days.",
    ),
    html(
      "div",
      { class: "charts" },
      portrait.shapes.map((shape) => shapeChart(shape, clock)),
    ),
  );
}
