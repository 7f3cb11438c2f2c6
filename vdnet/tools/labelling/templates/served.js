// The editor of `vdnet label`: every change goes to the server, which writes it to disk.
const CHECK_EVERY_MS = 3000, TIMEOUT_MS = 20000;
const GONE = "the server does not answer. Start vdnet label again, and open its new address";
const OUTDATED = "another tab or process has saved newer labels. Reload this page to see them";

class ServerLabels extends Labels {
  constructor(first) {
    super(first);
    Object.assign(this, { revision: data.revision, problem: "", busy: false });
    setInterval(() => document.hidden || this.exchange(), CHECK_EVERY_MS);
  }

  // While nothing can be saved, nothing can be edited, so that no work is done in vain.
  refuses() {
    if (!this.problem) return false;
    say("Nothing can be changed while this page cannot save.", true);
    refresh();
    return true;
  }

  store() {
    refresh();
    this.exchange();
  }

  // Send the labels if they have changed, and otherwise ask whether those on disk are still these.
  async exchange() {
    if (this.busy) return;
    this.busy = true;
    const { state, unsaved, problem } = this;
    this.problem = await this.request(unsaved ? state : null);
    if (!this.problem) this.saved = state;
    this.busy = false;
    if (unsaved || problem !== this.problem) refresh();
    if (this.unsaved && !this.problem) this.exchange();
  }

  // What went wrong, or "".
  async request(state) {
    const recording = { span: data.span, no_signal: data.unusable, signal: data.signal };
    const sending = state && {
      method: "PUT",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ revision: this.revision, labels: { ...state, ...recording } }),
    };
    try {
      const response = await fetch(data.address, { ...sending, signal: AbortSignal.timeout(TIMEOUT_MS) });
      if (response.status === 403) return GONE;  // Another server has taken the port.
      if (response.status === 500) return "the server failed. Its terminal says why";
      const { revision, error } = await response.json();
      if (response.status === 409 || (response.ok && !state && revision !== this.revision)) return OUTDATED;
      if (!response.ok) return error.replace(/\.$/, "");
      this.revision = revision;
      return "";
    } catch {
      return GONE;
    }
  }
}

const labels = new ServerLabels(data.comparison ? tidy(data.start) : withSources(data.start));

function showSaving() {
  const { problem, unsaved } = labels;
  const progress = unsaved ? "Saving…" : "Saved";
  byId("saving").textContent = problem ? "Cannot save" : progress;
  byId("saving").className = problem ? "wrong" : "";
  byId("problem").hidden = !problem;
  byId("problem").textContent = `Cannot save: ${problem}. ${unsaved ? "Your last edit is not saved." : "All that you did here is saved."}`;
}

mode.refresh = showSaving;
keys["Ctrl+s"] = () => say("Every edit is saved as you make it.");
window.addEventListener("beforeunload", (event) => {
  if (labels.unsaved && !labels.problem) event.preventDefault();
});
