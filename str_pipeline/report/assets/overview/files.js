// The files beside the report: bundles of pages and of scripts, and the word of a newer edition or a
// failed run.

const overview = JSON.parse(document.getElementById("overview-data").textContent);
const edition = document.documentElement.dataset.edition;
const receivedBundles = new Map();
const startedScripts = new Map();
let newestEdition = edition;
let lastFailure = null;

function receiveBundle(name, parts) {
  receivedBundles.set(name, parts);
}

function receiveEdition(name, failure = null) {
  [newestEdition, lastFailure] = [name, failure];
}

/** Resolves to whether it could be loaded. */
function runScript(src) {
  return new Promise((resolve) => {
    const finish = (event) => {
      event.target.remove();
      resolve(event.type === "load");
    };
    document.head.append(html("script", { src, load: finish, error: finish }));
  });
}

const embedded = (name) => document.getElementById("bundle-" + name);

async function runFile(name) {
  if (await runScript(`series/${name}.js`)) return;
  throw new Error(
    `The file series/${name}.js could not be loaded. A newer run may have replaced it, the connection ` +
      "may be down, or the folder named series is not beside this file.",
  );
}

async function loadPart(name, place) {
  if (!receivedBundles.has(name)) {
    if (embedded(name)) receiveBundle(name, JSON.parse(embedded(name).textContent));
    else await runFile(name);
  }
  // Some servers answer with a page of their own, such as one to log in, in place of a file.
  if (!receivedBundles.has(name)) throw new Error(`The server did not send the file series/${name}.js.`);
  const characters = atob(receivedBundles.get(name)[place]);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
}

/** Runs a script, once. After a failure the next call tries again. */
function loadScript(name) {
  if (!startedScripts.has(name)) {
    const run = async () => {
      if (!embedded(name)) return runFile(name);
      const source = await (await loadPart(name, 0)).text();
      document.head.appendChild(html("script", {}, source)).remove();
      receivedBundles.delete(name);
    };
    startedScripts.set(name, run());
    startedScripts.get(name).catch(() => startedScripts.delete(name));
  }
  return startedScripts.get(name);
}

/** The edition in the address takes the browser past any copy of index.html that it has kept. */
function openNewestEdition() {
  const address = new URL(location.href);
  if (newestEdition === edition || address.searchParams.get("edition") === newestEdition) {
    return location.reload();
  }
  address.searchParams.set("edition", newestEdition);
  location.replace(address);
}

const reloadButton = () => html("button", { click: openNewestEdition }, "Reload");

const isOutdated = () => newestEdition !== edition;
const outdatedNotice = () =>
  notice("The link is to a newer report than the one in this tab. ", reloadButton());

/** A report that has not been renewed would otherwise look like good news. */
function tellOfTrouble() {
  const since = (seconds) => [`${isoStamp(seconds * 1000).slice(0, 16)} UTC`, ageOf(seconds * 1000), ". "];
  const line = (title, ...parts) => html("p", {}, html("b", {}, title), ...parts);
  const isOverdue = overview.dueAt && Date.now() > overview.dueAt * 1000 && !isOutdated();
  const lines = [
    lastFailure && line("The last run failed", " at ", since(lastFailure.time), lastFailure.reason),
    isOverdue &&
      line(
        "This report is overdue.",
        " It is from ",
        since(overview.time),
        "Nothing has been checked since.",
      ),
  ];
  // It is redrawn only if it has changed, or a screen reader would say it every minute.
  const state = JSON.stringify([lastFailure, isOverdue]);
  const node = document.getElementById("trouble");
  if (node.dataset.state !== state) refill(fill(node, { "data-state": state }), lines.filter(Boolean));
}

/** A page that has only just been opened is replaced at once. One that somebody is reading asks first. */
async function checkEdition({ isOpening = false } = {}) {
  if (edition) await runScript(`series/edition.js?${Date.now()}`);
  tellOfTrouble();
  const banner = document.getElementById("newer");
  if (!isOutdated()) return banner.replaceChildren();
  if (isOpening && new URLSearchParams(location.search).get("edition") !== newestEdition) {
    return openNewestEdition();
  }
  if (!banner.hasChildNodes()) banner.append("A newer report has been published. ", reloadButton());
}
