// The editor's lanes, and what its pointer, keys and buttons do. The scripts after this one give
// `labels`, and add their own way of working to `mode`.
const GRIP_PX = 6, NUDGE_S = 0.05, FIRST_VIEW_S = 60, LANE_HEIGHTS = [64, 220];
// `preview` is the state during a drag. `chosen` is {peak} or {stretch}.
let preview = null, chosen = null, tool = null, places = [], visited = -Infinity;
const mode = {
  places: placesToLook,  // From a state, each [time, why] to step through.
  unchecked: () => [],  // The stretches that nobody has looked at.
  confirmed: () => [],  // The stretches in which a change of the delay moves nothing.
  doubtful: () => [],  // More time to shade as unscored.
  follow: (before, after) => [after, ""],  // From an edit, the state with all that follows, and words on that.
  arrive() {},  // Told the time of each place, and of each step that is undone or redone.
  status: () => [],  // Words for the status line.
  refresh() {},
};
const shown = () => preview ?? labels.state;
const chosenBreath = () => labels.state.breaths.find(([, peak]) => peak === chosen?.peak);
const chosenStretch = (state = labels.state) => state.unscored.find((stretch) => same(stretch, chosen?.stretch));
const count = (n, noun, many = `${noun}s`) => `${n} ${n === 1 ? noun : many}`;
const fromTo = ([from, to]) => [from, to].map((time) => clock(clamped(time), to - from < 10 ? 1 : 0)).join(" to ");
const gripS = () => (GRIP_PX * length()) / canvas.clientWidth;

// Of stretches that overlap, the shortest, which could not be reached otherwise.
const stretchAt = (time) => shown().unscored.filter((each) => within([each], time)).sort((a, b) => seconds([a]) - seconds([b]))[0];

function reason([from, to, why]) {
  const isCo2s = (edge) => shown().co2?.edges.some(([, placed]) => placed === edge) ?? true;
  return REASONS[why] + (why === NO_CO2 && ![from, to].every(isCo2s) ? ", adjusted by hand" : "");
}

function shade(sheet, top, height) {
  sheet.spans(mode.unchecked(), "unchecked", top, height);
  sheet.spans([...shown().unscored, ...mode.doubtful()], "uncertain", top, height);
  sheet.spans(data.unusable, "unusable", top, height);
}

// Each stretch gets its edges, by which it is trimmed, and its reason where that fits.
function labelStretches(sheet, top, height) {
  let taken = -Infinity;
  for (const stretch of shown().unscored) {
    const [left, right] = stretch.slice(0, 2).map((edge) => sheet.x(Math.min(Math.max(edge, view[0]), view[1])));
    if (right - left < 2 * GRIP_PX) continue;
    sheet.marks(stretch.slice(0, 2), "open", top, height);
    const words = `Unscored: ${reason(stretch)}`, width = sheet.pen.measureText(words).width + 8;
    const start = Math.max(left + 1, taken);
    if (start + width > right) continue;
    sheet.box("uncertain", start, top + height - 20, width, 16);
    sheet.text(words, start + 4, top + height - 12, "left", "ink");
    taken = start + width;
  }
}

function under(sheet, top, height) {
  const { breaths } = shown();
  shade(sheet, top, height);
  const stretch = chosenStretch(shown());
  if (stretch) for (const y of [top, top + height - 3]) sheet.spans([stretch], "chosen", y, 3);
  if (length() < 600) sheet.spans(breaths.filter(([onset]) => onset !== null), "inspiration", top, height);
  sheet.marks(breaths.map(([, peak]) => peak), "breath", top + 12, length() < 600 ? height : 8);
  if (chosen?.peak !== undefined) sheet.box("chosen", sheet.x(chosen.peak) - 2, top + 12, 5, height);
}

