// The job's patches, points and heights as typed arrays. Map coordinates run east and south from the
// grid's corner, in units of y, with x scaled so that the ground is not distorted.

// Each patch has a row of 16-bit codes, which `pack` in feed.py makes. The first five are logarithmic.
const COLUMNS = 8;
const [SEMI_X, SEMI_Y, SHAPE_FIRST, SHAPE_SECOND, ERROR, ANGLE, POINT_COUNT, STATUS] = Array(COLUMNS).keys();
const CODES_PER_OCTAVE = 512;
const LEAST_OCTAVE = -64;
const CODES_PER_DEGREE = 100;
const LEAST_ANGLE = -180;
const UNKNOWN = 65535;
const METRES_PER_DEGREE = 111195.08;
// Neighbours in the arrays are neighbours on the map. So a box around each run of this many rows is small,
// and most runs can be skipped when the map is zoomed in.
const RUN_LENGTH = 256;

// If one of these traits changes, the whole scene is laid out again.
const LAID_OUT = ["geometry", "cells", "points", "deviations", "voids"];

// Give the value of a logarithmic code.
function fromCode(code) {
  if (code === UNKNOWN) return NaN;
  return code && 2 ** (code / CODES_PER_OCTAVE + LEAST_OCTAVE);
}

// Give bytes as a typed array. They are copied, since a message's buffer may not be aligned.
function typed(Type, bytes) {
  if (!bytes?.byteLength) return new Type(0);
  return new Type(bytes.buffer.slice(bytes.byteOffset, bytes.byteOffset + bytes.byteLength));
}

class Scene {
  constructor(model) {
    this.model = model;
    this.seen = new Map();
    this.geometry = null;
    this.count = 0;
  }

  // Take in what changed since the last call, and say which parts did.
  sync() {
    const changed = {};
    const geometry = this.model.get("geometry");
    if (!geometry?.bounds) return changed;
    if (LAID_OUT.filter((name) => this.isFresh(name)).length) {
      this.seen = new Map(LAID_OUT.map((name) => [name, this.model.get(name)]));
      this.layOut(geometry);
      changed.geometry = true;
    }
    for (let page = 0; page < geometry.pages; page++) {
      if (!this.isFresh(`page${page}`)) continue;
      const codes = typed(Uint16Array, this.model.get(`page${page}`));
      if (codes.length) this.numbers.set(codes, page * geometry.page_size * COLUMNS);
      changed.numbers = true;
    }
    const [rows, columns] = geometry.preview_shape;
    for (let strip = 0; strip < geometry.strips; strip++) {
      if (!this.isFresh(`strip${strip}`)) continue;
      const heights = typed(Float32Array, this.model.get(`strip${strip}`));
      if (!heights.length) continue;
      const first = strip * Math.ceil(rows / geometry.strips) * columns;
      this.heights.set(heights, first);
      changed.heights = [changed.heights?.[0] ?? first, first + heights.length];
    }
    for (let strip = 0; strip < geometry.strips && this.sources.length; strip++) {
      if (!this.isFresh(`source_strip${strip}`)) continue;
      const sources = typed(Uint16Array, this.model.get(`source_strip${strip}`));
      if (!sources.length) continue;
      this.sources.set(sources, strip * Math.ceil(rows / geometry.strips) * columns);
      changed.sources = true;
    }
    if (this.isFresh("colouring")) this.colouring = this.model.get("colouring");
    changed.batches = this.isFresh("batches");
    return changed;
  }

  // Tell whether a trait has changed since the last call, and note its present value.
  isFresh(name) {
    const value = this.model.get(name);
    if (this.seen.get(name) === value) return false;
    this.seen.set(name, value);
    return true;
  }

  layOut(geometry) {
    const [west, south, east, north] = geometry.bounds;
    this.geometry = geometry;
    this.width = (east - west) / geometry.aspect;
    this.height = north - south;
    this.lengthUnit = geometry.geographic ? METRES_PER_DEGREE : 1;

    const cells = typed(Float32Array, this.model.get("cells"));
    const count = (this.count = cells.length / 3);
    this.cells = new Float32Array(4 * count); // centre, half width and half height
    for (let patch = 0; patch < count; patch++) {
      const half = cells[3 * patch + 2] / 2 / this.lengthUnit;
      this.cells[4 * patch] = cells[3 * patch] / geometry.aspect;
      this.cells[4 * patch + 1] = cells[3 * patch + 1];
      this.cells[4 * patch + 2] = half * this.stretchAt(cells[3 * patch + 1]);
      this.cells[4 * patch + 3] = half;
    }
    this.points = typed(Float32Array, this.model.get("points"));
    for (let i = 0; i < this.points.length; i += 2) this.points[i] /= geometry.aspect;
    const lines = (all) => (all ?? []).map((line) => line.map(([x, y]) => [x / geometry.aspect, y]));
    this.shapes = lines(geometry.shapes);
    this.water = lines(geometry.water);
    const placed = (rows) => (rows ?? []).map(([x, y, size]) => [x / geometry.aspect, y, size]);
    this.outliers = placed(geometry.outliers);
    this.crossings = placed(geometry.crossings);
    this.deviations = typed(Float32Array, this.model.get("deviations"));
    this.voids = typed(Uint8Array, this.model.get("voids"));
    this.cellBoxes = boxesAround(this.cells, 4);
    this.pointBoxes = boxesAround(this.points, 2);
    this.batchStarts = typed(Uint32Array, this.model.get("batch_starts"));
    this.numbers = new Uint16Array(COLUMNS * count);
    this.heights = new Float32Array(geometry.preview_shape[0] * geometry.preview_shape[1]).fill(NaN);
    this.sources = new Uint16Array(geometry.sources?.length ? this.heights.length : 0);
  }

