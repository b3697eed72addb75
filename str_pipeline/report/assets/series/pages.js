// Reads a series' page, as `encoding.py` wrote it.

function decodePage(content) {
  const bytes = new Uint8Array(content);
  const lineEnd = bytes.indexOf(10);
  const page = JSON.parse(new TextDecoder().decode(bytes.subarray(0, lineEnd)));
  const numbers = fromBytePlanes(bytes.subarray(lineEnd + 1));
  let used = 0;
  for (const [name, { rows, columns, noise }] of Object.entries(page.tables)) {
    page[name] = tableOf(
      new Map(columns.map((column) => [column, numbers.subarray(used, (used += rows))])),
      noise,
    );
  }
  return page;
}

function fromBytePlanes(steps) {
  const bytes = new Uint8Array(steps.length);
  const count = steps.length / 8;
  for (let plane = 0, read = 0, byte = 0; plane < 8; plane++) {
    for (let i = 0; i < count; i++) bytes[8 * i + plane] = byte = (byte + steps[read++]) & 255;
  }
  return new Float64Array(bytes.buffer);
}

/**
 * `stamps` are on the local clock, and `x` is where they are drawn. A line breaks before each row in
 * `breaks`.
 */
function tableOf(columns, noise = 0) {
  const stamps = columns.get("x");
  const offsets = columns.get("offset");
  const gaps = stamps.map((x, i) =>
    i ? x - stamps[i - 1] - (offsets ? offsets[i] - offsets[i - 1] : 0) : 0,
  );
  const steps = gaps.filter((gap) => gap > 0);
  const longestStep = 1.5 * (quantile(steps, 0.85) ?? 1);
  const x = offsets ? withHoursThatRepeat(stamps, offsets) : stamps;
  return {
    columns,
    noise,
    stamps,
    offsets,
    x,
    step: quantile(steps, 0.5) ?? 1,
    longestStep,
    breaks: gaps.map((gap) => gap > longestStep),
  };
}

/** When clocks go back, the two passes of an hour share its width, so that the line never runs backwards. */
function withHoursThatRepeat(stamps, offsets) {
  const x = stamps.slice();
  for (let i = 1; i < x.length; i++) {
    const length = offsets[i - 1] - offsets[i];
    const start = stamps[i];
    if (length <= 0 || start > stamps[i - 1]) continue;
    for (let j = i - 1; j >= 0 && stamps[j] >= start; j--) x[j] = start + (stamps[j] - start) / 2;
    for (let j = i; j < x.length && stamps[j] < start + length; j++) {
      x[j] = start + (length + stamps[j] - start) / 2;
    }
  }
  return x;
}

/** A table of lists from JSON, in which null stands for no value. */
function tableOfLists(lists, noise = 0) {
  const columns = Object.entries(lists).map(([name, list]) => [
    name,
    Float64Array.from(list, (value) => value ?? NaN),
  ]);
  return tableOf(new Map(columns), noise);
}

function rowsOf(table, isWanted) {
  const columns = [...table.columns].map(([name, values]) => [
    name,
    values.filter((_, row) => isWanted(row)),
  ]);
  return tableOf(new Map(columns), table.noise);
}