const co2 = lane(data.co2, {
  title: `CO2 (${data.co2?.unit}), moved earlier by its delay, and the capnogram's breaths`,
  strip: 10, ink: "co2", under,
  over: (sheet, top) => sheet.marks(data.co2Breaths.map((time) => time - shown().delay), "co2", top + 1, 9),
});
const page = {
  lanes: [
    impedanceLane({
      title: `Impedance (${data.impedance?.unit})`, strip: 10, under,
      over: (sheet, top) => sheet.spans(places.map(([time]) => [time - 0.3, time + 0.3]), "empty", top + 1, 9),
    }),
    lane(data.lowpass, { title: `Impedance below ${data.lowpass?.cutoff} Hz`, strip: 10, under }),
    waveformLane({
      title: "Ventilation waveform and the detector's breaths", under,
      over: (sheet, top) => sheet.marks(data.detected, "detector", top + 1, 9),
    }),
    co2,
    lane(data.flowLog, {
      title: `The flow log's breaths (${data.flowLog?.unit})`, strip: 10, ink: "co2", under,
      over: (sheet, top) => sheet.marks(data.flowLog.peaks, "co2", top + 1, 9),
    }),
  ].filter(Boolean),
  overview(sheet, top, height) {
    shade(sheet, top, height);
    sheet.marks(places.map(([time]) => time), "empty", top, 12);
    sheet.marks(shown().breaths.map(([, peak]) => peak), "breath", top + 16, 12);
  },
  facts: (time) => [
    within(mode.unchecked(), time) && "not looked at",
    stretchAt(time) && `unscored: ${reason(stretchAt(time))}`,
    within(mode.doubtful(), time) && "unscored: cannot tell",
    within(data.unusable, time) && "unusable",
  ],
  grab,
};

const [firstLane] = page.lanes, drawFirstLane = firstLane.over;
firstLane.over = (...where) => {
  drawFirstLane(...where);
  labelStretches(...where);
};

// Share the window's height among the lanes, so that every signal and the legend are in view.
function fitLanes() {
  const taken = canvas.getBoundingClientRect().top + scrollY + AXIS + document.querySelector(".legend").offsetHeight + 10;
  const height = Math.floor((innerHeight - taken) / page.lanes.length) - TITLE;
  for (const each of page.lanes) each.height = Math.min(Math.max(height, LANE_HEIGHTS[0]), LANE_HEIGHTS[1]);
}

function say(words, wrong = false) {
  Object.assign(byId("message"), { textContent: words, className: wrong ? "wrong" : "" });
}

function refresh() {
  const { state } = labels, [source] = state.origin.match(/^(capnogram|flow log|detector)/) ?? [];
  places = mode.places(state);
  if (!preview && !chosenBreath() && !chosenStretch()) chosen = null;
  if (co2) co2.trace.start = data.co2.start - state.delay;
  byId("status").textContent = [
    count(state.breaths.filter(([, peak]) => inSpan(peak)).length, "breath"),
    count(common(state.unscored, [data.span]).length, "unscored stretch", "unscored stretches"),
    data.detected && !data.comparison && `${count(places.length, "place")} to look at`,
    source && `started from the ${source}`,
    ...mode.status(),
  ].filter(Boolean).join(" · ");
  byId("biased").hidden = source !== "detector";
  if (document.activeElement !== byId("delay")) byId("delay").value = state.delay;
  byId("undo").disabled = !labels.past.length;
  byId("redo").disabled = !labels.future.length;
  byId("remove").disabled = !chosen;
  for (const id of ["add", "mark"]) byId(id).setAttribute("aria-pressed", tool === id);
  mode.refresh();
  fitLanes();
  redraw();
}

const isNearAnotherBreath = (time, except) =>
  labels.state.breaths.some((b) => b !== except && Math.abs(b[1] - time) < MIN_SPACING_S);

// Make an edit one step, with all that follows from it, and say what it did.
function edit(state, what, at) {
  const [after, more] = mode.follow(labels.state, tidy(state));
  if (labels.set(after, what, at)) say(`${what}. ${more}`.trim());
}

function add(time) {
  if (!inSpan(time)) return say("Point at the timeline first.", true);
  if (isNearAnotherBreath(time)) return say("There is a breath here already.", true);
  chosen = { peak: ms(time) };
  const where = stretchAt(time) ? ", in an unscored stretch" : "";
  edit(withBreath(labels.state, newBreath(labels.state, time)), `Added a breath at ${clock(time, 1)}${where}`, time);
}

// The labels with a breath's peak at `time`; null if another is there.
function movedTo(breath, time) {
  const peak = ms(clamped(time));
  if (isNearAnotherBreath(peak, breath)) return null;
  chosen = { peak };
  return withBreath(labels.state, [breath[0] === null ? null : breath[0] + peak - breath[1], peak], breath);
}

function nudge(by) {
  const breath = chosenBreath(), state = breath && movedTo(breath, breath[1] + by);
  if (state) edit(state, `Moved the breath at ${clock(breath[1], 1)}`, breath[1]);
}

