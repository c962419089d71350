// From the scene to colours: one for each patch, and an image of the relief.

const STATES = { w: "waiting", r: "running", d: "done", f: "failed" };
const [WAITING, , DONE, FAILED] = Object.keys(STATES).keys();
const THEMES = {
  light: { waiting: "#d9dee6", running: "#f5a623", done: "#b3a4e6", failed: "#d92d4b", frame: "#5d6979" },
  dark: { waiting: "#333b47", running: "#ffb83d", done: "#66569f", failed: "#ff5470", frame: "#98a4b4" },
};
// Each measure is a whole number below 65,536 that rises with the value, so a table can colour it.
const MEASURES = {
  error: { code: (numbers, at) => numbers[at + ERROR], value: fromCode },
  anisotropy: {
    code: (numbers, at) => Math.abs(numbers[at + SHAPE_FIRST] - numbers[at + SHAPE_SECOND]),
    value: (code) => 2 ** (code / CODES_PER_OCTAVE),
  },
  points: { code: (numbers, at) => numbers[at + POINT_COUNT], value: (code) => code },
};
const TRIMMED = 0.01; // at each end of a colour scale, so that a few extremes do not flatten it
// The shading is that of relief.py, which explains these numbers.
const TYPICAL_SLOPE = 0.55;
const TYPICAL_QUANTILE = 0.85;
const AMBIENT_LIGHT = 0.42;
const DIRECT_LIGHT = 0.56;
const MOST_LIGHT = 1.3;
const MOST_DRIFT = 0.3; // of the logarithm of the slopes' scale, before the whole relief is shaded again
const HATCH_SPACING = 8; // in CSS pixels

