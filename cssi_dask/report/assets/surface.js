// The surface of a volume at one level, drawn in software: remote desktops often have no WebGL.
"use strict";

// Surface nets: one vertex in each cell that the level crosses, one quad across each crossed edge.
// Positions are in nm. The volume is empty beyond its faces, so the surface is closed.
function extractSurface(volume, level) {
  const [nx, ny, nz] = volume.size, at = volume.at;
  const cellIndex = (i, j, k) => ((k + 1) * (ny + 1) + j + 1) * (nx + 1) + i + 1;
  const vertexOf = new Int32Array((nx + 1) * (ny + 1) * (nz + 1));
  const positions = [], quads = [], corner = new Float32Array(8);
  for (let k = -1; k < nz; k++) for (let j = -1; j < ny; j++) for (let i = -1; i < nx; i++) {
    let inside = 0;
    for (let c = 0; c < 8; c++) {
      corner[c] = at(i + (c & 1), j + (c >> 1 & 1), k + (c >> 2)) - level;
      if (corner[c] > 0) inside |= 1 << c;
    }
    if (inside === 0 || inside === 255) continue;
    const sum = [0, 0, 0];
    let crossings = 0;
    for (let c = 0; c < 8; c++) for (let axis = 0; axis < 3; axis++) {
      const other = c | 1 << axis;
      if ((corner[c] > 0) === (corner[other] > 0)) continue;
      for (let a = 0; a < 3; a++) sum[a] += a === axis ? corner[c] / (corner[c] - corner[other]) : c >> a & 1;
      crossings++;
    }
    const cell = cellIndex(i, j, k), strides = [1, nx + 1, (nx + 1) * (ny + 1)];
    vertexOf[cell] = positions.length / 3;
    [i, j, k].forEach((index, a) => positions.push(volume.origin[a] + (index + sum[a] / crossings) * volume.step[a]));
    for (let axis = 0; axis < 3; axis++) {
      if ((inside & 1) === (inside >> (1 << axis) & 1)) continue;
      const u = strides[(axis + 1) % 3], v = strides[(axis + 2) % 3], [p, q] = inside & 1 ? [u, v] : [v, u];
      quads.push(vertexOf[cell], vertexOf[cell - p], vertexOf[cell - u - v], vertexOf[cell - q]);
    }
  }
  const normals = new Float32Array(positions.length);
  for (let q = 0; q < quads.length; q += 4) for (let a = 0; a < 3; a++) {
    const diagonal = (from, axis) => positions[3 * quads[q + from + 2] + axis % 3] - positions[3 * quads[q + from] + axis % 3];
    const area = diagonal(0, a + 1) * diagonal(1, a + 2) - diagonal(0, a + 2) * diagonal(1, a + 1);
    for (let c = 0; c < 4; c++) normals[3 * quads[q + c] + a] += area;
  }
  return { positions, normals, quads };
}

// Unit vectors of the screen, (right, up, towards the viewer), in the specimen's axes. They are right-handed.
function screenAxes(azimuth, elevation) {
  const c = Math.cos(azimuth), s = Math.sin(azimuth), ce = Math.cos(elevation), se = Math.sin(elevation);
  return [[c, s, 0], [-s * se, c * se, ce], [s * ce, -c * ce, se]];
}

// Paint the mesh into `image`. project(x, y, z) gives [column, row, nearness]; colourOf(z) gives [r, g, b].
function paintSurface(image, mesh, axes, project, colourOf) {
  const { width, height, data } = image, { positions, normals, quads } = mesh;
  const light = [0, 1, 2].map(a => -0.35 * axes[0][a] + 0.5 * axes[1][a] + 0.79 * axes[2][a]);
  const points = new Float32Array(2 * positions.length);  // column, row, nearness, r, g, b
  for (let p = 0; p < positions.length; p += 3) {
    const facing = normals[p] * light[0] + normals[p + 1] * light[1] + normals[p + 2] * light[2];
    const shade = 0.4 + 0.7 * Math.max(0, facing / (Math.hypot(normals[p], normals[p + 1], normals[p + 2]) || 1));
    const colour = colourOf(positions[p + 2]);
    points.set(project(positions[p], positions[p + 1], positions[p + 2]), 2 * p);
    for (let c = 0; c < 3; c++) points[2 * p + 3 + c] = shade * colour[c];
  }
  const nearest = new Float32Array(width * height).fill(-Infinity);
  function triangle(a, b, c) {
    const ax = points[a], ay = points[a + 1], bx = points[b], by = points[b + 1], cx = points[c], cy = points[c + 1];
    const area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay);
    if (area >= 0) return;  // It faces away.
    const right = Math.min(width - 1, Math.max(ax, bx, cx)), bottom = Math.min(height - 1, Math.max(ay, by, cy));
    for (let y = Math.max(0, Math.ceil(Math.min(ay, by, cy))); y <= bottom; y++) {
      for (let x = Math.max(0, Math.ceil(Math.min(ax, bx, cx))); x <= right; x++) {
        const v = ((x - ax) * (cy - ay) - (cx - ax) * (y - ay)) / area;
        const w = ((bx - ax) * (y - ay) - (x - ax) * (by - ay)) / area, u = 1 - v - w;
        if (u < -1e-4 || v < -1e-4 || w < -1e-4) continue;
        const pixel = y * width + x, near = u * points[a + 2] + v * points[b + 2] + w * points[c + 2];
        if (near <= nearest[pixel]) continue;
        nearest[pixel] = near;
        for (let n = 3; n < 6; n++) data[4 * pixel + n - 3] = u * points[a + n] + v * points[b + n] + w * points[c + n];
        data[4 * pixel + 3] = 255;
      }
    }
  }
  for (let q = 0; q < quads.length; q += 4) {
    triangle(6 * quads[q], 6 * quads[q + 1], 6 * quads[q + 2]);
    triangle(6 * quads[q], 6 * quads[q + 2], 6 * quads[q + 3]);
  }
}
