// Shows what the address names, and puts the reader back where they were when they return.

const reportTitle = document.title;
const overviewMain = document.getElementById("overview");
const seriesMain = document.getElementById("series");
const lastPositions = new Map();
let searchOverview = null;
let shownPage = null;
let shownPlace = null;
let overviewAddress = "#";
let routings = 0;

/** A zoom or a search does not make another place. */
const placeOf = (query) => JSON.stringify([query.get("series"), query.get("start")]);

// Some browsers do not focus a link that is tapped, so the link itself is noted.
document.addEventListener(
  "click",
  ({ target }) => {
    const link = target.closest("a[href^='#']");
    if (!link) return;
    if (shownPlace === placeOf(new URLSearchParams())) overviewAddress = location.hash || "#";
    if (link.matches(".back")) link.href = overviewAddress;
    link.focus({ preventScroll: true });
  },
  true,
);

function showOverview(query) {
  searchOverview ??= buildOverview(overviewMain);
  searchOverview(query.get("q") ?? "");
  document.title = `${verdict()} · ${reportTitle}`;
  return overviewMain.querySelector("h1");
}

function leaveSeries() {
  shownPage?.discard();
  shownPage = null;
  seriesMain.replaceChildren();
}

/** Returns what to focus, or null if the reader has gone elsewhere in the meantime. */
async function showSeries(query, isCurrent, editionChecked) {
  const id = query.get("series");
  const series = seriesById.get(id);
  const start = query.get("start");
  const subject = start ? `${nameOf(id)}, event at ${start}` : nameOf(id);
  // What a link names may be missing only because this tab is old.
  if (start || !series) await editionChecked;
  if (!isCurrent()) return null;
  document.title = `${series ? "" : "Not found: "}${subject} · ${reportTitle}`;
  if (series && shownPage?.series === series) return shownPage.goTo(query);
  leaveSeries();
  const title = fill(heading("h1", nameOf(id)), { class: "name" });
  const say = (...parts) => refill(seriesMain, backLink(), title, parts);
  if (!series) {
    const gone = "This report has no series of that name. It may have left the source, or been renamed.";
    say(isOutdated() ? outdatedNotice() : notice(gone));
    return seriesMain.querySelector("h1");
  }
  say(html("p", { class: "muted", role: "status" }, "Loading…"));
  try {
    const [content, portrait] = await Promise.all([
      series.page && loadPart(...series.page).then((part) => part.arrayBuffer()),
      series.portrait && loadPart(...series.portrait).then((part) => part.json()),
      loadScript(overview.seriesScript),
    ]);
    if (!isCurrent()) return null;
    if (content) {
      const page = decodePage(content);
      shownPage = new SeriesPage(seriesMain, series, { ...page, portrait: portrait ?? page.portrait });
      return shownPage.goTo(query);
    }
    showWithoutPage(seriesMain, series, start);
  } catch (error) {
    if (!isCurrent()) return null;
    say(start && isOutdated() ? outdatedNotice() : notice(error.message, " ", reloadButton()));
  }
  return seriesMain.querySelector("h1");
}

async function route() {
  const query = addressQuery();
  const routing = ++routings;
  const isOpening = shownPlace === null;
  const isSeries = query.has("series");
  if (!isOpening) lastPositions.set(shownPlace, { focused: document.activeElement, scroll: scrollY });
  // An entry of the history is marked when it is first shown, which tells Back and Forward from a link.
  const isReturn = Boolean(history.state?.isVisited) || !isSeries;
  history.replaceState({ isVisited: true }, "");
  shownPlace = placeOf(query);
  if (isSeries) seriesMain.setAttribute("aria-busy", "true");
  overviewMain.hidden = isSeries;
  seriesMain.hidden = !isSeries;
  const editionChecked = checkEdition({ isOpening });
  if (!isSeries) leaveSeries();
  const isCurrent = () => routing === routings;
  const start = isSeries ? await showSeries(query, isCurrent, editionChecked) : showOverview(query);
  if (start) seriesMain.removeAttribute("aria-busy");
  if (!start || isOpening) return;
  const last = isReturn ? lastPositions.get(shownPlace) : null;
  const main = isSeries ? seriesMain : overviewMain;
  const href = last?.focused.getAttribute("href");
  const again = main.contains(last?.focused)
    ? last.focused
    : [...main.querySelectorAll("a")].find((link) => link.getAttribute("href") === href);
  (again ?? start).focus({ preventScroll: true });
  scrollTo(0, last?.scroll ?? 0);
}

history.scrollRestoration = "manual";
if (overview.series.length === 1 && !location.hash && !history.state?.isVisited && overview.series[0].page) {
  amendAddress({ series: overview.series[0].id });
}
addEventListener("hashchange", route);
document.addEventListener("visibilitychange", () => document.hidden || checkEdition());
setInterval(() => document.hidden || checkEdition(), MINUTE);
route();
