import { type PathDevice, MiB } from '../../block/block-device.js';
import { keepBuffer, returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { clip, Overlay, type Piece } from './overlay.js';

const SLAB_BYTES = MiB;
/** What an entry counts for besides its data, so that zero writes are bounded too. */
const ENTRY_BYTES = 256;

interface Entry extends Piece {
  readonly sequence: number;
  readonly device: PathDevice;
}

/** The writes that were acknowledged and not yet flushed, in the order of their acknowledgement. */
export class UnflushedWrites {
  bytes = 0;
  private entries: Entry[] = [];
  /** Clients' own buffers, where they allow it. */
  private readonly kept: { buffer: Buffer; sequence: number }[] = [];
  /** Copies are packed into slabs; `last` is the sequence of the newest entry in one. */
  private readonly slabs: { buffer: Buffer; used: number; last: number }[] = [];

  add(sequence: number, device: PathDevice, { start, end, content, data }: Piece): void {
    this.entries.push({ start, end, content, data: data && this.keep(data, sequence), sequence, device });
    this.bytes += ENTRY_BYTES + (data?.length ?? 0);
  }

  dropThrough(sequence: number): void {
    const firstKept = this.entries.findIndex((entry) => entry.sequence > sequence);
    for (const { data } of this.entries.splice(0, firstKept < 0 ? Infinity : firstKept)) {
      this.bytes -= ENTRY_BYTES + (data?.length ?? 0);
    }
    while (this.slabs.length > 0 && this.slabs[0]!.last <= sequence) returnBuffer(this.slabs.shift()!.buffer);
    while (this.kept.length > 0 && this.kept[0]!.sequence <= sequence) returnBuffer(this.kept.shift()!.buffer);
  }

  /** The newest content of every range that was written through `device` after `sequence`. */
  writtenThrough(device: PathDevice, sequence: number): Piece[] {
    const newest = new Overlay();
    for (const entry of this.entries) {
      if (entry.device === device && entry.sequence > sequence) newest.put(entry);
      else for (const covered of newest.within(entry)) newest.put(clip(entry, covered));
    }
    // Out of the slabs, which a flush recycles. One allocation, because requests wait for this.
    const bytes = Buffer.allocUnsafeSlow(newest.bytes);
    let used = 0;
    return newest.first(Infinity).map(({ start, end, content, data }) => {
      if (data) bytes.set(data, used);
      return { start, end, content, data: data && bytes.subarray(used, (used += data.length)) };
    });
  }

  private keep(data: Buffer, sequence: number): Buffer {
    if (!keepBuffer(data)) return this.copy(data, sequence);
    this.kept.push({ buffer: data, sequence });
    return data;
  }

  private copy(data: Buffer, sequence: number): Buffer {
    let slab = this.slabs.at(-1);
    if (!slab || slab.used + data.length > slab.buffer.length) {
      slab = { buffer: takeBuffer(Math.max(SLAB_BYTES, data.length)), used: 0, last: sequence };
      this.slabs.push(slab);
    }
    slab.buffer.set(data, slab.used);
    slab.last = sequence;
    return slab.buffer.subarray(slab.used, (slab.used += data.length));
  }
}
