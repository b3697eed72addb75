// Elements. Text only ever enters the page as text nodes, and the chart library is never given users' text.

/**
 * A function among the attributes is a listener. Attributes and children that are null or false are left out.
 */
function fill(node, attributes, children = []) {
  const isGiven = (value) => value !== null && value !== undefined && value !== false;
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (isGiven(value)) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter(isGiven));
  return node;
}

function refill(node, ...children) {
  node.replaceChildren();
  return fill(node, {}, children);
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const chip = (style, text) => html("span", { class: "chip " + style }, text);
const aside = (...parts) => html("p", { class: "muted small" }, ...parts);
const notice = (...parts) => html("p", { class: "notice" }, ...parts);
const heading = (tag, ...parts) => html(tag, { tabindex: -1 }, ...parts);
const panel = (id, title, ...parts) =>
  html("section", { id, class: "panel" }, heading("h2", title), ...parts);
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

function seriesLink(id, start, label = nameOf(id)) {
  return html(
    "a",
    { href: "#" + new URLSearchParams(start ? { series: id, start } : { series: id }) },
    label,
  );
}

const backLink = () => html("a", { href: "#", class: "back" }, "← Overview");
const addressQuery = () => new URLSearchParams(location.hash.slice(1));

/**
 * Notes a zoom or a search in the address. It is no step for Back, and browsers limit how often it may
 * happen.
 */
function amendAddress(changes) {
  const query = addressQuery();
  for (const [name, value] of Object.entries(changes)) {
    if (value) query.set(name, value);
    else query.delete(name);
  }
  try {
    history.replaceState(history.state, "", location.href.split("#")[0] + "#" + query);
  } catch (error) {
    if (error.name !== "SecurityError") throw error;
  }
}
