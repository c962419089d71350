// The map: drawing, zooming and panning. Patches are written straight into pixels, which needs no GPU.

// A patch's cell gets an outline, and then an ellipse, once its side has so many CSS pixels.
const OUTLINED_FROM = 4.5;
const DETAILED_FROM = 20;
const MOST_DETAILED = 4000; // if more patches are visible, no ellipses are drawn
const MOST_DOTS = 20000;
const PAN_STEP = 60; // CSS pixels for each press of an arrow key
const ARROW_STEPS = {
  ArrowLeft: [-PAN_STEP, 0],
  ArrowRight: [PAN_STEP, 0],
  ArrowUp: [0, -PAN_STEP],
  ArrowDown: [0, PAN_STEP],
};
const SHARP_FROM = 8; // a raster's cell of so many CSS pixels is drawn as a square, and not smoothed
const MOST_ZOOM = 2e5; // float32 positions blur beyond this

class PatchMap {
  constructor(canvas, scene, onHover) {
    Object.assign(this, { canvas, scene, onHover });
    this.context = canvas.getContext("2d");
    this.colours = this.states = this.relief = this.pointer = null;
    this.view = { x: 0.5, y: 0.5, zoom: 1 }; // the centre, as shares of the grid
    this.overlays = new Set();
    this.listen();
  }

