// The small charts of the overview, from the letters that `miniatures.py` wrote. They have no axes and need
// no library.

const HEIGHT_LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

/** For each letter "x,y" in a box of 100 by 63, or null where there is no value. */
function pointsOf(letters) {
  const step = 100 / Math.max(letters.length - 1, 1);
  return [...letters].map((letter, i) =>
    letter === " " ? null : `${(i * step).toFixed(1)},${63 - HEIGHT_LETTERS.indexOf(letter)}`,
  );
}

/** The numbers of the points, in runs without a gap. */
function runsOf(points) {
  const runs = [];
  points.forEach((point, i) => point && (points[i - 1] ? runs.at(-1).push(i) : runs.push([i])));
  return runs;
}

const linePath = (points) =>
  runsOf(points)
    .map((run) => `M${run.map((i) => points[i]).join("L")}h0`)
    .join("");
const miniature = (attributes, ...parts) =>
  svg("svg", { viewBox: "0 -3 100 69", preserveAspectRatio: "none", ...attributes }, ...parts);

function sparkline(letters, style = "spark") {
  return miniature(
    { class: "miniature " + style, "aria-hidden": "true" },
    svg("path", { class: "line model", d: linePath(pointsOf(letters ?? "")) }),
  );
}

function glimpseChart({ lines, event: [first, last] }, label) {
  const [values, lows, highs] = lines.map(pointsOf);
  const step = 100 / Math.max(values.length - 1, 1);
  const outline = (run) =>
    `M${[...run.map((i) => highs[i]), ...run.map((i) => lows[i]).reverse()].join("L")}Z`;
  const flagged = values.slice(first, last + 1);
  const dots =
    flagged.length <= 12
      ? flagged
          .filter(Boolean)
          .map((point) => `M${point}h0`)
          .join("")
      : "";
  return miniature(
    { class: "miniature glimpse", role: "img", "aria-label": label },
    svg("rect", {
      class: "band alarm",
      x: (first - 0.5) * step,
      width: (last - first + 1) * step,
      y: -3,
      height: 69,
    }),
    svg("path", {
      class: "band model",
      d: runsOf(lows.map((low, i) => highs[i] && low))
        .map(outline)
        .join(""),
    }),
    svg("path", { class: "line observed", d: linePath(values) }),
    svg("path", { class: "line alarm", d: linePath(flagged) }),
    svg("path", { class: "dots alarm", d: dots }),
  );
}