function remove() {
  const breath = chosenBreath(), stretch = chosenStretch(), { breaths, unscored } = labels.state;
  if (!breath && !stretch) return say("Click a breath or an unscored stretch first.", true);
  const state = { ...labels.state, breaths: breaths.filter((b) => b !== breath), unscored: unscored.filter((s) => s !== stretch) };
  if (breath) return edit(state, `Deleted the breath at ${clock(breath[1], 1)}`, breath[1]);
  edit(state, `Deleted the stretch from ${fromTo(stretch)}`, Math.min(Math.max(middle(), stretch[0]), stretch[1]));
}

// A drag that previews `change(time)` and ends as one step. A click that wobbles changes nothing,
// and nor does a drag during which a key has changed the labels.
function drag(start, what, change) {
  const wobble = gripS() / 2, { state } = labels;
  return {
    move(time) {
      if (labels.state !== state) preview = null;
      else if (preview || Math.abs(time - start) > wobble) preview = change(time) ?? preview;
    },
    end() {
      const dragged = preview;
      preview = null;
      if (dragged && labels.state === state) edit(dragged, what, start);
    },
  };
}

// What a drag from `time` takes hold of: {breath, end} or {stretch, end}, where `end` is 0 or 1.
// When zoomed far out, every pixel is near a breath, so only the selected stretch can be taken.
function handleAt(time) {
  const nearest = (kind, items, ends) => items
    .flatMap((item) => ends.map((end) => ({ [kind]: item, end, away: Math.abs(clamped(item[end] ?? NaN) - time) })))
    .filter(({ away }) => away <= gripS())
    .sort((a, b) => a.away - b.away)[0];
  const { breaths, unscored } = labels.state, stretches = unscored.filter(([from, to]) => clamped(from) < clamped(to));
  const selected = nearest("stretch", stretches.filter((each) => each === chosenStretch()), [0, 1]);
  if (selected || gripS() > 2) return selected;
  return nearest("breath", breaths, [1]) ?? nearest("stretch", stretches, [0, 1]) ?? nearest("breath", breaths, [0]);
}

function dragHandle(time, { breath, stretch, end }) {
  const { state } = labels;
  if (stretch) {
    return drag(time, `Moved an edge of the stretch from ${fromTo(stretch)}`, (to) => {
      const edge = end ? Math.max(to, clamped(stretch[0]) + MIN_SPACING_S) : Math.min(to, clamped(stretch[1]) - MIN_SPACING_S);
      chosen = { stretch: stretch.with(end, ms(clamped(edge))) };
      return { ...state, unscored: state.unscored.map((each) => (each === stretch ? chosen.stretch : each)) };
    });
  }
  const name = `the breath at ${clock(breath[1], 1)}`;
  if (end) return drag(time, `Moved ${name}`, (to) => movedTo(breath, breath[1] + to - time));
  return drag(time, `Moved the start of ${name}`, (to) => withBreath(state, [Math.min(clamped(to), breath[1] - NUDGE_S), breath[1]], breath));
}

function grab(time, event) {
  const used = tool, marking = used === "mark" || event.shiftKey, seen = labels.state;
  say("");
  byId("delay").blur();  // A delay that is still being typed comes first. It may move what was aimed at.
  const { state } = labels, handle = state === seen && !used && !marking ? handleAt(time) : null;
  const breath = handle ? handle.breath : state.breaths.find(([onset, peak]) => within([[(onset ?? peak) - gripS(), peak + gripS()]], time));
  [tool, visited] = [null, time];
  chosen = breath ? { peak: breath[1] } : { stretch: handle?.stretch ?? stretchAt(time) };
  if (marking) chosen = null;
  if (used === "add") add(time);
  refresh();
  if (state === seen && chosenStretch()) {
    say(`${fromTo(chosenStretch())} is unscored: ${reason(chosenStretch())}. Drag an edge to trim it.`);
  }
  if (!marking) return handle && dragHandle(time, handle);
  return drag(time, `Marked a stretch as unscored at ${clock(time)}`, (to) => (
    { ...state, unscored: [...state.unscored, [...[time, to].map(clamped).sort((a, b) => a - b), BY_HAND]] }));
}

