// The dashboard around the map. Text reaches the page only as text nodes.

const MODES = { status: "Status", error: "LOOCV error", anisotropy: "Anisotropy", points: "Point count" };
const INTERRUPT_AFTER_MS = 1200;
const BUSY_AFTER_MS = 5000;
const POLL_EVERY_MS = 250;
const TIP_GAP = 28; // CSS pixels between the pointer and its tip
const KERNEL_IS_BUSY = "The kernel is busy and has not heard. Interrupt it to cancel; the work is kept.";
const KERNEL_HAS_GONE =
  "The kernel has gone. A job that it ran has stopped. If that has an output, the same call resumes it.";

const FLOAT32_DIGITS = 7; // the map holds z as float32

// Write a number, rounded to a decimal place: 2 for hundredths, -1 for tens.
function rounded(number, decimals) {
  const step = 10 ** -decimals;
  const digits = Math.min(Math.max(decimals, 0), 20);
  const format = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return (Math.round(number / step) * step || 0).toLocaleString("en-US", format).replace("-", "−");
}

const whole = (number) => rounded(number, 0);

// The decimal place of the last of so many significant digits.
const decimalsOf = (size, digits) => digits - 1 - Number(size.toExponential(digits - 1).split("e")[1]);

// Give a format with enough digits to tell the ends of a scale apart, however far from zero they lie.
function formatOfRange([low, high]) {
  const size = Math.max(Math.abs(low), Math.abs(high)) || 1;
  const isConstant = high - low < size * 10 ** -FLOAT32_DIGITS;
  return (number) => rounded(number, Math.max(decimalsOf(isConstant ? size : high - low, 3), 0));
}

// Write z to the place of the second significant digit of its error. Without a standard deviation, the
// expected error sets the digits, and without that a hundredth of the range does.
function zWithError(z, deviation, { expected_rmse, range: [low, high] }) {
  const error = deviation || expected_rmse || (high - low) / 100;
  const mostDecimals = decimalsOf(z || error || 1, FLOAT32_DIGITS);
  const decimals = Math.min(error ? decimalsOf(error, 2) : Infinity, mostDecimals);
  if (Number.isNaN(deviation)) return rounded(z, decimals);
  const isFinerThanZ = deviation > 0 && decimalsOf(deviation, 2) > decimals;
  return `${rounded(z, decimals)} ± ${isFinerThanZ ? brief(deviation) : rounded(deviation, decimals)}`;
}

function brief(number) {
  if (!Number.isFinite(number)) return "–";
  const size = Math.abs(number);
  if (size && (size < 1e-3 || size >= 1e7)) return number.toExponential(1);
  return size >= 1000 ? whole(number) : String(Number(number.toPrecision(3)));
}

