// Zooming and moving by wheel, drag, pinch, keys, buttons and links. The page's own script gives
// `page`: its `lanes`, how to draw its `overview`, the `facts` at a time, and perhaps `grab`.
const byId = (id) => document.getElementById(id);
const canvas = byId("lanes"), overview = byId("overview");
const SHORTEST_S = 2;
let view = [...data.span], cursor = NaN, queued = false;

function readout() {
  if (!(cursor >= view[0] && cursor <= view[1])) return `${clock(view[0])} to ${clock(view[1])}`;
  return [`${clock(cursor, 1)} (${cursor.toFixed(1)} s)`, ...page.facts(cursor)].filter(Boolean).join(" · ");
}

function draw() {
  queued = false;
  drawLanes(canvas, page.lanes, ...view, cursor);
  drawOverview(overview, ...view, page.overview);
  byId("readout").value = readout();
}

function redraw() {
  if (!queued) requestAnimationFrame(draw);
  queued = true;
}

const length = () => view[1] - view[0];
const middle = () => (view[0] + view[1]) / 2;

// Show `seconds` seconds, with `time` at `share` of the width.
function show(time, share, seconds) {
  const [first, last] = data.span;
  seconds = Math.min(Math.max(seconds, SHORTEST_S), last - first);
  const from = Math.min(Math.max(time - share * seconds, first), last - seconds);
  view = [from, from + seconds];
  redraw();
}

function shareAt(x) {
  const { left, width } = canvas.getBoundingClientRect();
  return (x - left - LEFT) / (width - LEFT - RIGHT);
}

const timeAt = (x) => view[0] + shareAt(x) * length();
const zoom = (factor) => show(middle(), 0.5, factor * length());
const move = (share) => show(middle() + share * length(), 0.5, length());

canvas.addEventListener("wheel", (event) => {
  const pixels = event.deltaMode ? 30 : 1;
  const sideways = Math.abs(event.deltaX) > Math.abs(event.deltaY);
  const whole = length() >= data.span[1] - data.span[0] - 1e-6;
  if (whole && !sideways && event.deltaY > 0 && !event.ctrlKey) return;  // Let the page scroll.
  event.preventDefault();
  if (sideways) return move((pixels * event.deltaX) / canvas.clientWidth);
  const factor = Math.exp(pixels * event.deltaY * (event.ctrlKey ? 0.01 : 0.003));
  show(timeAt(event.clientX), shareAt(event.clientX), factor * length());
}, { passive: false });

// Each finger, or the mouse, keeps hold of the moment that it came down on, unless the page takes
// the drag for itself: `grab` then gives what to do on each move, and at the end.
const pointers = new Map();
let grabbed = null;
canvas.addEventListener("pointerdown", (event) => {
  if (event.button) return;
  canvas.setPointerCapture(event.pointerId);
  cursor = timeAt(event.clientX);
  if (!pointers.size) grabbed ??= page.grab?.(cursor, event);
  if (!grabbed) pointers.set(event.pointerId, { time: cursor, x: event.clientX });
  redraw();
});
canvas.addEventListener("pointermove", (event) => {
  grabbed?.move(timeAt(event.clientX));
  if (!pointers.has(event.pointerId)) {
    cursor = timeAt(event.clientX);
    return redraw();
  }
  pointers.get(event.pointerId).x = event.clientX;
  const [one, other] = pointers.values();
  const pinched = other && Math.abs((other.time - one.time) / (shareAt(other.x) - shareAt(one.x)));
  show(one.time, shareAt(one.x), pinched || length());
});
for (const name of ["pointerup", "pointercancel", "pointerleave"]) {
  canvas.addEventListener(name, (event) => {
    pointers.delete(event.pointerId);
    grabbed?.end();
    grabbed = null;
    if (name !== "pointerup") cursor = NaN;
    redraw();
  });
}

for (const name of ["pointerdown", "pointermove"]) {
  overview.addEventListener(name, (event) => {
    const [first, last] = data.span;
    if (event.buttons) show(first + shareAt(event.clientX) * (last - first), 0.5, length());
  });
}

const actions = {
  in: () => zoom(0.5),
  out: () => zoom(2),
  minute: () => show(middle(), 0.5, 60),
  all: () => zoom(Infinity),
};
for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);

// Seconds from 805, 13:25 or 1:02:03, and NaN from anything else.
function parseTime(text) {
  const [, sign, digits] = text.trim().replace(",", ".").match(/^(-?)(\d+(?::[0-5]?\d){0,2}(?:\.\d*)?)$/) ?? [];
  if (!digits) return NaN;
  const seconds = digits.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
  return sign ? -seconds : seconds;
}

byId("goto").addEventListener("keydown", ({ key, target }) => {
  target.setCustomValidity("");
  if (key !== "Enter") return;
  const time = parseTime(target.value), [first, last] = data.span;
  if (!(time >= first && time <= last)) {
    target.setCustomValidity(`Type a time from ${clock(first)} to ${clock(last)}.`);
    return target.reportValidity();
  }
  cursor = time;
  show(time, 0.5, length() > 120 ? 60 : length());
  target.value = "";
  canvas.focus({ preventScroll: true });
});

const keys = {
  "+": actions.in, "=": actions.in, "-": actions.out, Home: actions.all, g: () => byId("goto").focus(),
  ArrowLeft: () => move(-0.25), ArrowRight: () => move(0.25),
};
document.addEventListener("keydown", (event) => {
  const command = (event.ctrlKey || event.metaKey) && !event.getModifierState("AltGraph");
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  const action = keys[command ? `Ctrl+${event.shiftKey ? "Shift+" : ""}${key}` : key];
  if (!action || (event.altKey && key.length > 1) || (event.target.matches("input") && key !== "s")) return;
  event.preventDefault();
  // A letter that is held down must not pass minutes as looked at, or decide what was never seen.
  if (!(event.repeat && !command && /^[a-z]$/.test(key))) action();
});

for (const link of document.querySelectorAll("[data-from]")) {
  link.addEventListener("click", () => {
    const from = Number(link.dataset.from), to = Number(link.dataset.to);
    show((from + to) / 2, 0.5, 1.1 * (to - from) + 20);
    byId("timeline").scrollIntoView({ block: "nearest" });
  });
}

window.addEventListener("resize", redraw);
