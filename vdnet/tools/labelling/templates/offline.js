// The editor as a file: the browser keeps the edits, and saving downloads a CSV.
const KEPT_STEPS = 30, KEY = `vdnet-${data.key}`, SAVES_KEY = `vdnet-saves-${data.savesAs}`;

class BrowserLabels extends Labels {
  constructor(first) {
    super(first);
    this.stored = true;
    this.restore();
    // The same page in another tab must not put its older labels over these.
    window.addEventListener("storage", (event) => {
      if (event.key !== KEY || !event.newValue) return;
      this.past.push(this.state);
      Object.assign(this, JSON.parse(event.newValue), { future: [] });
      refresh();
    });
  }

  restore() {
    try {
      Object.assign(this, JSON.parse(localStorage.getItem(KEY)));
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

const labels = new BrowserLabels(tidy(withInferredDelay(data.start)));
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
  say(`Saved to your downloads as ${name}.${renaming}`);
}

function adopt(state, names) {
  suspect = null;
  labels.set(state);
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
    labels.set(labels.first);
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

begin({
  status: () => [labels.unsaved && "edits not yet saved"],
  refresh() {
    byId("forgetful").hidden = labels.stored;
    byId("anyway").hidden = !suspect;
  },
});
show(labels.state.breaths[0]?.[1] ?? data.span[0], 0.1, FIRST_VIEW_S);
const showing = same(labels.state, labels.first) ? "the labels from when this page was written" : "your earlier edits in this browser";
say(`These are ${showing}. If ${data.savesAs} has changed since, choose it with Open CSV.`);