function duration(seconds) {
  if (seconds < 100) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

function make(tag, name, ...children) {
  const element = document.createElement(tag);
  if (name) element.className = `distpu-${name}`;
  element.append(...children);
  return element;
}

const tipRow = ([name, value]) => [make("span", "name", name), make("span", "", value)];

function button(name, text, title, onclick) {
  return Object.assign(make("button", name, text), { type: "button", title, onclick });
}

// The host's text colour tells its theme, in JupyterLab, Notebook and editors alike.
function themeAround(element) {
  const [red, green, blue] = getComputedStyle(element).color.match(/[\d.]+/g) ?? [0, 0, 0];
  const brightness = 0.3 * red + 0.59 * green + 0.11 * blue; // from 0 to 255
  return brightness > 140 ? "dark" : "light";
}

class Panel {
  constructor(model, element) {
    Object.assign(this, { model, element, host: new Host(model), mode: "status", scene: new Scene(model) });
    const canvas = Object.assign(make("canvas", "canvas"), { tabIndex: 0, ariaLabel: "Map of the patches" });
    this.map = new PatchMap(canvas, this.scene, (...hovered) => this.showPlace(...hovered));
    // Make an element, and keep it as the panel's property of that name.
    const part = (tag, name, ...children) => (this[name] = make(tag, name, ...children));
    const figure = (name, label) =>
      make("div", "figure", part("b", name), part("span", `${name}Label`, label));

    const cancelTitle = "Stop the job. The same call resumes it.";
    this.cancel = button("cancel", "Cancel", cancelTitle, () => this.askToCancel());
    this.modes = Object.entries(MODES).map(([mode, label]) =>
      button("mode", label, `Colour by ${label}`, () => this.update({ mode })),
    );
    this.layers = new Layers(this.scene, () => this.update({ mode: this.mode }));
    this.root = make(
      "div",
      "dashboard",
      make(
        "header",
        "header",
        make("b", "brand", "distpu"),
        part("span", "title"),
        part("span", "state"),
        part("span", "effort"),
        Object.assign(part("a", "link", "Dask dashboard ↗"), {
          target: "_blank",
          rel: "noopener noreferrer",
        }),
        this.cancel,
      ),
      part("div", "stages"),
      part("div", "summary"),
      part("div", "alerts"),
      make(
        "div",
        "body",
        make(
          "div",
          "map",
          canvas,
          part("div", "notice"),
          part(
            "div",
            "zoom",
            button("zoom-in", "+", "Zoom in", () => this.map.zoom(2)),
            button("zoom-out", "−", "Zoom out", () => this.map.zoom(0.5)),
            button("zoom-all", "□", "Show the whole grid", () => this.map.zoom(0)),
          ),
          part("div", "ruler"),
          part("div", "tip"),
        ),
        make(
          "aside",
          "side",
          part(
            "div",
            "progress",
            figure("fitted", ""),
            make(
              "div",
              "figures",
              figure("rate", "patches a second"),
              figure("left", "left in this stage"),
              figure("workers", "worker threads"),
              figure("elapsed", "elapsed"),
            ),
          ),
          this.layers.root,
          part(
            "div",
            "patches",
            make("div", "name", "Patches"),
            make("div", "modes", ...this.modes),
            part("div", "legend"),
          ),
          part("p", "hint"),
        ),
      ),
      part("details", "details", make("summary", "", "Notes"), part("div", "notes")),
    );
    this.tip.hidden = this.ruler.hidden = this.layers.root.hidden = true;
    element.append(this.root);
  }

  askToCancel() {
    this.model.send("cancel");
    this.askedAt = Date.now();
    // A kernel that is waiting for this job reads no messages. Where the host allows it, interrupt the wait.
    setTimeout(() => {
      const { state, cancelling, blocks_kernel } = this.model.get("status");
      if (state === "running" && blocks_kernel && !cancelling) this.host.interrupt();
    }, INTERRUPT_AFTER_MS);
    this.showStatus(this.status());
  }

  // The job's status as the kernel last sent it, unless the kernel has gone since.
  status() {
    const sent = this.model.get("status");
    if (sent.state !== "running" || !this.host.hasLostKernel) return sent;
    this.lostStatus ??= { ...sent, state: "lost", error: KERNEL_HAS_GONE, seconds_left: null, workers: 0 };
    return this.lostStatus;
  }

  update({ mode } = {}) {
    const { model, scene, map } = this;
    const status = this.status();
    this.host.keepPicture();
    const theme = themeAround(this.element);
    const changed = scene.sync();
    const restyled = mode || theme !== map.theme || status.state !== this.jobState;
    Object.assign(this, { mode: mode ?? this.mode, jobState: status.state });
    this.root.dataset.theme = map.theme = theme;
    if (changed.geometry) {
      this.root.style.setProperty("--distpu-shape", Math.min(Math.max(scene.width / scene.height, 1), 2.4));
    }
    this.layers.take(changed);
    const recoloured = scene.geometry && (restyled || changed.geometry || changed.numbers || changed.batches);
    if (recoloured) {
      map.states = statesOf(scene, model.get("batches"), status.state);
      this.colouring = colourPatches(scene, map.states, this.mode, theme);
      map.colours = this.colouring.colours;
    }
    if (recoloured || changed.heights || changed.sources) {
      this.layers.show(map, this.mode === "status", status.state === "done");
      map.redraw(true);
    }
    // A hidden map cannot be drawn. JupyterLab hides its page for one frame when the theme changes.
    if (map.stale) map.redraw();
    if (recoloured || restyled || changed.heights) this.showLegend(theme);
    const awaitsCancel = this.askedAt && status.state === "running";
    if (status !== this.shownStatus || changed.geometry || awaitsCancel) this.showStatus(status);
    this.shownStatus = status;
  }

  showStatus(status) {
    const running = status.state === "running" && !status.fault;
    this.root.dataset.state = status.state;
    this.showSummary(this.model.get("summary"));
    this.title.textContent = status.title || "in memory";
    this.state.textContent = running && status.cancelling ? "cancelling" : status.state;
    this.cancel.hidden = !running;
    this.cancel.disabled = Boolean(status.cancelling || this.askedAt);
    this.link.hidden = !running || !/^https?:\/\//.test(status.link);
    if (!this.link.hidden) this.link.href = status.link;

    const current = status.state === "done" ? Infinity : status.stages.indexOf(status.stage);
    this.stages.replaceChildren(
      ...status.stages.map((name, number) => {
        const bar = make("i");
        // A job may come back to a stage, as it does to "join". The stages after that one stay done.
        const isPast = number < current || status.begun.includes(name);
        const share = number === current ? status.done / Math.max(status.total, 1) : Number(isPast);
        bar.style.width = `${100 * share}%`;
        const unit = number === current && status.unit;
        const count = unit ? ` ${whole(status.done)} of ${whole(status.total)} ${unit}` : "";
        const stage = make("div", "stage", make("div", "track", bar), make("b", "", name), count);
        stage.dataset.stage = name;
        stage.dataset.when = number === current ? "now" : isPast ? "past" : "later";
        return stage;
      }),
    );
    // A surface that was fitted before has patches, but no fit stage.
    const hasNoBatches = this.scene.batchStarts?.length === 1;
    const adopted = hasNoBatches ? this.scene.count * this.scene.geometry.patch_step : 0;
    const patches = status.patches || adopted;
    if (patches) {
      this.fitted.textContent = whole(status.patches_done || adopted);
      this.fittedLabel.textContent = `of ${whole(patches)} patches fitted`;
    } else {
      const count = this.scene.geometry?.points_read;
      this.fitted.textContent = count ? whole(count) : "";
      this.fittedLabel.textContent = count ? "points read" : "";
    }
    // Once the job is done, its results take the place of its progress.
    const isDone = status.state === "done";
    this.stages.hidden = this.progress.hidden = isDone;
    const effort = [patches && `${whole(patches)} patches`, status.seconds && duration(status.seconds)];
    this.effort.textContent = isDone ? effort.filter(Boolean).join(", ") : "";
    this.rate.textContent = status.patch_rate ? whole(status.patch_rate) : "–";
    this.left.textContent = running && status.seconds_left !== null ? duration(status.seconds_left) : "–";
    this.workers.textContent = status.workers || "–";
    this.elapsed.textContent = status.seconds ? duration(status.seconds) : "–";
    this.zoom.hidden = !this.scene.geometry;
    const awaited = { running: "The points appear as they are read.", done: "Reading the map…" };
    this.notice.textContent = this.scene.geometry || status.fault ? "" : (awaited[status.state] ?? "");

    const unheard = running && !status.cancelling && Date.now() - this.askedAt > BUSY_AFTER_MS;
    this.showLines(this.alerts, [
      ["error", status.error],
      ["error", status.fault],
      ["warning", unheard && KERNEL_IS_BUSY],
      ["info", status.state === "cancelled" && status.remark],
      ...status.warnings.map((text) => ["warning", text]),
      ["aside", isDone && status.remark],
    ]);
    this.showLines(this.notes, status.notes.map((text) => ["note", text]));
    this.details.hidden = !status.notes.length;
  }

  showSummary(findings) {
    this.summary.hidden = !findings.length;
    if (findings === this.shownFindings) return;
    this.shownFindings = findings;
    this.summary.replaceChildren(
      ...findings.map(({ label, value, remark }) =>
        make("div", "finding", make("span", "", label), make("b", "", value), make("span", "", remark)),
      ),
    );
  }

  // Show lines of text. They are replaced only if they differ, so that the user can select and copy them.
  showLines(element, lines) {
    const present = lines.filter(([, text]) => text);
    if (element.textContent === present.map(([, text]) => text).join("")) return;
    element.replaceChildren(...present.map(([kind, text]) => make("p", kind, text)));
  }

  showLegend(theme) {
    const { geometry, count } = this.scene;
    const keys = Object.values(STATES).map((name, state) => {
      const swatch = make("i");
      swatch.style.background = THEMES[theme][name];
      const total = (this.colouring?.counts[state] ?? 0) * (geometry?.patch_step ?? 1);
      const key = make("div", "key", swatch, name, make("span", "", whole(total)));
      key.dataset.key = name;
      // Under a raster the states are not on the map, except for failures.
      const isCovered = Boolean(this.map.relief) && this.jobState === "done" && name !== "failed";
      const isOnScale = Boolean(this.colouring?.scale) && name === "done";
      const isIdle = !total && (Boolean(this.colouring?.scale) || this.jobState === "done");
      key.hidden = isCovered || isOnScale || isIdle;
      return key;
    });
    const { scale, extremes } = this.colouring ?? {};
    const format = this.mode === "points" ? whole : brief;
    const style = { format, extremes, areExact: geometry?.patch_step === 1 };
    this.legend.replaceChildren(...(scale ? scaleOf(geometry.ramps.numbers, scale, style) : []), ...keys);
    this.patches.hidden = !count;
    // Under a raster the patches' colours are not on the map, and their key would mislead.
    this.legend.dataset.covered = Boolean(this.map.relief);
    const chosen = Object.keys(MODES).indexOf(this.mode);
    this.modes.forEach((mode, number) => (mode.ariaPressed = String(number === chosen)));
    this.layers.root.hidden = !geometry;
    if (!geometry) return;
    this.hint.textContent = [
      "Click the map, then scroll to zoom.",
      this.map.overlays.has("ellipses") ? "Zoom in to see the ellipses." : "",
      geometry.points_read && this.jobState === "running" ? "The patches appear once they are planned." : "",
      count || this.jobState !== "done" ? "" : "No patches are on record. A .zarr output keeps them.",
      geometry.patch_step > 1 ? `1 patch in ${geometry.patch_step} is drawn.` : "",
      geometry.point_step > 1 ? `The map has 1 point in ${whole(geometry.point_step)}.` : "",
    ].join(" ");
  }

  showPlace(patch, pointer, place) {
    const { tip, scene, map, ruler } = this;
    const [width, length] = scaleBar(map);
    Object.assign(ruler, { hidden: false, textContent: length }).style.width = `${width}px`;
    const heading = [];
    const rows = [];
    if (place && scene.holds(...place)) {
      const { bounds, aspect } = scene.geometry;
      const digits = Math.min(Math.max(Math.ceil(Math.log10(map.scale)), 0), 12);
      const position = [bounds[0] + place[0] * aspect, bounds[3] - place[1]];
      const z = scene.valueAt(scene.heights, ...place);
      const deviation = scene.valueAt(scene.deviations, ...place);
      if (this.layers.relief) {
        const absent = this.jobState === "done" ? "empty" : "empty, or not blended yet";
        // The map of a large raster holds only some of its cells, so this cell's value is not known.
        const { is_preview } = scene.geometry;
        const exact = () => zWithError(z, deviation, scene.colouring);
        const rough = () => `about ${formatOfRange(scene.colouring.range)(z)}`;
        const value = Number.isNaN(z) ? absent : is_preview ? rough() : exact();
        heading.push(make("b", "", scene.colouring.label), make("b", "", value));
        if (is_preview) rows.push(["Preview", "the value of a cell nearby"]);
      }
      const source = scene.valueAt(scene.sources, ...place);
      const hasLabel = source > 0 || (source === 0 && !Number.isNaN(z));
      if (hasLabel) rows.push(["Source", scene.geometry.sources[source].label]);
      rows.push(["Position", position.map((value) => value.toFixed(digits)).join(", ")]);
    }
    tip.hidden = !rows.length;
    if (tip.hidden) return;
    tip.replaceChildren(...heading, ...rows.flatMap(tipRow), ...(patch < 0 ? [] : this.aboutPatch(patch)));
    const beside = (at, size, room) => {
      const fitsAfter = at + TIP_GAP + size <= room;
      return Math.max(fitsAfter ? at + TIP_GAP : at - TIP_GAP - size, 0);
    };
    tip.style.left = `${beside(pointer[0], tip.offsetWidth, map.canvas.clientWidth)}px`;
    tip.style.top = `${beside(pointer[1], tip.offsetHeight, map.canvas.clientHeight)}px`;
  }

  aboutPatch(patch) {
    const { scene, map } = this;
    const found = scene.describe(patch);
    const unit = scene.geometry.geographic ? " m" : "";
    const digits = Math.min(Math.max(Math.ceil(1 - Math.log10(scene.cells[4 * patch + 3])), 0), 12);
    const rows = { Centre: `${found.x.toFixed(digits)}, ${found.y.toFixed(digits)}` };
    if (found.status) {
      Object.assign(rows, {
        "LOOCV error": brief(found.error),
        Points: whole(found.points),
        "Semi-axes": found.semiAxes.map(brief).join(" × ") + unit,
        "Kernel lengths": found.lengths.map(brief).join(" × ") + unit,
        Anisotropy: `${brief(found.anisotropy)} at ${Math.round(found.angle)}°`,
      });
    }
    const state = Object.values(STATES)[map.states[patch]];
    const remark = ["grown", "ill-conditioned"].includes(found.status) ? `, ${found.status}` : "";
    return [
      make("b", "section", `Patch ${whole(patch * scene.geometry.patch_step)}`),
      make("b", "section", state + remark),
      ...Object.entries(rows).flatMap(tipRow),
    ];
  }
}

function render({ model, el }) {
  const panel = new Panel(model, el);
  // The model is polled, since one update changes many traits, and a change of theme changes none.
  // A hidden tab does no work.
  const timer = setInterval(() => document.hidden || panel.update(), POLL_EVERY_MS);
  const resizing = new ResizeObserver(() => panel.map.pan(0, 0));
  resizing.observe(panel.map.canvas);
  panel.update();
  return () => {
    clearInterval(timer);
    resizing.disconnect();
    panel.host.close();
  };
}

export default { render };
