// The range of a chart's values.

// Values are left off the chart only if they are few, and would flatten the rest to this share of its height.
const FLATTENED_SHARE = 0.02;
const MOST_LEFT_OFF_SHARE = 0.02;

function valuesInView(layers, view) {
  const parts = layers.flatMap((layer) =>
    [layer.values, layer.upper]
      .filter(Boolean)
      .map((values) => values.subarray(...rowsInView(layer.table, view))),
  );
  const all = new Float64Array(parts.reduce((sum, part) => sum + part.length, 0));
  let count = 0;
  for (const part of parts) for (const value of part) if (Number.isFinite(value)) all[count++] = value;
  return all.subarray(0, count);
}

function extentOf(values) {
  let low = Infinity;
  let high = -Infinity;
  for (let i = 0; i < values.length; i++) {
    if (values[i] < low) low = values[i];
    if (values[i] > high) high = values[i];
  }
  return [low, high];
}

/** The extent of the values, without the few that lie so far out that nothing could be seen of the others. */
function extentOfMost(values) {
  const whole = extentOf(values);
  const stride = Math.ceil(values.length / 5000);
  const sample = values.filter((_, i) => i % stride === 0).sort();
  const few = Math.ceil(sample.length * MOST_LEFT_OFF_SHARE);
  const [low, high] = [sample[few], sample.at(-1 - few)];
  const reach = (high - low) / FLATTENED_SHARE;
  const isFlat = !(high - low > 1e-9 * Math.abs(high));
  return isFlat || sample.length < 10
    ? whole
    : extentOf(values.filter((value) => value >= low - reach && value <= high + reach));
}

function valueRange(layers, view) {
  const ofLines = layers
    .filter((layer) => layer.shape === "line")
    .map((layer) => extentOfMost(valuesInView([layer], view)));
  let [low, high] = extentOf(ofLines.flat().filter(Number.isFinite));
  if (low > high) return [0, 1];
  // A very wide band may run off the chart, rather than flatten the observed values.
  const [bandLow, bandHigh] = extentOf(
    valuesInView(
      layers.filter((layer) => layer.shape === "band"),
      view,
    ),
  );
  const room = (layers.some((layer) => layer.isObserved) && 3 * (high - low)) || Infinity;
  [low, high] = [
    Math.max(Math.min(low, bandLow), low - room),
    Math.min(Math.max(high, bandHigh), high + room),
  ];
  const pad = high - low <= 1e-14 * Math.abs(high) ? Math.abs(high) * 0.1 || 1 : (high - low) * 0.06;
  return [low - pad, high + pad];
}

/** The rows of the lines that lie beyond the range of the axis, each as [x, value, layer]. */
function pointsBeyond(layers, view, [low, high]) {
  return layers
    .filter((layer) => layer.shape === "line")
    .flatMap((layer) => {
      const [first, end] = rowsInView(layer.table, view);
      const found = [];
      for (let row = first; row < end; row++) {
        if (layer.values[row] < low || layer.values[row] > high) {
          found.push([layer.table.x[row], layer.values[row], layer]);
        }
      }
      return found;
    });
}

const sizeOf = (range) => Math.max(...range.map(Math.abs));
const needsExponent = (range) => sizeOf(range) < 1e-4 || sizeOf(range) >= 1e15;

/** About how long the labels of an axis get. It leaves room for a sign, a point and a suffix. */
function lettersInTicks(range) {
  const digits = magnitude(sizeOf(range)) - magnitude((range[1] - range[0]) / 5) + 1;
  return digits + 3 + (needsExponent(range) ? 4 : Math.max(-magnitude(sizeOf(range)), 0));
}
