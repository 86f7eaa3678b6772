// The poses of a run's slices, held by volume in order of acquisition.

export const PARAMETERS = ["x_mm", "y_mm", "z_mm", "rx_deg", "ry_deg", "rz_deg"];
/** The numbers of one pose: when in its volume it came, from 0 to 1, then the six parameters. */
export const STRIDE = 1 + PARAMETERS.length;

export class Poses {
  /** For each volume a Float32Array, with NaN for what was not measured. */
  volumes = [];
  /** By parameter, each volume's least and greatest: a long run is drawn from these alone. */
  ranges = Object.fromEntries(PARAMETERS.map((key) => [key, [[], []]]));

  /** Each of `rows` has a time from the run's start, or null, and the six parameters. */
  set(index, rows, trS) {
    const values = new Float32Array(rows.length * STRIDE);
    rows.forEach((row, n) => {
      values[n * STRIDE] = row[0] === null ? (n + 0.5) / rows.length : row[0] / trS - index;
      for (let part = 1; part < STRIDE; part++) values[n * STRIDE + part] = row[part] ?? NaN;
    });
    while (this.volumes.length < index) this.set(this.volumes.length, []);
    this.volumes[index] = values;
    PARAMETERS.forEach((key, part) => {
      let [low, high] = [NaN, NaN];
      for (let at = part + 1; at < values.length; at += STRIDE) {
        if (values[at] < low || Number.isNaN(low)) low = values[at];
        if (values[at] > high || Number.isNaN(high)) high = values[at];
      }
      this.ranges[key][0][index] = low;
      this.ranges[key][1][index] = high;
    });
  }

  /** Drops the volumes after the first `count`. */
  keep(count) {
    const columns = [this.volumes, ...Object.values(this.ranges).flat()];
    for (const column of columns) column.length = count;
  }

  /** How many of a volume's poses there are, and how many of those failed. */
  tally(index) {
    const values = this.volumes[index] ?? [];
    let failed = 0;
    for (let at = 1; at < values.length; at += STRIDE) failed += Number.isNaN(values[at]);
    return { count: values.length / STRIDE, failed };
  }
}