// Show one of the `places`, and return words on it.
function goTo(at) {
  const [time, why] = places[at];
  [visited, cursor, chosen] = [time, time, { peak: time }];
  show(time, 0.5, Math.min(length(), FIRST_VIEW_S));
  mode.arrive(time);
  refresh();
  return `Place ${at + 1} of ${places.length}, at ${clock(time, 1)}. ${why}`;
}

function jump(direction) {
  if (!places.length) return say("There is no place to look at.");
  const edgeOfView = direction > 0 ? view[0] : view[1];
  const from = within([view], visited) || visited === -Infinity ? visited : edgeOfView;
  const at = direction > 0 ? places.findIndex(([t]) => t > from + 0.001) : places.findLastIndex(([t]) => t < from - 0.001);
  say(at < 0 ? `There is no ${direction > 0 ? "later" : "earlier"} place to look at.` : goTo(at));
}

// Undo or redo a step, and show it: in the view in which it was made, with what is back selected.
function retrace(from, to, verb) {
  const step = labels.step(from, to);
  if (!step) return;
  if (step.at !== null) {
    const isBack = (key) => {
      const before = new Set(step.state[key].map(String));
      return labels.state[key].filter((item) => !before.has(String(item)));
    };
    const [breath] = isBack("breaths"), [stretch] = isBack("unscored");
    [view, visited, cursor, chosen] = [step.view, step.at, step.at, breath ? { peak: breath[1] } : { stretch }];
    if (!within([view], step.at)) show(step.at, 0.5, length());
    mode.arrive(step.at);
  }
  refresh();
  say(`${verb}: ${step.what}.`);
}

function setDelay(delay) {
  if (byId("delaying").hidden) return;
  if (!(Math.abs(delay) <= data.maxDelay)) {
    refresh();
    return say(`The delay must be a number of up to ${data.maxDelay} s.`, true);
  }
  const what = `Changed the CO2 delay from ${labels.state.delay} to ${ms(delay)} s`;
  if (!labels.set(withDelay(labels.state, ms(delay), mode.confirmed()), what)) return;
  const marks = labels.state.co2.breaths.map(([, peak, placed]) => [peak - delay, placed]);
  const stayed = marks.filter(([due, placed]) => placed !== null && Math.abs(due - placed) > SAME_TIME_S).length;
  const hidden = marks.filter(([due, placed]) => placed === null && inSpan(due) && !within(mode.confirmed(), due)).length;
  say([
    `${what}.`,
    stayed && `What you have looked at stays as it is, with ${count(stayed, "breath")} from the CO2. To move that too, first press L.`,
    hidden && `Left out, where there is a breath already: ${count(hidden, "breath")} from the CO2.`,
  ].filter(Boolean).join(" "));
}

function choose(id) {
  tool = tool === id ? null : id;
  say({ add: "Click at the breath's peak.", mark: "Drag across the stretch." }[tool] ?? "");
  refresh();
}

// Give each command its button, which has the command's name as its id.
function addCommands(commands) {
  for (const [id, command] of Object.entries(commands)) byId(id)?.addEventListener("click", command);
}

const next = () => jump(1), previous = () => jump(-1);
const undo = () => retrace(labels.past, labels.future, "Undone"), redo = () => retrace(labels.future, labels.past, "Redone");
byId("delaying").hidden = !co2 || Boolean(data.comparison);
addCommands({ next, previous, undo, redo, remove, add: () => choose("add"), mark: () => choose("mark") });
Object.assign(keys, {
  n: next, p: previous, a: () => add(cursor), u: () => choose("mark"), Escape: () => choose(null),
  d: remove, Delete: remove, Backspace: remove, ",": () => nudge(-NUDGE_S), ".": () => nudge(NUDGE_S),
  "[": () => setDelay(labels.state.delay - NUDGE_S), "]": () => setDelay(labels.state.delay + NUDGE_S),
  "Ctrl+z": undo, "Ctrl+y": redo, "Ctrl+Shift+z": redo,
});
canvas.addEventListener("pointermove", ({ buttons, clientX }) => {
  if (!buttons) canvas.style.cursor = !tool && handleAt(timeAt(clientX)) ? "ew-resize" : "";
});
canvas.addEventListener("dblclick", (event) => chosenBreath() || add(timeAt(event.clientX)));
byId("delay").addEventListener("change", ({ target }) => {
  target.blur();
  setDelay(target.valueAsNumber);
});
window.addEventListener("resize", fitLanes);
