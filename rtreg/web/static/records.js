// One run's records, held by volume index.

import { signedBytes } from "./api.js";

export const PLOTTED_REGIONS = 4;
const OF_MOTION = ["x_mm", "y_mm", "z_mm", "rx_deg", "ry_deg", "rz_deg", "fd_mm"];
const OF_MEASURES = ["fd_filtered_mm", "response"];

export class Records {
  motion = [];
  measures = [];
  carpet = [];
  alerts = new Map();
  /** For the plots: arrays of numbers, with NaN for what was not measured. */
  columns = {};
  #baselines = [];
  #changedFrom = 0;

  add(kind, record, regions) {
    const { index } = record;
    if (kind === "alert") {
      this.alerts.set(record.number, record);
      return;
    }
    if (kind === "motion") {
      this.motion[index] = record;
      for (const key of OF_MOTION) this.#set(key, index, record[key]);
    } else if (kind === "measures") {
      this.measures[index] = record;
      for (const key of OF_MEASURES) this.#set(key, index, record[key]);
      this.#addRegions(record, regions);
    } else if (kind === "carpet") {
      const values = signedBytes(record.column);
      const strength = values.reduce((sum, value) => sum + value * value, 0);
      this.carpet[index] = { values, strength };
    }
    this.#changedFrom = Math.min(this.#changedFrom, index);
  }

  /** The first volume that has changed since the last call; Infinity if none has. */
  takeChanged() {
    const first = this.#changedFrom;
    this.#changedFrom = Infinity;
    return first;
  }

  isActive(kind) {
    for (const alert of this.alerts.values()) if (alert.active && alert.kind === kind) return true;
    return false;
  }

  /** Regions differ in brightness, so each is plotted as a change from its first steady mean. */
  #addRegions({ index, regions: means }, labels) {
    const steady = this.motion[index]?.status === "ok";
    labels.slice(0, PLOTTED_REGIONS).forEach((label, n) => {
      const mean = (steady ? means?.[label] : null) ?? NaN;
      this.#baselines[n] ||= mean;
      this.#set(`region${n}`, index, 100 * (mean / this.#baselines[n] - 1));
    });
  }

  #set(key, index, value) {
    const column = (this.columns[key] ??= []);
    while (column.length < index) column.push(NaN);
    column[index] = Number.isFinite(value) ? value : NaN;
  }
}
