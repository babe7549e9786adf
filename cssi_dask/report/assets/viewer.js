// Slices, height map and surface of the density that the page carries. Vectors are in the order (x, y, z).
"use strict";

(function () {
  const byId = id => document.getElementById(id);
  const bytes = text => {
    const raw = atob(text), result = new Uint8Array(raw.length);
    for (let i = 0; i < raw.length; i++) result[i] = raw.charCodeAt(i);
    return result;
  };
  const volume = JSON.parse(byId("density").textContent), voxels = bytes(volume.voxels);
  const { size, origin, step } = volume, [nx, ny, nz] = size, NAMES = "xyz", INK = "#1d2733";
  volume.at = (i, j, k) =>
    i < 0 || j < 0 || k < 0 || i >= nx || j >= ny || k >= nz ? volume.zero : voxels[(k * ny + j) * nx + i];
  const position = (axis, index) => origin[axis] + index * step[axis];
  const isBlind = (z) => volume.blind.some(([low, high]) => low - step[2] / 2 < position(2, z) && position(2, z) < high + step[2] / 2);
  while (volume.cursor[2] > 1 && isBlind(volume.cursor[2])) volume.cursor[2]--;  // Open on a layer that was measured.
  const extent = axis => [position(axis, -0.5), position(axis, size[axis] - 0.5)];
  const length = axis => size[axis] * step[axis];
  const palette = text => {
    const table = bytes(text);
    return fraction => {
      const index = 3 * Math.round(255 * Math.min(1, Math.max(0, fraction)));
      return table.subarray(index, index + 3);
    };
  };
  const densityColour = palette(volume.density_colours), heightColour = palette(volume.height_colours);
  const top = position(2, nz - 1), short = value => String(+value.toPrecision(3)).replace("-", "\u2212");
  const sliders = [...NAMES].map(name => byId("slice-" + name)), cursor = () => sliders.map(slider => +slider.value);
  const level = () => volume.zero + byId("level").value / 100 * (volume.one - volume.zero);

  function roundLength(roughly) {
    const decade = 10 ** Math.floor(Math.log10(roughly));
    return decade * [5, 2, 1].find(factor => factor * decade <= roughly * 1.001);
  }

  function ticks([low, high], count) {
    const spacing = roundLength((high - low) / count), values = [];
    for (let n = Math.ceil(low / spacing); n * spacing <= high; n++) values.push(n * spacing);
    return values;
  }

  // Size a canvas to its place on the page, and return a context that draws in CSS pixels.
  function prepare(canvas, height) {
    const ratio = window.devicePixelRatio || 1, context = canvas.getContext("2d");
    canvas.style.height = height + "px";
    canvas.width = canvas.clientWidth * ratio;
    canvas.height = height * ratio;
    context.scale(ratio, ratio);
    context.font = "12px system-ui, sans-serif";
    context.textBaseline = "middle";
    return context;
  }

  function label(context, text, x, y, align = "center") {
    context.textAlign = align;
    context.fillStyle = INK;
    context.fillText(text, x, y);
  }

  function line(context, points, colour = INK, width = 1) {
    context.beginPath();
    points.forEach(([x, y]) => context.lineTo(x, y));
    context.strokeStyle = colour;
    context.lineWidth = width;
    context.stroke();
  }

  function paste(context, image, x, y, width, height, smooth) {
    const buffer = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
    buffer.getContext("2d").putImageData(image, 0, 0);
    context.imageSmoothingEnabled = smooth;
    context.drawImage(buffer, x, y, width, height);
  }

  function scaleBar(context, x, y, pixelsPerNm, roughlyPixels) {
    const nm = roundLength(roughlyPixels / pixelsPerNm);
    line(context, [[x - nm * pixelsPerNm, y], [x, y]], INK, 3);
    label(context, short(nm) + " nm", x + 5, y, "left");
  }

  // Draw valueAt(i, j), NaN for nothing, with axis `across` to the right and axis `up` upwards.
  function drawMap(canvas, across, up, valueAt, scale) {
    const left = 52, above = 22, width = Math.max(40, canvas.clientWidth - left - 58);
    const natural = width * length(up) / length(across), height = Math.min(natural < 50 ? 80 : natural, 1.2 * width);
    const context = prepare(canvas, height + above + 38), image = new ImageData(size[across], size[up]);
    for (let j = 0; j < size[up]; j++) for (let i = 0; i < size[across]; i++) {
      const value = valueAt(i, j), pixel = 4 * ((size[up] - 1 - j) * size[across] + i);
      image.data.set(Number.isNaN(value) ? [58, 63, 71] : scale.colour(value), pixel);
      image.data[pixel + 3] = 255;
    }
    paste(context, image, left, above, width, height, false);
    const toX = nm => left + (nm - extent(across)[0]) / length(across) * width;
    const toY = nm => above + height - (nm - extent(up)[0]) / length(up) * height, base = above + height;
    for (const nm of ticks(extent(across), width / 90)) {
      line(context, [[toX(nm), base], [toX(nm), base + 4]]);
      label(context, short(nm), toX(nm), base + 13);
    }
    for (const nm of ticks(extent(up), Math.max(2, height / 80))) {
      line(context, [[left - 4, toY(nm)], [left, toY(nm)]]);
      label(context, short(nm), left - 6, toY(nm), "right");
    }
    for (const [low, high] of up === 2 ? volume.blind : []) {
      context.fillStyle = "#e5484d";
      for (const x of [left - 6, left + width]) context.fillRect(x, toY(high), 6, Math.max(2, toY(low) - toY(high)));
    }
    const stretch = Math.abs(height / natural - 1) > 0.01 ? `, scaled \u00d7${short(height / natural)}` : "";
    label(context, `${NAMES[across]} (nm)`, left + width / 2, base + 29);
    label(context, `${NAMES[up]} (nm)${stretch}`, 8, 9, "left");
    const [x, y] = [toX(position(across, cursor()[across])), toY(position(up, cursor()[up]))];
    line(context, [[x, above], [x, base]], "#ffffff55");
    line(context, [[left, y], [left + width, y]], "#ffffff55");
    scaleBar(context, left + width, base + 29, width / length(across), width / 3.5);

    for (let row = 0; row < height; row++) {
      context.fillStyle = `rgb(${scale.colour(1 - row / height).join()})`;
      context.fillRect(left + width + 8, above + row, 10, Math.min(2, height - row));
    }
    for (const value of ticks(scale.range, Math.max(2, height / 80))) {
      const fraction = (value - scale.range[0]) / (scale.range[1] - scale.range[0]);
      label(context, short(value), left + width + 22, base - fraction * height, "left");
    }
    label(context, scale.name, canvas.clientWidth - 4, 9, "right");
    canvas.onpointerdown = canvas.onpointermove = event => {
      if (!event.buttons) return;
      sliders[across].value = Math.floor((event.offsetX - left) / width * size[across]);
      sliders[up].value = Math.floor((base - event.offsetY) / height * size[up]);
      drawMaps();
    };
  }

  let heights, mesh;
  function applyLevel() {
    const cut = level();
    heights = new Float32Array(nx * ny).fill(NaN);
    for (let j = 0; j < ny; j++) for (let i = 0; i < nx; i++) {
      let k = nz - 1;
      while (k >= 0 && volume.at(i, j, k) <= cut) k--;
      const below = volume.at(i, j, k), over = volume.at(i, j, k + 1);
      if (k >= 0) heights[j * nx + i] = Math.min(top, position(2, k + (below - cut) / (below - over)));
    }
    mesh = extractSurface(volume, cut);
    byId("level-value").textContent = short(byId("level").value / 100);
  }

  function drawMaps() {
    const [x, y, z] = cursor(), relative = code => (code - volume.zero) / (volume.one - volume.zero);
    const density = { colour: densityColour, range: [relative(0), relative(255)], name: "relative density" };
    drawMap(byId("view-z"), 0, 1, (i, j) => volume.at(i, j, z) / 255, density);
    drawMap(byId("view-y"), 0, 2, (i, k) => volume.at(i, y, k) / 255, density);
    drawMap(byId("view-x"), 1, 2, (j, k) => volume.at(x, j, k) / 255, density);
    drawMap(byId("view-height"), 0, 1, (i, j) => heights[j * nx + i] / top, {
      colour: heightColour, range: [0, top], name: "height (nm)",
    });
    cursor().forEach((index, axis) => {
      byId(`slice-${NAMES[axis]}-value`).textContent = position(axis, index).toFixed(1).replace("-", "\u2212") + " nm";
    });
    const height = heights[y * nx + x];
    byId("probe").textContent = `At the cross: density ${relative(volume.at(x, y, z)).toFixed(2)}` +
      (Number.isNaN(height) ? "" : `, top at ${height.toFixed(1)} nm`) +
      (isBlind(z) ? ". This slice is at a blind height" : "");
  }

  const HOME = { azimuth: 0.5, elevation: 0.65 }, view = { ...HOME }, surface = byId("view-surface");
  function drawSurface(sharpness = 2) {
    const width = surface.clientWidth, height = byId("view-z").clientHeight, context = prepare(surface, height);
    const axes = screenAxes(view.azimuth, view.elevation), radius = Math.max(length(0), length(1)) / 2;
    const middle = [position(0, (nx - 1) / 2), position(1, (ny - 1) / 2), top / 2];
    const pixelsPerNm = 0.49 * Math.min(width, height) / Math.hypot(radius, top / 2);
    const projector = zoom => (x, y, z) => {
      const [right, up, near] = axes.map(a => a[0] * (x - middle[0]) + a[1] * (y - middle[1]) + a[2] * (z - middle[2]));
      return [zoom * (width / 2 + right * pixelsPerNm), zoom * (height / 2 - up * pixelsPerNm), near];
    };
    line(context, Array.from({ length: 73 }, (_, n) => projector(1)(
      middle[0] + radius * Math.cos(n * Math.PI / 36), middle[1] + radius * Math.sin(n * Math.PI / 36), 0)), "#b9c2cc");
    context.fillStyle = "#eceff3";
    context.fill();
    const image = new ImageData(Math.max(1, width * sharpness), Math.max(1, height * sharpness));
    paintSurface(image, mesh, axes, projector(sharpness), z => heightColour(z / top));
    paste(context, image, 0, 0, width, height, true);
    [...NAMES].forEach((name, axis) => {
      const tip = reach => [36 + reach * axes[0][axis], height - 36 - reach * axes[1][axis]];
      line(context, [tip(0), tip(22)], INK, 1.5);
      label(context, name, ...tip(30));
    });
    scaleBar(context, width - 58, height - 9, pixelsPerNm, width / 4);
  }

  function turn(azimuth, elevation, sharpness) {
    view.azimuth = azimuth;
    view.elevation = Math.min(Math.PI / 2, Math.max(-Math.PI / 2, elevation));
    drawSurface(sharpness);
  }
  let grip = null;
  surface.onpointerdown = event => {
    surface.setPointerCapture(event.pointerId);
    grip = { ...view, x: event.clientX, y: event.clientY };
  };
  surface.onpointermove = event => {
    if (grip) turn(grip.azimuth - (event.clientX - grip.x) / 120, grip.elevation + (event.clientY - grip.y) / 120, 1);
  };
  surface.onlostpointercapture = () => {
    grip = null;
    drawSurface();
  };
  surface.onkeydown = event => {
    const by = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!by) return;
    event.preventDefault();
    turn(view.azimuth + by[0] * Math.PI / 18, view.elevation + by[1] * Math.PI / 18);
  };
  byId("from-above").onclick = () => turn(0, Math.PI / 2);
  byId("reset-view").onclick = () => turn(HOME.azimuth, HOME.elevation);

  function drawAll() {
    drawMaps();
    drawSurface();
  }
  sliders.forEach((slider, axis) => {
    slider.max = size[axis] - 1;
    slider.value = volume.cursor[axis];
    slider.oninput = drawMaps;
  });
  byId("level").oninput = () => {
    applyLevel();
    drawAll();
  };
  window.addEventListener("resize", drawAll);
  applyLevel();
  drawAll();
})();
