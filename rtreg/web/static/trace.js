// Draws series against time on a canvas. A failed volume is a red band and a gap, never a zero.

const MARGIN = { left: 52, right: 10, top: 10, bottom: 22 };
const COLOURS = ["--first", "--second", "--third"];
const MIN_VOLUMES = 30;

function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const values = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) values.push(n * step);
  return values;
}

export function clock(seconds) {
  const whole = Math.round(seconds);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

export function createTrace(figure, { title, series, least }) {
  const caption = figure.appendChild(document.createElement("figcaption"));
  caption.appendChild(document.createElement("b")).textContent = title;
  const labels = series.map((_, n) => {
    const label = caption.appendChild(document.createElement("span"));
    label.style.color = `var(${COLOURS[n]})`;
    return label;
  });
  const canvas = figure.appendChild(document.createElement("canvas"));
  const pen = canvas.getContext("2d");
  const colour = (name) => getComputedStyle(figure).getPropertyValue(name);

  function range(records) {
    let [low, high] = least;
    for (const record of records) {
      for (const { key } of series) {
        low = Math.min(low, 1.1 * record[key]);
        high = Math.max(high, 1.1 * record[key]);
      }
    }
    return [low, high];
  }

  return function draw(records, trS) {
    const { clientWidth: width, clientHeight: height } = canvas;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    pen.scale(devicePixelRatio, devicePixelRatio);
    const [low, high] = range(records);
    const span = Math.max(records.length, MIN_VOLUMES);
    const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const x = (index) => MARGIN.left + (index / span) * (right - MARGIN.left);
    const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);

    pen.font = "13px system-ui, sans-serif";
    pen.textBaseline = "middle";
    pen.textAlign = "right";
    for (const value of ticks(low, high, 5)) {
      pen.fillStyle = colour("--line");
      pen.fillRect(MARGIN.left, Math.round(y(value)), right - MARGIN.left, 1);
      pen.fillStyle = colour("--dim");
      pen.fillText(String(Number(value.toPrecision(3))), MARGIN.left - 8, y(value));
    }
    pen.textAlign = "center";
    for (const seconds of ticks(0, span * trS * 0.98, Math.min(8, span * trS))) {
      pen.fillText(clock(seconds), x(seconds / trS), bottom + 14);
    }

    pen.fillStyle = colour("--bad");
    pen.globalAlpha = 0.4;
    for (const { index, status } of records) {
      if (status === "ok") continue;
      pen.fillRect(x(index - 0.5), MARGIN.top, Math.max(x(1) - x(0), 2), bottom - MARGIN.top);
    }
    pen.globalAlpha = 1;

    pen.lineWidth = 2;
    pen.lineCap = pen.lineJoin = "round";
    series.forEach(({ key, name }, n) => {
      pen.strokeStyle = colour(COLOURS[n]);
      pen.beginPath();
      let joined = false;
      for (const { index, [key]: value } of records) {
        if (value !== null && !joined) pen.moveTo(x(index) - 0.1, y(value));
        if (value !== null) pen.lineTo(x(index), y(value));
        joined = value !== null;
      }
      pen.stroke();
      labels[n].textContent = `${name} ${records.at(-1)?.[key]?.toFixed(2) ?? "–"}`;
    });
    canvas.role = "img";
    canvas.ariaLabel = `${title}, over ${records.length} volumes`;
  };
}