  listen() {
    const { canvas } = this;
    const place = (event) => {
      const box = canvas.getBoundingClientRect();
      return [event.clientX - box.left, event.clientY - box.top];
    };
    let dragging = false;
    canvas.onpointerdown = (event) => {
      dragging = event.button === 0;
      this.pointer = place(event);
      if (dragging) canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointerup = canvas.onpointercancel = () => (dragging = false);
    canvas.onpointermove = (event) => {
      const [before, now] = [this.pointer, place(event)];
      this.pointer = now;
      if (dragging && before) this.pan(before[0] - now[0], before[1] - now[1]);
      this.redraw();
    };
    canvas.onpointerleave = () => {
      this.pointer = null;
      this.redraw();
    };
    canvas.ondblclick = (event) => this.zoom(event.shiftKey ? 0.5 : 2, place(event));
    const onWheel = (event) => {
      // Until the map is clicked, the wheel scrolls the notebook.
      if (!event.ctrlKey && !event.metaKey && !canvas.matches(":focus")) return;
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), place(event));
    };
    canvas.addEventListener("wheel", onWheel, { passive: false });
    // This listens before the notebook does, and holds back only the map's own keys.
    const onKey = (event) => {
      if (event.target !== canvas || event.ctrlKey || event.metaKey || event.altKey) return;
      const step = ARROW_STEPS[event.key];
      const factor = { "+": 2, "=": 2, "-": 0.5, 0: 0 }[event.key];
      if (step) this.pan(...step);
      else if (factor !== undefined) this.zoom(factor);
      else return;
      event.preventDefault();
      event.stopPropagation();
    };
    canvas.onfocus = () => window.addEventListener("keydown", onKey, true);
    canvas.onblur = () => window.removeEventListener("keydown", onKey, true);
  }

  // CSS pixels for each unit of the map.
  get scale() {
    const { canvas, scene } = this;
    return this.view.zoom * Math.min(canvas.clientWidth / scene.width, canvas.clientHeight / scene.height);
  }

  pan(across, down) {
    if (!this.scene.geometry) return;
    const { view, scene, canvas, scale } = this;
    const keptOnGrid = (share, length, pixels) => {
      const half = Math.min(pixels / 2 / scale / length, 0.5);
      return Math.min(Math.max(share, half), 1 - half);
    };
    view.x = keptOnGrid(view.x + across / scale / scene.width, scene.width, canvas.clientWidth);
    view.y = keptOnGrid(view.y + down / scale / scene.height, scene.height, canvas.clientHeight);
    this.redraw(true);
  }

  // A factor of 0 shows the whole grid.
  zoom(factor, [x, y] = [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2]) {
    const before = this.view.zoom;
    this.view.zoom = Math.min(Math.max(before * factor, 1), MOST_ZOOM);
    const gain = this.view.zoom / before - 1;
    this.pan((x - this.canvas.clientWidth / 2) * gain, (y - this.canvas.clientHeight / 2) * gain);
  }

  // Draw at the next frame. Unless something has `changed`, the last picture is used again.
  redraw(changed = false) {
    this.stale ||= changed;
    this.request ??= requestAnimationFrame(() => {
      this.request = null;
      this.draw();
    });
  }

  draw() {
    const { canvas, context, scene, view } = this;
    if (!scene.geometry || !this.colours || !canvas.clientWidth) return;
    const ratio = (this.ratio = Math.min(window.devicePixelRatio || 1, 2));
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) => Math.round(size * ratio));
    if (this.image?.width !== width || this.image?.height !== height) {
      Object.assign(canvas, { width, height });
      this.image = new ImageData(width, height);
      this.picture = blankCanvas(width, height);
      this.stale = true;
    }
    const scale = (this.pixels = this.scale * ratio);
    this.left = view.x * scene.width - width / 2 / scale;
    this.top = view.y * scene.height - height / 2 / scale;
    this.window = [
      Math.max(this.left, 0),
      Math.max(this.top, 0),
      Math.min(this.left + width / scale, scene.width),
      Math.min(this.top + height / scale, scene.height),
    ];
    if (this.stale) this.paint(this.picture.getContext("2d"));
    context.clearRect(0, 0, width, height);
    context.drawImage(this.picture, 0, 0);
    const place = this.pointer && [
      this.left + (this.pointer[0] * ratio) / scale,
      this.top + (this.pointer[1] * ratio) / scale,
    ];
    const showsPatches = !this.relief || this.overlays.has("ellipses");
    const hovered = place && showsPatches ? scene.patchAt(...place) : -1;
    if (hovered >= 0) this.highlight(hovered);
    this.onHover(hovered, this.pointer, place);
    this.stale = false;
  }

  toScreen(x, y) {
    return [(x - this.left) * this.pixels, (y - this.top) * this.pixels];
  }

  paint(context) {
    const { scene, pixels, ratio } = this;
    const [left, top] = this.toScreen(this.window[0], this.window[1]);
    const [right, bottom] = this.toScreen(this.window[2], this.window[3]);
    const { large, failed, visible } = this.fillCells(...[left, top, right, bottom].map(Math.round));
    context.putImageData(this.image, 0, 0);
    context.save();
    context.beginPath();
    context.rect(left, top, right - left, bottom - top);
    context.clip();
    if (this.relief) {
      const hatching = hatchingOf(scene.geometry.empty[this.theme], ratio);
      context.fillStyle = context.createPattern(hatching, "repeat");
      context.fillRect(left, top, right - left, bottom - top);
      // Enlarged, sources keep sharp edges. Reduced, they are smoothed, or thin tracks would be lost.
      const [drawnWidth, drawnHeight] = [scene.width * pixels, scene.height * pixels];
      const isEnlarged = drawnWidth >= this.relief.width && drawnHeight >= this.relief.height;
      const hasLargeCells = this.view.zoom > 1 && drawnWidth >= SHARP_FROM * ratio * this.relief.width;
      context.imageSmoothingEnabled = !(hasLargeCells || (this.overlays.has("sources") && isEnlarged));
      context.imageSmoothingQuality = this.overlays.has("sources") ? "high" : "low";
      context.drawImage(this.relief, ...this.toScreen(0, 0), drawnWidth, drawnHeight);
      context.fillStyle = THEMES[this.theme].failed;
      for (const patch of failed) context.fillRect(...this.cellOnScreen(patch, ratio));
    }
    const meanSide = Math.sqrt(((right - left) * (bottom - top)) / Math.max(visible, 1)) / ratio;
    const roomy = meanSide >= DETAILED_FROM && visible <= MOST_DETAILED;
    const detailed = scene.count > 0 && (this.view.zoom > 1 ? roomy : visible <= MOST_DETAILED / 8);
    if (detailed && this.overlays.has("ellipses")) this.drawEllipses(context, large);
    if (this.overlays.has("points")) this.drawPoints(context, detailed ? meanSide : 0);
    drawOverlays(this, context);
    this.canvas.dataset.detailed = detailed;
    context.restore();
    context.strokeStyle = THEMES[this.theme].frame;
    context.lineWidth = ratio;
    context.strokeRect(left, top, right - left, bottom - top);
  }

  // Fill the visible cells. Gives those large enough for an ellipse, the failed ones, and a count of all.
  fillCells(left, top, right, bottom) {
    const { scene, colours, states, pixels: scale } = this;
    const { cells } = scene;
    const { width } = this.image;
    const out = new Int32Array(this.image.data.buffer).fill(0);
    const [offsetX, offsetY] = [0.5 - this.left * scale, 0.5 - this.top * scale];
    const [outlined, roomy] = [OUTLINED_FROM * this.ratio, DETAILED_FROM * this.ratio * 0.45];
    const overlap = scene.geometry.geographic ? 1.03 : 1; // on the sphere, cells are not quite upright
    const huge = scene.geometry.geographic ? 0.25 * scale : Infinity;
    const [large, failed] = [[], []];
    let visible = 0;
    eachRun(scene.cellBoxes, scene.count, this.window, (first, end) => {
      for (let patch = first; patch < end; patch++) {
        const x = cells[4 * patch] * scale + offsetX;
        const y = cells[4 * patch + 1] * scale + offsetY;
        const across = cells[4 * patch + 2] * scale * overlap;
        const down = cells[4 * patch + 3] * scale * overlap;
        if (x + across < left || y + down < top || x - across >= right || y - down >= bottom) continue;
        visible++;
        const fromX = Math.max(x - across, left) | 0;
        const fromY = Math.max(y - down, top) | 0;
        const toX = Math.max(Math.min(x + across, right) | 0, fromX + 1);
        const toY = Math.max(Math.min(y + down, bottom) | 0, fromY + 1);
        const colour = colours[patch];
        // A huge cell from beyond the grid is far from a rectangle on the sphere, and must hide no other.
        const beneath = down > huge && !scene.holds(cells[4 * patch], cells[4 * patch + 1]);
        for (let row = fromY; row < toY; row++) {
          for (let at = row * width + fromX, stop = row * width + toX; at < stop; at++) {
            if (!beneath || !out[at]) out[at] = colour;
          }
        }
        if (states[patch] === FAILED && failed.length < MOST_DOTS) failed.push(patch);
        if (2 * down < outlined || beneath) continue;
        const edge = (colour & 0xffffff) | (190 << 24); // the same colour, partly transparent
        out.fill(edge, fromY * width + fromX, fromY * width + toX);
        for (let row = fromY; row < toY; row++) out[row * width + fromX] = edge;
        if (2 * down >= roomy) large.push(patch);
      }
    });
    return { large, failed, visible };
  }

  cellOnScreen(patch, least) {
    const [x, y, across, down] = this.scene.cells.subarray(4 * patch, 4 * patch + 4);
    const [width, height] = [across, down].map((half) => Math.max(half * this.pixels, least));
    const [centreX, centreY] = this.toScreen(x, y);
    return [centreX - width, centreY - height, 2 * width, 2 * height];
  }

  // Add an ellipse around a patch's centre to the path. Its radii are on the ground, in pixels.
  trace(context, patch, radii, degrees) {
    const [x, y] = this.scene.cells.subarray(4 * patch, 4 * patch + 2);
    context.setTransform(this.scene.stretchAt(y), 0, 0, 1, ...this.toScreen(x, y));
    const angle = (-degrees * Math.PI) / 180;
    context.moveTo(radii[0] * Math.cos(angle), radii[0] * Math.sin(angle));
    context.ellipse(0, 0, ...radii, angle, 0, 2 * Math.PI);
    context.resetTransform();
  }

  // Draw the path as a light line over a wider dark one, so that it shows on any colour.
  strokeTwice(context, width, colour = "#ffffffe6") {
    for (const [style, extra] of [["#0b122059", 1.6], [colour, 0]]) {
      Object.assign(context, { strokeStyle: style, lineWidth: (width + extra) * this.ratio });
      context.stroke();
    }
  }

  // Draw the tuned shape of each kernel, sized to its cell. The patches themselves overlap too much to draw.
  drawEllipses(context, patches) {
    for (const patch of patches) {
      const { status, anisotropy, angle } = this.scene.describe(patch);
      if (!status) continue;
      const long = 0.84 * this.scene.cells[4 * patch + 3] * this.pixels;
      context.beginPath();
      this.trace(context, patch, [long, long / anisotropy], angle);
      this.strokeTwice(context, 1);
    }
  }

  // Draw the points, sized to the cells' `meanSide`. If that is 0, they are fine dots that show the tracks.
  drawPoints(context, meanSide) {
    const { points, pointBoxes } = this.scene;
    const [left, top, right, bottom] = this.window;
    const seen = [];
    eachRun(pointBoxes, points.length / 2, this.window, (first, end) => {
      for (let at = 2 * first; at < 2 * end; at += 2) {
        if (points[at] >= left && points[at] <= right && points[at + 1] >= top && points[at + 1] <= bottom) {
          seen.push(at);
        }
      }
    });
    const size = Math.min(Math.max(meanSide / 20, meanSide || !this.scene.count ? 1.5 : 1), 4) * this.ratio;
    const ink = this.theme === "dark" && !meanSide && !this.relief ? "#e8edf4" : "#0b1220";
    const halo = ["#ffffff8c", size + 1.4 * this.ratio];
    const dot = [ink, size];
    for (const [style, side] of meanSide ? [halo, dot] : [dot]) {
      context.fillStyle = style;
      for (let i = 0, step = Math.ceil(seen.length / MOST_DOTS); i < seen.length; i += step) {
        const [x, y] = this.toScreen(points[seen[i]], points[seen[i] + 1]);
        context.fillRect(x - side / 2, y - side / 2, side, side);
      }
    }
  }

  highlight(patch) {
    const { context, scene } = this;
    const { semiAxes } = scene.describe(patch);
    context.beginPath();
    context.rect(...this.cellOnScreen(patch, 2 * this.ratio));
    this.strokeTwice(context, 1.5);
    if (!semiAxes) return;
    context.beginPath();
    this.trace(context, patch, semiAxes.map((length) => (length / scene.lengthUnit) * this.pixels), 0);
    Object.assign(context, { fillStyle: "#ffffff2e" }).fill();
    this.strokeTwice(context, 2, "#ff7ab8");
  }
}
