// Drawing water, shapes, filled voids, crossings and outliers over the map, as `distpu.plot` does.

const OUTLIER_COLOUR = "#ff2d6f";
const VOID_PIXEL = (pixelOf("#ff8c1a") & 0xffffff) | (150 << 24);

const MISFITS_ON_SCALE = 0.98; // the others lie beyond its end, so that a few blunders do not flatten it

// The end of the crossings' colour scale, and the greatest misfit of all.
function misfitScale(scene) {
  const sizes = Float64Array.from(scene.crossings, ([, , misfit]) => Math.abs(misfit)).sort();
  return { end: sizes[Math.round(MISFITS_ON_SCALE * (sizes.length - 1))] || 1, greatest: sizes.at(-1) };
}

function drawOverlays(map, context) {
  const { scene, overlays, ratio } = map;
  const { geometry } = scene;
  if (overlays.has("voids") && scene.voids.length) {
    const [east, south] = geometry.void_corner;
    const size = [(east - geometry.bounds[0]) / geometry.aspect, geometry.bounds[3] - south];
    const blocks = canvasOf(geometry.void_shape, (at) => (scene.voids[at] ? VOID_PIXEL : 0));
    context.imageSmoothingEnabled = false;
    context.drawImage(blocks, ...map.toScreen(0, 0), ...size.map((length) => length * map.pixels));
  }
  for (const [lines, colour] of [
    [scene.water, "#0b6fd6"],
    [scene.shapes, "#b3261e"],
  ]) {
    context.beginPath();
    for (const line of lines) {
      line.forEach((vertex, i) => context[i ? "lineTo" : "moveTo"](...map.toScreen(...vertex)));
    }
    map.strokeTwice(context, 1.2, colour);
  }

  const stops = geometry.ramps.numbers;
  const { end } = misfitScale(scene);
  for (const [x, y, misfit] of overlays.has("crossings") ? scene.crossings : []) {
    context.beginPath();
    context.arc(...map.toScreen(x, y), 3.5 * ratio, 0, 2 * Math.PI);
    context.fillStyle = `rgb(${stops[Math.round(Math.min(Math.abs(misfit) / end, 1) * (stops.length - 1))]})`;
    context.fill();
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 0.7 * ratio }).stroke();
  }
  context.beginPath();
  for (const [x, y] of overlays.has("outliers") ? scene.outliers : []) {
    const [across, down] = map.toScreen(x, y);
    for (const arm of [-3 * ratio, 3 * ratio]) {
      context.moveTo(across - 3 * ratio, down - arm);
      context.lineTo(across + 3 * ratio, down + arm);
    }
  }
  map.strokeTwice(context, 1.3, OUTLIER_COLOUR);
}

const WIDEST_SCALE_BAR = 120; // in CSS pixels

// Choose the longest round length that fits the scale bar. Give its width in pixels, and its text.
function scaleBar(map) {
  const { lengthUnit, geometry } = map.scene;
  const perPixel = lengthUnit / map.scale;
  const longest = WIDEST_SCALE_BAR * perPixel;
  const decade = 10 ** Math.floor(Math.log10(longest));
  const length = decade * [5, 2, 1].find((factor) => factor * decade <= longest * (1 + 1e-9));
  const isInKilometres = geometry.unit === "m" && length >= 1000;
  const text = isInKilometres ? `${brief(length / 1000)} km` : `${brief(length)} ${geometry.unit ?? ""}`;
  return [length / perPixel, text.trim()];
}
