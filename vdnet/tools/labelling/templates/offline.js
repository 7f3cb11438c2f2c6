// The editor as a file: the browser keeps the edits, and saving downloads a CSV.
const KEPT_STEPS = 30, KEY = `vdnet-${data.key}`, SAVES_KEY = `vdnet-saves-${data.savesAs}`;

// The reference CSV, as vdnet/data/references/files.py writes and reads it.
function toCsv({ breaths, unscored, checked, origin }) {
  const steps = origin.split(" + ").filter((step) => !["", "blind", "editor"].includes(step));
  const stretches = without([data.span], without(checked, unscored));
  const peaksOnly = breaths.some(([onset]) => onset === null);
  const header = [
    peaksOnly ? "peak_s" : "inspiration_s,expiration_s",
    `origin (${[...steps, "editor"].join(" + ")})`,
    `unscored (${stretches.map((span) => span.join(" to ")).join(" and ") || "none"})`,
    `signal (${data.signal})`,
  ];
  const rows = breaths.filter(([, peak]) => inSpan(peak)).map((breath) => (peaksOnly ? [breath[1]] : breath));
  return [header, ...rows].map((row) => `${row.join(",")}\n`).join("");
}

// The columns called `names`, in rows of numbers; null if the header lacks one.
function columns(text, ...names) {
  const [header, ...lines] = text.trim().split(/\r\n?|\n/);
  const delimiter = header.match(/[;\t,]/)?.[0] ?? ";";
  const cells = (line) => line.split(delimiter).map((cell) => cell.replaceAll('"', "").trim().toLowerCase());
  const places = names.map((name) => cells(header).indexOf(name));
  if (places.includes(-1)) return null;
  const width = cells(header).filter((name) => !/^(origin|unscored|signal|labelled by) \(/.test(name)).length;
  return lines.flatMap((line, i) => {
    const row = places.map((place) => cells(line)[place] ?? "");
    if (line.startsWith("#") || row.every((cell) => !cell)) return [];
    const numbers = row.map((cell) => (cell ? Number(cell.replace(",", ".")) : NaN));
    if (!numbers.every(Number.isFinite) || numbers[0] > numbers.at(-1) || cells(line).slice(width).some(Boolean)) {
      throw new Error(`line ${i + 2} needs ${names.join(" and, after it, ")} in seconds`);
    }
    return [numbers];
  });
}

function stretchesInHeader(header) {
  const cell = header.match(/unscored \(([^)]*)(\)?)/);
  if (!cell) return null;
  const parts = ["", "none"].includes(cell[1].trim()) ? [] : cell[1].split("and");
  const spans = parts.map((part) => part.trim().match(/^(-?[\d.]+) to (-?[\d.]+)$/)?.slice(1).map(Number));
  if (!cell[2] || !spans.every((span) => span?.[0] <= span?.[1])) {
    throw new Error("the unscored stretches in its header are damaged");
  }
  return spans;
}

// Labels from the texts of a reference and, perhaps, of its list of unscored stretches. A file that
// says nothing of such stretches leaves those of `state`. They come with any `suspicion` about them.
function fromCsv(texts, state) {
  const breathsOf = (text) => columns(text, "inspiration_s", "expiration_s")
    ?? (columns(text, "peak_s") ?? columns(text, "expiration_s"))?.map(([peak]) => [null, peak]);
  const [text, ...others] = texts.filter(breathsOf);
  if (!text || others.length) throw new Error("choose one file with the columns inspiration_s,expiration_s or peak_s");
  const breaths = breathsOf(text), header = text.trim().split("\n")[0];
  const outside = breaths.filter(([, peak]) => !inSpan(peak)).length;
  if (outside > Math.max(2, 0.1 * breaths.length) || (outside && outside === breaths.length)) {
    throw new Error(`${outside} of its ${breaths.length} breaths lie outside this recording`);
  }
  const noted = header.match(/origin \(([a-z +]+)\)/)?.[1];
  const listed = texts.filter((other) => other !== text).map((other) => columns(other, "start_s", "end_s")).find(Boolean);
  const inHeader = stretchesInHeader(header), edited = /editor|blind|assisted/.test(noted ?? "");
  const unscored = edited ? inHeader ?? listed : listed ?? inHeader;
  const detected = new Set(data.detected), copied = breaths.filter(([, peak]) => detected.has(ms(peak)));
  const origin = noted ?? (2 * copied.length > breaths.length ? "detector" : "");
  const opened = withSources({ ...state, ...(unscored && { unscored, checked: [data.span] }), breaths, origin, co2: null });
  return { opened, suspicion: whyAnotherRecording(header) };
}

// Why a file may be another recording's, or "". The editor's files name their signal. The breaths
// cannot identify it, since two patients who are ventilated at one rate share most of their times.
function whyAnotherRecording(header) {
  const signal = header.match(/signal \((\w+)\)/)?.[1];
  if (!signal) return "it does not say which recording it belongs to";
  return signal === data.signal ? "" : "it was saved from another recording";
}

