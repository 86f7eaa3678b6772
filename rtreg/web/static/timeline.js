// The stretch of a run that the plots show, and their shared cursor. All in volumes.

const LEAST_SPAN = 10;
const FIRST_SPAN = 40;
const GROWTH = 1.25;
const SLIDE = 0.05; // of the span

const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

export class Timeline {
  /** The volume under the pointer, and the one chosen by a click or a key. */
  hovered = null;
  pinned = null;
  #count = 0;
  #reach = 0; // with a volume that is still arriving, which the cursor cannot be on
  #running = false;
  #whole = FIRST_SPAN;
  #span = null; // null: the whole run
  #first = null; // null: keep up with the newest volume

  /** The axis grows and slides in steps, so that most volumes repaint only their own pixels. */
  fit({ motion, reach }, { state, planned_volumes: planned }) {
    this.#count = motion.length;
    this.#reach = reach;
    this.#running = state === "running";
    let whole = planned ?? FIRST_SPAN;
    while (whole < reach) whole = Math.ceil(whole * GROWTH);
    this.#whole = Math.max(this.#running ? whole : reach, LEAST_SPAN);
  }

  get cursor() {
    const index = this.hovered ?? this.pinned;
    return index !== null && index < this.#count ? index : null;
  }

  get span() {
    return Math.min(this.#span ?? Infinity, this.#whole);
  }

  get first() {
    if (this.#span === null) return 0;
    const step = this.#running ? Math.ceil(SLIDE * this.span) : 1;
    return this.#first ?? Math.max(0, Math.ceil((this.#reach - this.span) / step) * step);
  }

  /** Whether anything has been chosen that `reset` would undo. */
  get chosen() {
    return this.#span !== null || this.pinned !== null;
  }

  /** The volume at a fraction of the plots' width. */
  at(fraction) {
    return this.first + Math.floor(clamp(fraction, 0, 0.99999) * this.span);
  }

  show(first, span) {
    span = Math.max(Math.round(span), LEAST_SPAN);
    this.#span = span < this.#whole ? span : null;
    first = Math.max(Math.round(first), 0);
    this.#first = first + span < this.#count ? first : null;
  }

  /** About the cursor; without one, about the newest volume or the middle of an earlier stretch. */
  zoom(factor) {
    const { first, span, cursor } = this;
    const about = cursor ?? (this.#first === null ? this.#count : first + span / 2);
    this.show(about - (about - first) * factor, span * factor);
  }

  pan(spans) {
    this.show(this.first + spans * this.span, this.span);
  }

  pin(index) {
    if (!this.#count) return;
    this.hovered = null;
    this.pinned = clamp(index, 0, this.#count - 1);
    const { first, span, pinned } = this;
    if (pinned < first || pinned >= first + span) this.show(pinned - span / 2, span);
  }

  step(volumes) {
    this.pin((this.cursor ?? Math.min(this.#count, this.first + this.span)) + volumes);
  }

  reset() {
    this.hovered = this.pinned = this.#span = this.#first = null;
  }
}
