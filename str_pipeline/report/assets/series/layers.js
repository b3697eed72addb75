// What a chart is made of.
//
// A layer has a `shape` ("line", "band" or "dots"), a `table` and its `values`, a `style` that names its
// colour, and a `label`. A band also has `upper`.

const BAND_OPACITY = 0.18;
// The library would add the year, and on a phone two such dates run into each other. So it is in a corner.
const TICKS_WITHIN_A_DAY = [
  { dtickrange: [1000, MINUTE - 1], value: "%H:%M:%S\n%b %-d" },
  { dtickrange: [MINUTE, DAY - 1], value: "%H:%M\n%b %-d" },
];

const YEAR_IN_CORNER_BELOW = 14 * DAY;

const yearsOf = (view) => [...new Set(view.map((x) => isoStamp(x).slice(0, 4)))].join("–");
const formatValue = (layer, value) => (layer.format ?? formatEstimate)(value, layer.table.noise);
const lineLayer = (table, name, style, label, rest = {}) => ({
  shape: "line",
  table,
  values: table.columns.get(name),
  style,
  label,
  ...rest,
});
const observedLayer = (table) =>
  lineLayer(table, "y", "observed", "observed", { isObserved: true, format: formatObserved });

/**
 * A band for each level that the table has bounds of, widest first. Bounds without one in their names have
 * `level`.
 */
function bandLayers(table, name, style, label, level) {
  const bands = [...table.columns.keys()].flatMap((column) => {
    const suffix =
      column.startsWith(name + "_lower") && /^(_[\d.]+)?$/.exec(column.slice(name.length + "_lower".length));
    const upper = suffix && table.columns.get(`${name}_upper${suffix[0]}`);
    const percent = suffix && (suffix[0].slice(1) || level);
    return upper
      ? [
          {
            shape: "band",
            table,
            values: table.columns.get(column),
            upper,
            style,
            percent,
            label: percent ? `${percent}% ${label}` : label,
          },
        ]
      : [];
  });
  // A narrower band lies on the wider ones, and so looks darker.
  return bands
    .sort((a, b) => b.percent - a.percent)
    .map((band, depth) => ({ ...band, opacity: 1 - (1 - BAND_OPACITY) ** (depth + 1) }));
}

/** The axis of a series' own times. An hour that the clocks repeat is named with its offset. */
function timeAxis(clock) {
  const name = ({ stamps, offsets }, row) => {
    const isNearChange =
      offsets &&
      [-12, -1, 1, 12].some(
        (by) => offsets[row + by] !== offsets[row] && Math.abs(stamps[row + by] - stamps[row]) < 12 * HOUR,
      );
    const hasWeekday =
      clock.calendar &&
      !(stamps[row + 1] - stamps[row] > 20 * DAY || stamps[row] - stamps[row - 1] > 20 * DAY);
    return (
      (hasWeekday ? dateParts(stamps[row], { weekday: "short" }) + " " : "") +
      formatTime(stamps[row], clock) +
      (isNearChange ? ` (${formatOffset(offsets[row])})` : "")
    );
  };
  return {
    calendar: clock.calendar,
    name,
    corner: clock.calendar && ((view) => (view[1] - view[0] < YEAR_IN_CORNER_BELOW ? yearsOf(view) : "")),
    ticks: clock.calendar ? { tickformatstops: TICKS_WITHIN_A_DAY } : {},
  };
}

/** The first row in view, and the one after the last. */
function rowsInView({ x }, [from, to]) {
  let end = firstAtOrAfter(x, to);
  while (x[end] === to) end++;
  return [firstAtOrAfter(x, from), end];
}
