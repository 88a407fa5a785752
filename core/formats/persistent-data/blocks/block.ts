import { crc32c } from '@node-rs/crc32';
import { Damage } from '../../../runtime/errors.js';

export const BLOCK_BYTES = 4096;
const OWN_NUMBER_AT = 8;

/** Every kind of block starts with a checksum, and has its own number. */
export interface BlockKind {
  readonly name: string;
  /** Mixed into the checksum, so that one kind never passes for another. */
  readonly salt: number;
  /** Where its number is, if not at byte 8. */
  readonly numberAt?: number;
  /** What else is wrong with a block whose checksum is right. */
  problem?(block: Block): string | undefined;
}

/** One block of metadata in memory. */
export class Block {
  readonly view: DataView;

  constructor(
    readonly number: number,
    readonly kind: BlockKind,
    readonly bytes: Buffer = Buffer.alloc(BLOCK_BYTES),
  ) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, BLOCK_BYTES);
  }

  u32(at: number): number {
    return this.view.getUint32(at, true);
  }

  /** Exact below 2^53, which every sound key and block number is. */
  u64(at: number): number {
    return this.u32(at) + this.u32(at + 4) * 2 ** 32;
  }

  setU32(at: number, value: number): void {
    this.view.setUint32(at, value, true);
  }

  setU64(at: number, value: number): void {
    this.setU32(at, value % 2 ** 32);
    this.setU32(at + 4, value / 2 ** 32);
  }

  get checksumHolds(): boolean {
    return this.u32(0) === this.checksum();
  }

  /** The bytes to write. */
  sealed(): Buffer {
    this.setU64(this.kind.numberAt ?? OWN_NUMBER_AT, this.number);
    this.setU32(0, this.checksum());
    return this.bytes;
  }

  validated(): this {
    const claimed = this.u64(this.kind.numberAt ?? OWN_NUMBER_AT);
    const problem = !this.checksumHolds
      ? 'its checksum is wrong'
      : claimed !== this.number
        ? `it belongs at block ${claimed}`
        : this.kind.problem?.(this);
    if (problem) throw this.damage(problem);
    return this;
  }

  damage(problem: string): Damage {
    return new Damage(`the ${this.kind.name} in metadata block ${this.number} is damaged: ${problem}`);
  }

  private checksum(): number {
    return (~crc32c(this.bytes.subarray(4)) ^ this.kind.salt) >>> 0;
  }
}

export function readU64(bytes: Buffer, at = 0): number {
  return bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * 2 ** 32;
}

export function packU64(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(8 * values.length);
  values.forEach((value, i) => {
    bytes.writeUInt32LE(value % 2 ** 32, 8 * i);
    bytes.writeUInt32LE(Math.floor(value / 2 ** 32), 8 * i + 4);
  });
  return bytes;
}
