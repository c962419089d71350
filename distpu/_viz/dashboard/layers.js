// The switches for the map's layers, with their scales. A layer that the job does not have is not offered.

const LAYERS = {
  raster: "Raster",
  deviations: "Uncertainty",
  sources: "Sources",
  points: "Points",
  ellipses: "Ellipses",
  outliers: "Outliers",
  crossings: "Crossings",
  voids: "Filled voids",
};
const COVERING = ["deviations", "sources"]; // each takes the raster's place, so only one can be on

const UNTIL_RASTER = ["points", "ellipses"]; // on until there is a raster, unless the user has chosen

// A colour scale, with `values` along it. Where the `extremes` of the data pass an end, that end is marked,
// and a line says how far they go.
function scaleOf(stops, values, { format = brief, extremes = [], areExact = true } = {}) {
  const ramp = make("div", "ramp");
  ramp.style.background = gradientOf(stops);
  const ticks = values.map((value) => format(value));
  const [least, greatest] = extremes;
  const passed = [];
  if (least < values[0] && format(least) !== ticks[0]) {
    ticks[0] = `≤ ${ticks[0]}`;
    passed.push(format(least));
  }
  if (greatest > values.at(-1) && format(greatest) !== ticks.at(-1)) {
    ticks.push(`≥ ${ticks.pop()}`);
    passed.push(format(greatest));
  }
  const parts = [ramp, make("div", "ticks", ...ticks.map((tick) => make("span", "", tick)))];
  const reach = areExact ? "reach" : "reach at least";
  if (passed.length) parts.push(make("div", "clipped", `Clipped: values ${reach} ${passed.join(" and ")}`));
  return parts;
}

function emptyKeyOf(colours, label) {
  const swatch = make("i");
  swatch.style.background = `url(${hatchingOf(colours, 1).toDataURL()})`;
  const key = make("div", "key", swatch, label);
  key.dataset.key = "empty";
  return key;
}

// The key of cells without a source goes last. A long list scrolls.
function sourceKeysOf([none, ...sources]) {
  const keys = [...sources, none].map(({ label, colour }) => {
    const swatch = make("i");
    swatch.style.background = colour;
    return Object.assign(make("div", "key", swatch, make("bdi", "", label)), { title: label });
  });
  return Object.assign(make("div", "sourceKeys", ...keys), { tabIndex: 0, ariaLabel: "Key of the colours" });
}

class Layers {
  constructor(scene, onChange) {
    Object.assign(this, { scene, boxes: {}, relief: null, scales: make("div", "heightScale") });
    const labels = Object.entries(LAYERS).map(([name, label]) => {
      const box = Object.assign(make("input"), { type: "checkbox", checked: name === "raster" });
      box.onchange = () => {
        box.dataset.chosen = true;
        if (box.checked && COVERING.includes(name)) {
          for (const other of COVERING) this.boxes[other].checked = other === name;
        }
        onChange();
      };
      return make("label", "", (this.boxes[name] = box), label);
    });
    this.keys = make("div");
    this.root = make("div", "heights", make("div", "switches", ...labels), this.keys, this.scales);
  }

  // Bring the layers' images up to date with the parts of the scene that have changed.
  take(changed) {
    if (changed.geometry) this.relief = this.deviations = null;
    if (changed.geometry || changed.heights || changed.sources) this.sources = null;
    const { scene } = this;
    if (changed.geometry && scene.sources.length) {
      this.keys.replaceChildren(sourceKeysOf(scene.geometry.sources));
    }
    if (changed.heights && scene.colouring?.range) {
      this.relief = reliefOf(scene, this.relief, changed.heights);
    }
    for (const name of UNTIL_RASTER) {
      if (!this.boxes[name].dataset.chosen) this.boxes[name].checked = !this.relief;
    }
  }

  // Set the map's layers. `hasRoom` is false while the patches show a measure, which a raster would hide.
  show(map, hasRoom, isDone) {
    const { scene, boxes } = this;
    const { colouring, geometry } = scene;
    const isRaster = (name) => name === "raster" || COVERING.includes(name);
    const sizeOf = (name) => ({ raster: 1, ellipses: scene.count })[name] ?? scene[name]?.length;
    const has = (name) => sizeOf(name) && (this.relief || !isRaster(name));
    const fits = (name) => hasRoom || !isRaster(name);
    for (const name in LAYERS) boxes[name].parentElement.hidden = !has(name) || !fits(name);
    const isOn = (name) => has(name) && fits(name) && boxes[name].checked;
    map.overlays = new Set(Object.keys(LAYERS).filter(isOn));

    const scales = [];
    map.relief = null;
    this.keys.hidden = !map.overlays.has("sources");
    if (map.overlays.has("sources")) {
      map.relief = this.sources ??= sourcesOf(scene);
    } else if (map.overlays.has("deviations")) {
      map.relief = this.deviations ??= deviationsOf(scene);
      const clipping = { extremes: [0, colouring.greatest_deviation], areExact: colouring.greatest_is_exact };
      const { deviation_label, deviation_range } = colouring;
      scales.push([deviation_label, geometry.ramps.deviations, deviation_range, clipping]);
    } else if (map.overlays.has("raster")) {
      map.relief = this.relief.canvas;
      const format = formatOfRange(colouring.range);
      scales.push([colouring.label, colouring.stops, colouring.range, { format }]);
    }
    if (map.overlays.has("crossings")) {
      const { end, greatest } = misfitScale(scene);
      const clipping = { extremes: [0, greatest] };
      scales.push(["misfit left at a crossing", geometry.ramps.numbers, [0, end], clipping]);
    }
    this.scales.replaceChildren(
      ...scales.flatMap(([label, ...scale]) => [make("div", "name", label), ...scaleOf(...scale)]),
    );
    if (map.relief && scene.heights.some(Number.isNaN)) {
      const label = isDone ? "empty" : "empty, or not blended yet";
      this.scales.append(emptyKeyOf(geometry.empty[map.theme], label));
    }
  }
}
