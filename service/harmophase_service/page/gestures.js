// Mouse, wheel and fingers on a chart. A position is a share of the chart's width: 0 at its left, 1 at its right.

const ZOOM_PER_WHEEL_PIXEL = 0.003;
const PIXELS_PER_WHEEL_LINE = 30;
const SHORTEST_DRAG_PIXELS = 5;

/**
 * `chart.move(left, right)` makes these positions the new ends, and tells whether that changed the view.
 * `chart.select(from, to)` marks a stretch, `chart.point(at)` puts the cursor, and `chart.showAll()` zooms out.
 */
export function listenToGestures(surface, chart) {
  const positionOf = ({ clientX }) => (clientX - surface.getBoundingClientRect().left) / surface.clientWidth;
  const held = new Map();
  let selectedFrom = null;

  surface.addEventListener(
    "wheel",
    (event) => {
      const pixels = event.deltaMode ? PIXELS_PER_WHEEL_LINE : 1;
      const [across, down] = [pixels * event.deltaX, pixels * event.deltaY];
      const [at, growth] = [positionOf(event), Math.exp(ZOOM_PER_WHEEL_PIXEL * down)];
      const shift = across / surface.clientWidth;
      const sideways = Math.abs(across) > Math.abs(down);
      const moved = sideways ? chart.move(shift, 1 + shift) : chart.move(at - growth * at, at + growth * (1 - at));
      // A chart that is zoomed out all the way lets the page scroll on.
      if (moved || down < 0) event.preventDefault();
    },
    { passive: false },
  );
  surface.addEventListener("dblclick", () => chart.showAll());

  surface.addEventListener("pointerdown", (event) => {
    if (event.button > 1) return;
    surface.setPointerCapture(event.pointerId);
    held.set(event.pointerId, positionOf(event));
    const pans = event.pointerType === "touch" || event.shiftKey || event.button === 1;
    selectedFrom = pans ? null : positionOf(event);
    chart.point(positionOf(event));
  });

  surface.addEventListener("pointermove", (event) => {
    const [at, was] = [positionOf(event), held.get(event.pointerId)];
    if (was !== undefined) {
      const other = [...held].find(([id]) => id !== event.pointerId)?.[1];
      if (selectedFrom !== null) chart.select(selectedFrom, at);
      else if (other === undefined) chart.move(was - at, 1 + was - at);
      else pinch(other, was, at);
      held.set(event.pointerId, at);
    }
    chart.point(at);
  });

  /** What lay under each finger stays under it. */
  function pinch(still, was, at) {
    const growth = (was - still) / (at - still);
    if (growth > 0 && Number.isFinite(growth)) chart.move(still - growth * still, still + growth * (1 - still));
  }

  function release(event) {
    held.delete(event.pointerId);
    if (selectedFrom === null) return;
    const ends = [selectedFrom, positionOf(event)].sort((a, b) => a - b);
    selectedFrom = null;
    chart.select(0, 0);
    const dragged = (ends[1] - ends[0]) * surface.clientWidth >= SHORTEST_DRAG_PIXELS;
    if (dragged && event.type === "pointerup") chart.move(Math.max(ends[0], 0), Math.min(ends[1], 1));
  }
  surface.addEventListener("pointerup", release);
  surface.addEventListener("pointercancel", release);
  // A finger leaves as soon as it is lifted, and its reading should stay.
  surface.addEventListener("pointerleave", ({ pointerType }) => pointerType === "touch" || chart.point(null));
}
