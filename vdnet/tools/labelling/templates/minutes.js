// What has been looked at. Only that time is scored, and time that an edit would add to it must be
// looked at again. `vdnet label` goes through a recording a minute at a time. The offline page starts
// with all of it counted as looked at, so there the mark confirms nothing.
const MINUTE_S = 60, CONTEXT_S = 3, LONGEST_READABLE_S = 130;
const isServed = Boolean(data.address), withSignal = without([data.span], data.unusable);
const unchecked = () => without(withSignal, labels.state.checked);

function showMinute(from) {
  const start = Math.max(from - CONTEXT_S, data.span[0]);
  show(start, 0, Math.max(from, start) + MINUTE_S + CONTEXT_S - start);
}

// The view without its margins, where a breath may show only in part. The recording's ends have none.
function inFullView() {
  const margin = Math.min(CONTEXT_S, length() / 10), [from, to] = view.map(ms);
  return [from <= data.span[0] ? from : from + margin, to >= data.span[1] ? to : to - margin].map(ms);
}

function checkMinute() {
  if (labels.refuses()) return;
  if (length() > LONGEST_READABLE_S) return say("Zoom in to two minutes or less, so that every breath can be seen.", true);
  const [from, to] = inFullView(), what = `Marked ${fromTo([from, to])} as looked at`;
  labels.set({ ...labels.state, checked: [...labels.state.checked, [from, to]] }, what, middle());
  const left = unchecked(), [following] = left.find(([start]) => start >= from) ?? left[0] ?? [];
  showMinute(following ?? to);
  if (following === undefined) return say("You have looked at all of this recording that has a signal.");
  const skipped = Math.round(seconds(common(data.unusable, [[to, following]])));
  say(`${what}.${skipped ? ` Skipped ${clock(skipped)} min with no signal.` : ""}`);
}

function uncheck() {
  const span = inFullView(), checked = without(labels.state.checked, [span]);
  if (same(checked, labels.state.checked)) return say("Nothing in view is marked as looked at.");
  edit({ ...labels.state, checked }, `Marked ${fromTo(span)} as not looked at`, middle());
}

function back() {
  const [from] = inFullView(), [, end] = common(withSignal, [[-Infinity, from]]).at(-1) ?? [from, from];
  showMinute(end - MINUTE_S);
}

function lookAgainAtFreedTime(before, after) {
  const scored = freed(before, after), checked = without(after.checked, scored);
  const words = "The time that this frees is not scored until you have marked its breaths and pressed M.";
  return [{ ...after, checked }, common(scored, withSignal).length ? words : ""];
}

function lookedAt() {
  const left = seconds(unchecked());
  if (!isServed) return left && `${Math.ceil(left)} s to look at`;
  return left ? `${Math.floor(100 - (100 * left) / seconds(withSignal))}% looked at` : "all looked at";
}

addCommands({ back, uncheck, check: checkMinute });
keys.m = checkMinute;
Object.assign(mode, { unchecked, follow: lookAgainAtFreedTime });
if (isServed) {
  Object.assign(keys, { b: back, l: uncheck }, data.detected ? {} : { n: checkMinute, p: back });
  mode.confirmed = () => labels.state.checked;
  mode.status = () => [!data.detected && /editor|assisted/.test(labels.state.origin) && "earlier assisted", lookedAt()];
  showMinute(unchecked()[0]?.[0] ?? data.span[0]);
  if (unchecked().length) say("Mark each breath in view, then press M. Only the minutes that you mark as looked at are scored.");
} else {
  mode.status = () => [lookedAt(), labels.unsaved && "edits not yet saved"];
}
refresh();
