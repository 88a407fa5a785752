import { crc32c } from '@node-rs/crc32';

export const checksum: (bytes: Buffer, seed?: number) => number = crc32c;

export type Fields<Struct> = Struct extends { unpack(bytes: Buffer, at?: number): infer Values } ? Values : never;

export interface Struct<Name extends string> {
  readonly bytes: number;
  pack(values: Record<Name, number>, into: Buffer, at?: number): void;
  unpack(bytes: Buffer, at?: number): Record<Name, number>;
}

/** Little-endian unsigned fields of 1 to 6 bytes, without padding, in the order given. */
export function struct<Name extends string>(widths: Record<Name, number>): Struct<Name> {
  const fields = Object.entries(widths) as [Name, number][];
  return {
    bytes: fields.reduce((sum, [, width]) => sum + width, 0),
    pack(values, into, at = 0) {
      for (const [name, width] of fields) at = into.writeUIntLE(values[name], at, width);
    },
    unpack(bytes, at = 0) {
      const values = {} as Record<Name, number>;
      for (const [name, width] of fields) values[name] = bytes.readUIntLE((at += width) - width, width);
      return values;
    },
  };
}

export function zigzag(value: number): number {
  return value < 0 ? -2 * value - 1 : 2 * value;
}

export function unzigzag(value: number): number {
  return value & 1 ? -(value + 1) / 2 : value / 2;
}

/** Fills a buffer whose size the caller has bounded. Varints are LEB128, below 2^53. */
export class ByteWriter {
  length = 0;
  private readonly buffer: Buffer;

  constructor(capacity: number) {
    this.buffer = Buffer.allocUnsafeSlow(capacity);
  }

  varint(value: number): void {
    const { buffer } = this;
    let at = this.length;
    for (; value > 0x7fffffff; value = Math.floor(value / 128)) buffer[at++] = value | 0x80;
    for (value |= 0; value > 0x7f; value >>= 7) buffer[at++] = value | 0x80;
    buffer[at] = value;
    this.length = at + 1;
  }

  fixed(value: number, width: number): void {
    const { buffer, length } = this;
    const low = value | 0;
    const high = (value / 2 ** 32) | 0;
    for (let i = 0; i < width; i++) buffer[length + i] = i < 4 ? low >> (8 * i) : high >> (8 * i - 32);
    this.length += width;
  }

  /** Valid until the next write. */
  view(): Buffer {
    if (this.length > this.buffer.length) throw new RangeError('wrote past the bound of a buffer');
    return this.buffer.subarray(0, this.length);
  }
}

export class ByteReader {
  constructor(
    private readonly buffer: Buffer,
    private at = 0,
  ) {}

  get done(): boolean {
    return this.at >= this.buffer.length;
  }

  rest(): Buffer {
    return this.buffer.subarray(this.at);
  }

  varint(): number {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = this.buffer[this.at++];
      if (byte === undefined) throw new RangeError('a number is cut short');
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
  }

  fixed(width: number): number {
    const { buffer, at } = this;
    if ((this.at += width) > buffer.length) throw new RangeError('a number is cut short');
    let value = 0;
    for (let i = width - 1; i >= 0; i--) value = value * 256 + buffer[at + i]!;
    return value;
  }
}