  // How much wider than tall a square of ground is drawn, away from the middle latitude.
  stretchAt(y) {
    if (!this.geometry.geographic) return 1;
    const latitude = ((this.geometry.bounds[3] - y) * Math.PI) / 180;
    return 1 / (Math.max(Math.cos(latitude), 0.02) * this.geometry.aspect);
  }

  holds(x, y) {
    return x >= 0 && y >= 0 && x <= this.width && y <= this.height;
  }

  // The value of `heights`, `deviations` or `sources` at a place, or NaN.
  valueAt(values, x, y) {
    const [rows, columns] = this.geometry.preview_shape;
    const cell = (share, count) => Math.min(Math.floor(share * count), count - 1);
    if (!this.holds(x, y)) return NaN;
    return values[cell(y / this.height, rows) * columns + cell(x / this.width, columns)] ?? NaN;
  }

  // The patch whose cell holds a place, or -1. Where cells overlap, the nearest centre wins.
  patchAt(x, y) {
    if (!this.holds(x, y)) return -1;
    let found = -1;
    let nearest = 1.05; // in half sides of a cell, so a place just outside a cell still counts
    eachRun(this.cellBoxes, this.count, [x, y, x, y], (first, end) => {
      for (let patch = first, cells = this.cells; patch < end; patch++) {
        const at = 4 * patch;
        const away = Math.max(
          Math.abs(x - cells[at]) / cells[at + 2],
          Math.abs(y - cells[at + 1]) / cells[at + 3],
        );
        if (away < nearest) [found, nearest] = [patch, away];
      }
    });
    return found;
  }

  // A patch's numbers in the user's units; only its position until it is fitted.
  describe(patch) {
    const codes = this.numbers.subarray(COLUMNS * patch, COLUMNS * (patch + 1));
    const x = this.geometry.bounds[0] + this.cells[4 * patch] * this.geometry.aspect;
    const y = this.geometry.bounds[3] - this.cells[4 * patch + 1];
    if (!codes[STATUS]) return { x, y };
    const [first, second] = [fromCode(codes[SHAPE_FIRST]), fromCode(codes[SHAPE_SECOND])];
    const angle = codes[ANGLE] / CODES_PER_DEGREE + LEAST_ANGLE + (first > second ? 90 : 0);
    return {
      x,
      y,
      status: this.geometry.statuses[codes[STATUS] - 1],
      semiAxes: [fromCode(codes[SEMI_X]), fromCode(codes[SEMI_Y])],
      lengths: [1 / Math.min(first, second), 1 / Math.max(first, second)],
      anisotropy: Math.max(first / second, second / first) || 1,
      angle: (angle + 360) % 180, // of the kernel's long axis, anticlockwise from east
      error: fromCode(codes[ERROR]),
      points: codes[POINT_COUNT],
    };
  }
}

// Give the left, top, right and bottom of each run of rows. A row has `stride` numbers: x and y, and for a
// cell also half its width and half its height.
function boxesAround(rows, stride) {
  const count = rows.length / stride;
  const boxes = new Float64Array(4 * Math.ceil(count / RUN_LENGTH));
  for (let first = 0; first < count; first += RUN_LENGTH) {
    let [left, top, right, bottom] = [Infinity, Infinity, -Infinity, -Infinity];
    const end = Math.min(first + RUN_LENGTH, count) * stride;
    for (let at = first * stride; at < end; at += stride) {
      const across = stride > 2 ? rows[at + 2] : 0;
      const down = stride > 2 ? rows[at + 3] : 0;
      left = Math.min(left, rows[at] - across);
      right = Math.max(right, rows[at] + across);
      top = Math.min(top, rows[at + 1] - down);
      bottom = Math.max(bottom, rows[at + 1] + down);
    }
    boxes.set([left, top, right, bottom], (4 * first) / RUN_LENGTH);
  }
  return boxes;
}

// Call `visit` with each run of rows that may reach into a window.
function eachRun(boxes, count, [left, top, right, bottom], visit) {
  for (let first = 0, at = 0; first < count; first += RUN_LENGTH, at += 4) {
    if (boxes[at] <= right && boxes[at + 1] <= bottom && boxes[at + 2] >= left && boxes[at + 3] >= top) {
      visit(first, Math.min(first + RUN_LENGTH, count));
    }
  }
}