const pixel = (red, green, blue) => (255 << 24) | (blue << 16) | (green << 8) | red;
const pixelOf = (hex) => pixel(...[1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
const blankCanvas = (width, height) => Object.assign(document.createElement("canvas"), { width, height });
const gradientOf = (stops) => `linear-gradient(to right, ${stops.map((stop) => `rgb(${stop})`)})`;

// Give 256 pixels, whose colours are interpolated between the stops.
function rampOf(stops) {
  return Int32Array.from({ length: 256 }, (_, level) => {
    const position = (level / 255) * (stops.length - 1);
    const below = Math.min(Math.floor(position), stops.length - 2);
    const share = position - below;
    return pixel(...stops[below].map((channel, i) => channel + (stops[below + 1][i] - channel) * share));
  });
}

// Each patch's state, as an index into STATES.
function statesOf(scene, letters, jobState) {
  const order = Object.keys(STATES).join("");
  const states = new Uint8Array(scene.count).fill(jobState === "done" ? DONE : WAITING);
  for (let batch = 0; batch < letters.length && jobState !== "done"; batch++) {
    const letter = letters[batch] === "r" && jobState !== "running" ? "w" : letters[batch];
    states.fill(order.indexOf(letter), scene.batchStarts[batch] ?? 0, scene.batchStarts[batch + 1] ?? 0);
  }
  const unsolved = scene.geometry.statuses.indexOf("failed") + 1;
  for (let patch = 0, numbers = scene.numbers; patch < states.length; patch++) {
    const status = numbers[COLUMNS * patch + STATUS];
    if (status) states[patch] = status === unsolved ? FAILED : DONE;
  }
  return states;
}

// Gives the colours and the count of patches in each state. For a measure, it also gives the values along its
// scale, and the least and the greatest value of any patch.
function colourPatches(scene, states, mode, theme) {
  const palette = Int32Array.from(Object.values(STATES), (name) => pixelOf(THEMES[theme][name]));
  const colours = new Int32Array(scene.count);
  const counts = new Uint32Array(palette.length);
  for (let patch = 0; patch < colours.length; patch++) {
    colours[patch] = palette[states[patch]];
    counts[states[patch]]++;
  }
  const measure = MEASURES[mode];
  if (!measure) return { colours, counts };

  const { numbers } = scene;
  const histogram = new Uint32Array(1 << 16);
  let fitted = 0;
  for (let at = 0; at < numbers.length; at += COLUMNS) {
    if (!numbers[at + STATUS]) continue;
    histogram[measure.code(numbers, at)]++;
    fitted++;
  }
  fitted -= histogram[UNKNOWN];
  if (!fitted) return { colours, counts };
  histogram[UNKNOWN] = 0;
  const extremes = [histogram.findIndex(Boolean), histogram.findLastIndex(Boolean)].map(measure.value);
  // An error of exactly zero, as on a lake, has no place on a logarithmic scale.
  if (mode === "error" && histogram[0] < fitted) [fitted, histogram[0]] = [fitted - histogram[0], 0];
  const [low, high] = [TRIMMED, 1 - TRIMMED].map((share) => {
    let below = 0;
    return histogram.findIndex((count) => (below += count) > share * fitted);
  });
  const ramp = rampOf(scene.geometry.ramps.numbers);
  const perCode = 255 / Math.max(high - low, 1);
  for (let patch = 0, at = 0; patch < colours.length; patch++, at += COLUMNS) {
    if (!numbers[at + STATUS] || states[patch] === FAILED) continue; // a failure stays red
    const code = measure.code(numbers, at);
    const level = Math.min(Math.max((code - low) * perCode, 0), 255) | 0;
    colours[patch] = code === UNKNOWN ? palette[WAITING] : ramp[level];
  }
  return { colours, counts, extremes, scale: [low, (low + high) / 2, high].map(measure.value) };
}

// Shaded relief, lit from the north-west, as `distpu.plot` draws it. Unwritten cells are transparent.
// Of an `earlier` relief only the cells from `first` to `end` are redone, unless the scales have drifted.
function reliefOf(scene, earlier, [first, end]) {
  const { heights, geometry, colouring } = scene;
  const [rows, columns] = geometry.preview_shape;
  const cellAspect = scene.height / rows / (scene.width / columns);
  const slope = (at, step, hasBefore, hasAfter) => {
    const before = hasBefore ? heights[at] - heights[at - step] : NaN;
    const after = hasAfter ? heights[at + step] - heights[at] : NaN;
    return (before + after) / 2 || before || after || 0;
  };
  const eastward = (at, column) => slope(at, 1, column > 0, column < columns - 1);
  const southward = (at) => slope(at, columns, at >= columns, at < heights.length - columns) / cellAspect;

  const sample = [];
  const [low, high] = colouring.range;
  const sampleStep = heights.length > 1e5 ? 149 : 3;
  for (let at = 0; at < heights.length; at += sampleStep) {
    if (Number.isNaN(heights[at])) continue;
    const steepness = Math.hypot(eastward(at, at % columns), southward(at));
    if (steepness) sample.push(steepness);
  }
  const typical = Float32Array.from(sample).sort()[Math.floor(TYPICAL_QUANTILE * sample.length)] ?? 1;
  let scale = TYPICAL_SLOPE / typical;

  const hasSameRange = earlier && String(earlier.range) === String(colouring.range);
  const kept = hasSameRange && Math.abs(Math.log(scale / earlier.scale)) < MOST_DRIFT;
  if (kept) scale = earlier.scale;
  const from = kept ? Math.max(first - columns, 0) : 0;
  const to = kept ? Math.min(end + columns, heights.length) : heights.length;
  const image = earlier?.image ?? new ImageData(columns, rows);
  const ramp = rampOf(colouring.stops);
  const upward = colouring.are_depths ? -1 : 1;
  const perUnit = 255 / (high - low || 1);
  for (let at = from, bytes = image.data; at < to; at++) {
    if (Number.isNaN(heights[at])) continue;
    const east = eastward(at, at % columns) * scale;
    const south = southward(at) * scale;
    const light = (1 + (east + south) * upward * Math.SQRT1_2) / Math.sqrt(1 + east * east + south * south);
    const shade = AMBIENT_LIGHT + DIRECT_LIGHT * Math.min(Math.max(light, 0), MOST_LIGHT);
    const colour = ramp[Math.min(Math.max((heights[at] - low) * perUnit, 0), 255) | 0];
    bytes[4 * at] = (colour & 255) * shade;
    bytes[4 * at + 1] = ((colour >> 8) & 255) * shade;
    bytes[4 * at + 2] = ((colour >> 16) & 255) * shade;
    bytes[4 * at + 3] = 255;
  }
  const canvas = earlier?.canvas ?? blankCanvas(columns, rows);
  canvas.getContext("2d").putImageData(image, 0, 0, 0, from / columns, columns, (to - from) / columns);
  return { canvas, image, scale, range: [low, high] };
}

// The pattern of empty cells: diagonal lines on a grey ground. `ratio` is device pixels for each CSS pixel.
function hatchingOf([ground, line], ratio) {
  const side = Math.round(HATCH_SPACING * ratio);
  const isOnLine = (at) => (Math.floor(at / side) + (at % side)) % side < 1.5 * ratio;
  return canvasOf([side, side], (at) => pixelOf(isOnLine(at) ? line : ground));
}

// A canvas of `shape`, coloured by a function that gives 0 for a transparent cell.
function canvasOf([rows, columns], colourAt) {
  const image = new ImageData(columns, rows);
  const pixels = new Int32Array(image.data.buffer);
  for (let at = 0; at < pixels.length; at++) pixels[at] = colourAt(at);
  const canvas = blankCanvas(columns, rows);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

// A cell that has a height but no source has a colour too. An empty one is transparent.
function sourcesOf({ sources, heights, geometry }) {
  const palette = Int32Array.from(geometry.sources, ({ colour }) => pixelOf(colour));
  const isEmpty = (at) => !sources[at] && Number.isNaN(heights[at]);
  return canvasOf(geometry.preview_shape, (at) => (isEmpty(at) ? 0 : palette[sources[at]]));
}

function deviationsOf({ deviations, geometry, colouring }) {
  const ramp = rampOf(geometry.ramps.deviations);
  const perUnit = 255 / colouring.deviation_range[1];
  return canvasOf(geometry.preview_shape, (at) =>
    Number.isNaN(deviations[at]) ? 0 : ramp[Math.min(deviations[at] * perUnit, 255) | 0],
  );
}
