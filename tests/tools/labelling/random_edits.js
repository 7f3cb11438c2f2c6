// Takes random actions in the editor, and returns the first rule that one of them breaks, or null.
const [seed, steps] = arguments;
let x = seed;
const random = () => (x = (x * 48271) % 2147483647) / 2147483647;
const pick = (items) => items[Math.floor(random() * items.length)];
const anyTime = () => data.span[0] + random() * (data.span[1] - data.span[0]);
const grid = Array.from({ length: 900 }, (_, i) => 0.0505 + i / 10);
const has = (spans, time) => spans.some((span) => span[0] <= time && time < span[1]);
const isScored = (state, time) => has(state.checked, time) && !has(state.unscored, time);
const text = JSON.stringify, settling = Boolean(data.comparison);

function gesture(from, to, shiftKey = false) {
  if (!Number.isFinite(from)) return;
  show(from, 0.5, 40);
  const held = grab(from, { shiftKey });
  held?.move(to);
  held?.end();
}
const dragFrom = (time) => gesture(time, time + 12 * (random() - 0.5));
const deleteAt = (time) => (gesture(time, time), keys.d());
const inView = (key) => (show(anyTime(), 0.5, 30), keys[key]?.());
const aBreath = () => pick(labels.state.breaths) ?? [];
const aStretch = () => (pick(labels.state.unscored) ?? [0, 0]).slice(0, 2).map(clamped);
const actions = {
  add: () => add(anyTime()),
  move: () => dragFrom(aBreath()[1]),
  start: () => dragFrom(aBreath()[0]),
  mark: () => ((time) => gesture(time, time + 6 * random(), true))(anyTime()),
  trim: () => dragFrom(pick(aStretch())),
  deleteBreath: () => deleteAt(aBreath()[1]),
  deleteStretch: () => deleteAt(aStretch().reduce((a, b) => a + b) / 2),
  undo: keys["Ctrl+z"],
  redo: keys["Ctrl+y"],
  ...(settling ? { decide: () => inView(pick(["y", "x", "c"])) } : {
    delay: () => setDelay(pick([labels.state.delay + 0.05, 12 * random() - 4])),
    look: () => inView("m"),
    unlook: () => inView("l"),
  }),
};

// The breaths that this run has placed or moved, which no delay may move.
const byHand = new Set();
for (let step = 0; step < steps; step++) {
  const name = pick(Object.keys(actions)), before = labels.state;
  actions[name]();
  const after = labels.state, isRetraced = ["undo", "redo"].includes(name);
  const kept = (breath) => after.breaths.some((other) => text(other) === text(breath));
  const handStretches = (state) => text(state.unscored.filter(([, , why]) => why === "cannot tell"));
  const confirmed = (state) => text([
    state.breaths.filter(([, peak]) => has(state.checked, peak)), grid.map((time) => isScored(state, time))]);
  if (["add", "move"].includes(name)) {
    for (const [, peak] of after.breaths) if (!before.breaths.some((b) => b[1] === peak)) byHand.add(peak);
  }
  const rules = {
    "breaths are in order, and none starts before the last one's peak": () => after.breaths.every(
      ([onset, peak], i) => !i || (peak > after.breaths[i - 1][1] && (onset ?? peak) >= after.breaths[i - 1][1])),
    "only looking makes time scored": () => settling || isRetraced || name === "look" || (name === "delay" && !data.address)
      || grid.every((time) => !isScored(after, time) || isScored(before, time)),
    "the delay moves nothing that was placed by hand": () => name !== "delay"
      || (before.breaths.filter(([, peak]) => byHand.has(peak)).every(kept) && handStretches(before) === handStretches(after)),
    "the delay changes nothing that was looked at": () => name !== "delay" || !data.address || confirmed(before) === confirmed(after),
    "one action decides one disagreement at most": () => !settling || Math.abs(after.verdicts.length - before.verdicts.length) <= 1,
    "a verdict's breath is among the breaths": () => !settling || after.verdicts.every(({ breath }) => !breath || kept(breath)),
    "undo and redo are exact": () => {
      if (isRetraced || after === before) return true;
      keys["Ctrl+z"]();
      const undone = labels.state;
      keys["Ctrl+y"]();
      return text(undone) === text(before) && text(labels.state) === text(after);
    },
  };
  const broken = Object.keys(rules).find((rule) => !rules[rule]());
  if (broken) return { broken, name, step, before, after };
}
return null;
