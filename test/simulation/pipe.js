/** Stands in for a `Pipe`, at any size. A layer that passes it on and then uses the buffer gets wrong bytes. */
export class SimulatedPipe {
  #held;

  constructor(buffer) {
    this.buffer = buffer;
  }

  emptied() {
    this.#held = undefined;
    return this;
  }

  /** For an attempt. Returns where its bytes go, which has garbage until then. */
  open() {
    this.buffer.fill('not in the buffer');
    return (this.#held = Buffer.alloc(this.buffer.length, 'not yet in the pipe'));
  }

  spill() {
    this.#held?.copy(this.buffer);
    this.#held = undefined;
  }
}
