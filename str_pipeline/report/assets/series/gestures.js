// Reading and zooming a chart by pointer, fingers and keys. A drag of the mouse is the library's own.

const PINCH_LEAST_PIXELS = 20;

function followPointers(chart) {
  const fingers = new Map();
  const { zoom } = chart;
  let pinched = null;
  const shares = () => [...fingers.values()].map((clientX) => chart.shareAt(clientX));
  const toX = (share) => zoom.view[0] + share * zoom.width;
  const read = (event) => chart.readout.readAt(toX(chart.shareAt(event.clientX)));
  const pinch = () => {
    // The two times that were under the fingers stay under them.
    const [a, b] = shares();
    const [left, right] = fingers.values();
    const width = (pinched[1] - pinched[0]) / (b - a);
    if (Math.abs(right - left) >= PINCH_LEAST_PIXELS && width > 0) {
      zoom.change([pinched[0] - a * width, pinched[0] + (1 - a) * width]);
    }
  };
  const lift = (event) => {
    fingers.delete(event.pointerId);
    if (!fingers.size) pinched = null;
  };
  fill(chart.frame, {
    pointerdown: (event) => {
      if (event.pointerType !== "mouse") fingers.set(event.pointerId, event.clientX);
      if (fingers.size === 2 && chart.canZoom) pinched = shares().map(toX);
    },
    pointermove: (event) => {
      if (fingers.has(event.pointerId)) fingers.set(event.pointerId, event.clientX);
      if (!pinched) read(event);
      else if (fingers.size === 2) pinch();
    },
    pointerup: (event) => {
      if (!pinched) read(event);
      lift(event);
    },
    pointercancel: lift,
    // A cursor that a mouse leaves behind would decide where the buttons zoom to.
    pointerleave: (event) => event.pointerType === "mouse" && !event.buttons && chart.readout.rest(),
  });
}

function followKeys(chart) {
  const { zoom } = chart;
  const reading = {
    ArrowLeft: (event) => chart.readout.readOn(-1, event.shiftKey ? 10 : 1),
    ArrowRight: (event) => chart.readout.readOn(1, event.shiftKey ? 10 : 1),
    Home: () => chart.readout.readAt(-Infinity),
    End: () => chart.readout.readAt(Infinity),
  };
  const zooming = {
    "+": () => zoom.scaleBy(1 / ZOOM_FACTOR),
    "=": () => zoom.scaleBy(1 / ZOOM_FACTOR),
    "-": () => zoom.scaleBy(ZOOM_FACTOR),
    0: () => zoom.change(zoom.whole),
    PageUp: () => zoom.moveBy(-0.5),
    PageDown: () => zoom.moveBy(0.5),
  };
  const showReadout = () => chart.readout.node.scrollIntoView({ block: "nearest" });
  // The browser scrolls to the chart after this event. A pointer must not have the chart move under it.
  chart.frame.addEventListener(
    "focus",
    () => chart.frame.matches(":focus-visible") && setTimeout(showReadout),
  );
  chart.frame.addEventListener("keydown", (event) => {
    const action = reading[event.key] ?? (chart.canZoom && zooming[event.key]);
    if (!action || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    action(event);
    showReadout();
    const x = zoom.cursor?.x;
    if (zoom.cursor && !zoom.holds(x)) zoom.change([x - zoom.width / 2, x + zoom.width / 2]);
  });
}