// A state that has no sources yet is a new page's, or was kept by the page of an earlier release.
const asOpened = (state) => (state.co2 ? state : withSources({ ...state, checked: [data.span] }));

class BrowserLabels extends Labels {
  constructor(first) {
    super(first);
    this.stored = true;
    this.restore();
    // The same page in another tab must not put its older labels over these.
    window.addEventListener("storage", (event) => {
      if (event.key !== KEY || !event.newValue) return;
      this.past.push({ state: this.state, what: "Took over the edits from another tab", at: null });
      this.future = [];
      this.take(event.newValue);
      refresh();
    });
  }

  take(kept) {
    const { state, saved } = JSON.parse(kept) ?? this;
    Object.assign(this, { state: asOpened(state), saved: asOpened(saved) });
  }

  restore() {
    try {
      this.take(localStorage.getItem(KEY));
      const steps = JSON.parse(sessionStorage.getItem(KEY));
      if (same(steps?.at, this.state)) Object.assign(this, { past: steps.past, future: steps.future });
    } catch {
      this.stored = false;
    }
  }

  // All pages from a disk may share one small store, so the history goes to this tab's own.
  store() {
    try {
      if (same(this.state, this.first) && !this.unsaved) localStorage.removeItem(KEY);
      else localStorage.setItem(KEY, JSON.stringify({ state: this.state, saved: this.saved }));
      this.stored = true;
    } catch {
      this.stored = false;
    }
    try {
      const [past, future] = [this.past, this.future].map((steps) => steps.slice(-KEPT_STEPS));
      sessionStorage.setItem(KEY, JSON.stringify({ at: this.state, past, future }));
    } catch {
      // Undo then reaches back to the last reload.
    }
    refresh();
  }

  markSaved() {
    this.saved = this.state;
    this.store();
  }
}

const labels = new BrowserLabels(asOpened(data.start));
let saves = 0, suspect = null;

// A browser renames a download whose name is taken, and does not tell the page. So every save
// after the first gets a name of its own.
function nextFileName() {
  try {
    saves = Math.max(saves, Number(localStorage.getItem(SAVES_KEY)));
    localStorage.setItem(SAVES_KEY, saves + 1);
  } catch {
    // The count then starts again at a reload.
  }
  saves += 1;
  return saves === 1 ? data.savesAs : data.savesAs.replace(/\.csv$/, `-save-${saves}.csv`);
}

function save() {
  document.activeElement.blur();  // A delay that is still being typed counts.
  const href = URL.createObjectURL(new Blob([toCsv(labels.state)], { type: "text/csv" })), name = nextFileName();
  Object.assign(document.createElement("a"), { href, download: name }).click();
  labels.markSaved();
  const renaming = name === data.savesAs ? "" : ` It is newer than your earlier saves: rename it to ${data.savesAs}.`;
  const unseen = mode.unchecked().length ? " The time that you have yet to look at is saved as unscored." : "";
  say(`Saved to your downloads as ${name}.${renaming}${unseen}`);
}

function adopt(state, names) {
  suspect = null;
  labels.set(state, `Opened ${names}`);
  labels.markSaved();
  say(`Opened ${names}. Undo brings back what was here.`);
}

async function openFiles(files) {
  const names = files.map(({ name }) => name).join(" and ");
  suspect = null;
  try {
    const { opened, suspicion } = fromCsv(await Promise.all(files.map((file) => file.text())), labels.state);
    if (!suspicion) return adopt(opened, names);
    suspect = [opened, names];
    say(`Did not open ${names}, which may be another patient's: ${suspicion}.`, true);
  } catch (error) {
    say(`Cannot open ${names}: ${error.message}.`, true);
  }
  refresh();
}

addCommands({
  save,
  open: () => byId("file").click(),
  anyway: () => adopt(...suspect),
  restart() {
    labels.set(labels.first, "Started again");
    say("These are the labels that the page started with. Undo brings yours back.");
  },
});
keys["Ctrl+s"] = save;
byId("file").addEventListener("change", async ({ target }) => {
  if (target.files.length) await openFiles([...target.files]);
  target.value = "";
});
window.addEventListener("beforeunload", (event) => {
  if (labels.unsaved && !labels.stored) event.preventDefault();
});

mode.refresh = () => {
  byId("forgetful").hidden = labels.stored;
  byId("anyway").hidden = !suspect;
  byId("check").hidden = !mode.unchecked().length;
};
show(labels.state.breaths[0]?.[1] ?? data.span[0], 0.1, FIRST_VIEW_S);
const showing = same(labels.state, labels.first) ? "the labels from when this page was written" : "your earlier edits in this browser";
say(`These are ${showing}. If ${data.savesAs} has changed since, choose it with Open CSV.`);
