// Labelling a minute at a time. Only the time that the annotator marks as looked at is scored.
const MINUTE_S = 60, CONTEXT_S = 3, LONGEST_READABLE_S = 130;
const labels = new ServerLabels(tidy(withInferredDelay(data.start)));

function unchecked() {
  const edges = [data.span[0], ...labels.state.checked.flat(), data.span[1]];
  return edges.flatMap((from, i) => (i % 2 === 0 && edges[i + 1] > from ? [[from, edges[i + 1]]] : []));
}

function showMinute(from) {
  const start = Math.max(from - CONTEXT_S, data.span[0]);
  show(start, 0, Math.max(from, start) + MINUTE_S + CONTEXT_S - start);
}

// The view without its margins, where a breath may show only in part. The recording's ends have none.
function inFullView() {
  const margin = Math.min(CONTEXT_S, length() / 10), [from, to] = view.map(ms);
  return [from <= data.span[0] ? from : from + margin, to >= data.span[1] ? to : to - margin];
}

function checkMinute() {
  if (labels.refuses()) return;
  if (length() > LONGEST_READABLE_S) return say("Zoom in to two minutes or less, so that every breath can be seen.", true);
  const [from, to] = inFullView();
  labels.set({ ...labels.state, checked: [...labels.state.checked, [from, to]] });
  const left = unchecked(), following = left.find(([start]) => start >= from) ?? left[0];
  showMinute(following ? following[0] : to);
  say(following ? `${clock(from)} to ${clock(to)} is marked as looked at.` : "You have looked at all of this recording.");
}

function lookedAt() {
  const left = unchecked().reduce((sum, [from, to]) => sum + to - from, 0);
  return left ? `${Math.floor(100 - (100 * left) / (data.span[1] - data.span[0]))}% looked at` : "all looked at";
}

const back = () => showMinute(inFullView()[0] - MINUTE_S);
addCommands({ back, check: checkMinute });
Object.assign(keys, { m: checkMinute, b: back }, data.detected ? {} : { n: checkMinute, p: back });

begin({
  unchecked,
  status: () => [!data.detected && /editor|assisted/.test(labels.state.origin) && "earlier assisted", lookedAt()],
  refresh: showSaving,
});
showMinute(unchecked()[0]?.[0] ?? data.span[0]);
if (unchecked().length) say("Mark each breath in view, then press M. Only the minutes that you mark as looked at are scored.");
