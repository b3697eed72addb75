// The top of a series' page: its conditions, and the events that are open or that a link names.

// A refit may move an event's start a little, and the link in its alert still has the old one.
const START_MOVES_BY_STEPS = 1.5;

/**
 * The event that a link names by its start. It is from the page, or else the ledger's record of one that is
 * gone.
 */
function findEvent(start, series, events, step) {
  const clock = series.clock ?? clockOf({ start });
  const time = parseTime(start, clock);
  const paged = series.news.find((event) => event.pagedAs === start && event.state !== "withdrawn");
  const covers = (event) => time >= event.from - START_MOVES_BY_STEPS * step && time <= event.to;
  return (
    events.find((event) => event.start === start) ??
    (paged && events.find((event) => isAtStartOf(paged, event))) ??
    [...events, ...series.news].find((event) => startsAt(event, start, clock) || event.pagedAs === start) ??
    events.find(covers)
  );
}

/** A link without an offset is on the page's clock, or in UTC. */
function startsAt(event, start, clock) {
  const instant = (text) => (OFFSET.test(text) ? Date.parse(text.replace(" ", "T")) : parseTime(text, clock));
  const hasBothOffsets = OFFSET.test(start) && OFFSET.test(event.start);
  return (
    instant(start) === instant(event.start) || (!hasBothOffsets && parseTime(start, clock) === event.from)
  );
}

/**
 * Where its worst row is drawn. In an hour that the clocks repeat, only the value tells the two rows apart.
 */
function placeOfPeak({ at, from, observed }, { x, stamps, columns }) {
  const values = columns.get("y");
  return x[stamps.findIndex((stamp, row) => stamp === at && values[row] === observed)] ?? at ?? from;
}

const REASONS = {
  size: "It was much further from what was expected than is usual for this series.",
  jump: "It moved away from the row before much faster than this series does.",
  run: "No single row stood out, but too many in a row were on the same side of what was expected.",
  collapse: "It fell to a small part of what was expected.",
  stuck: "It stayed at one value for longer than this series does.",
  rule: "It passed a fixed limit that was set for it.",
};

const reasonFor = (event) =>
  event.kind === "missing" ? "The source had no value where it usually has one." : REASONS[event.test];

/** The components of the worst row, as their charts have them. */
function describeParts(event, { history, components, portrait }) {
  const row = components.x.indexOf(placeOfPeak(event, history));
  const valueOf = (name) => formatEstimate(components.columns.get(name)[row], components.noise);
  const parts = partsOf(components).map((name) => `${name.replace("_", " ")} ${valueOf(name)}`);
  return row >= 0 && aside(`The worst row's components, ${describeScale(portrait)}: ${parts.join(" · ")}`);
}

function eventDetails(event, series, page) {
  const news = event.state ? event : newsAbout(series, event);
  const clock = series.clock ?? clockOf(event);
  const noise = page?.history.noise;
  const fact = (name, text) => html("div", {}, html("dt", {}, name), html("dd", {}, text));
  const hasValues = Number.isFinite(event.observed);
  const [observed, expected] = [formatObserved(event.observed, noise), formatEstimate(event.expected, noise)];
  const share = / \(.*\)$/.exec(event.figures)?.[0] ?? "";
  const worst = hasValues ? `${observed}, expected ${expected}${share}` : event.figures;
  const [figures, latest] = figuresOf(event, news?.state, series, worst);
  return html(
    "article",
    { class: "card " + (news?.state ?? ""), tabindex: -1 },
    html("div", { class: "bar" }, figures, kindChip(event)),
    latest,
    html("p", {}, describeState({ ...event, state: news?.state }, clock)),
    html("p", { class: "small" }, reasonFor(event)),
    hasValues &&
      html(
        "dl",
        { class: "facts" },
        fact("Worst row", formatTime(event.at, clock)),
        fact("Observed", observed),
        fact("Expected", expected),
        (event.expected_lower ?? event.expected_upper) !== null &&
          fact(
            "Normal range",
            formatRange(event.expected_lower ?? -Infinity, event.expected_upper ?? Infinity, noise),
          ),
        fact("Top score", formatScore(event.score)),
        fact("Rows", formatCount(event.rows)),
      ),
    hasValues && describeParts(event, page),
    aside(eventRemarks(news ?? event)),
  );
}

/** What to say if the event that a link names is not the one that was `found`. */
function linkNotice(start, found, { clock }, { events, eventCount }) {
  const link = `The link is to an event that started at ${start}`;
  if (found) {
    const moved = "Its start has moved since, or it has become part of the event below.";
    return !startsAt(found, start, clock) && notice(`${link}. ${moved}`);
  }
  if (isOutdated()) return outdatedNotice();
  return notice(
    events.length < eventCount
      ? `${link}. It is gone, or is too old and mild to be listed here.`
      : `${link}, and that event is gone. Its rows may have been revised, or the model may have changed.`,
  );
}

function seriesHead(series) {
  const extent =
    series.clock &&
    series.ends !== null &&
    html(
      "p",
      { class: "muted" },
      "The data ends ",
      describeEnd(series, overview.time !== null),
      `. ${counted(series.rows, "row")}.`,
    );
  return [
    backLink(),
    fill(heading("h1", nameOf(series.id)), { class: "name" }),
    extent,
    totalsLine(series),
    ...conditionsOf(series).map((name) =>
      notice(html("b", {}, capitalised(name) + ". "), describeCondition(series, name)),
    ),
  ];
}

/** For a series that has failed or vanished. Its events stay as the ledger last had them. */
function showWithoutPage(main, series, start) {
  const listed = overview.events.filter((event) => event.series === series.id && !newsAbout(series, event));
  const chosen = start && findEvent(start, series, listed, 0);
  const lost = `So the event that started at ${start}, which the link is to, cannot be shown.`;
  refill(
    main,
    seriesHead(series),
    aside("This report has no chart of it."),
    start && !chosen && (isOutdated() ? outdatedNotice() : notice(lost)),
    [...new Set([chosen || [], series.news].flat())].map((event) => eventDetails(event, series, null)),
  );
}
