import { MiB } from '../../block/block-device.js';
import type { MemoryAccount, Share } from '../../runtime/memory.js';
import { MAX_GROUP_BYTES } from '../packing/packing.js';

const WISH = { kind: 'caches', least: 4 * MAX_GROUP_BYTES, most: 16 * MiB } as const;

/** The blocks of the frames that were unpacked last, by their places. */
export class GroupCache {
  /** Oldest first. Each has memory of its own, of one of two sizes, so that a new one can mostly take that of the oldest. */
  private readonly groups = new Map<number, Buffer>();
  private readonly share: Share;
  private bytes = 0;

  constructor(memory: MemoryAccount) {
    this.share = memory.share({ ...WISH, shrink: () => this.makeRoom(0) });
  }

  /** Valid until the caller next waits or keeps one. */
  get(place: number): Buffer | undefined {
    return this.groups.get(place);
  }

  /** It keeps a copy. */
  keep(place: number, blocks: Buffer): void {
    if (this.groups.has(place)) return;
    const bytes = blocks.length > MAX_GROUP_BYTES / 2 ? MAX_GROUP_BYTES : MAX_GROUP_BYTES / 2;
    const freed = this.makeRoom(bytes);
    const copy = Buffer.from(
      freed?.byteLength === bytes ? freed : Buffer.allocUnsafeSlow(bytes).buffer,
      0,
      blocks.length,
    );
    copy.set(blocks);
    this.groups.set(place, copy);
    this.share.use((this.bytes += bytes));
  }

  /** Call before segments are reused. */
  clear(): void {
    this.groups.clear();
    this.share.use((this.bytes = 0));
  }

  /** Returns the memory of the last group that it has dropped. */
  private makeRoom(bytes: number): ArrayBufferLike | undefined {
    let freed;
    for (const [place, { buffer }] of this.groups) {
      if (this.bytes + bytes <= this.share.limit) break;
      this.groups.delete(place);
      this.bytes -= buffer.byteLength;
      freed = buffer;
    }
    this.share.use(this.bytes);
    return freed;
  }
}
