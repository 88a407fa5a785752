// The stream of "dmstack disk send". docs/format.md describes it.
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { KiB } from '../../block/block-device.js';
import { attempt } from '../../runtime/async.js';
import { invalid, StackError } from '../../runtime/errors.js';
import { TAG_BYTES } from '../maps/disk-row.js';
import type { Codecs } from '../packing/codecs.js';
import { ByteReader, ByteWriter, checksum, struct } from '../records/bytes.js';
import { BLOCK, MAX_LOGICAL_BLOCKS } from '../records/layout.js';

const MAGIC = Buffer.from('DMSTKSND');
const VERSION = 1;
/** Of the blocks with data, and of the steps, in one record. */
export const MAX_RECORD_BLOCKS = 256;
const MAX_STEP_BYTES = 24;
const MAX_BODY_BYTES = MAX_RECORD_BLOCKS * (BLOCK + MAX_STEP_BYTES) + KiB;
const CHECKSUM_BYTES = 4;
const ZSTD_LEVEL = 3;
/** The last second of the year 9999. */
const LATEST_DATE = 253_402_300_799;

const Kind = { HEADER: 1, BLOCKS: 2, END: 3 } as const;
const Packing = { NONE: 0, DEFLATE: 1, ZSTD: 2 } as const;
const ACTIONS = ['zeros', 'data', 'copy'] as const;
const FRAME = struct({ kind: 1, length: 3 });
const HEADER = struct({ version: 4, blocks: 6, created: 6, dataBlocks: 6 });

export interface StreamHeader {
  /** `DISK@SNAPSHOT`, where it was sent from. */
  name: string;
  tag: string;
  blocks: number;
  created: number;
  /** How many blocks the stream fills with data or copies. */
  dataBlocks: number;
  /** Set if the stream has only the changes since that snapshot. */
  base?: { name: string; tag: string } | undefined;
}

/** What becomes of neighbouring blocks. A copy is of the blocks from `source` on, which the stream has filled with data. */
export interface Step {
  action: (typeof ACTIONS)[number];
  first: number;
  count: number;
  source: number;
}

/** Steps in the order of their blocks, and the bytes of those that have data. */
export interface Piece {
  steps: Step[];
  data: Buffer;
}

function labelOf({ name, tag }: { name: string; tag: string }): Buffer {
  return Buffer.concat([Buffer.from(tag, 'hex'), Buffer.of(name.length), Buffer.from(name, 'latin1')]);
}

/** Each record's checksum goes on from that of the one before, so none can be left out, repeated or moved. */
export class StreamWriter {
  private chain = 0;
  private readonly packed = Buffer.allocUnsafeSlow(MAX_BODY_BYTES);

  constructor(private readonly codecs: Codecs) {}

  header(header: StreamHeader): Buffer {
    const fields = Buffer.alloc(HEADER.bytes);
    HEADER.pack({ ...header, version: VERSION }, fields);
    const labels = [header, header.base].flatMap((label) => (label ? labelOf(label) : []));
    return Buffer.concat([MAGIC, this.record(Kind.HEADER, [fields, ...labels])]);
  }

  piece({ steps, data }: Piece): Buffer {
    const [packing, bytes] = this.pack(data);
    const list = new ByteWriter(steps.length * MAX_STEP_BYTES + 8);
    list.varint(packing);
    list.varint(steps.length);
    let position = 0;
    for (const { action, first, count, source } of steps) {
      list.varint(count * 4 + ACTIONS.indexOf(action));
      list.varint(first - position);
      if (action === 'copy') list.varint(first - source);
      position = first + count;
    }
    return this.record(Kind.BLOCKS, [list.view(), bytes]);
  }

  end(): Buffer {
    return this.record(Kind.END, []);
  }

  private pack(data: Buffer): [packing: number, bytes: Buffer] {
    const { packZstd } = this.codecs;
    if (data.length === 0) return [Packing.NONE, data];
    const bytes = packZstd
      ? this.packed.subarray(0, packZstd(data, this.packed, ZSTD_LEVEL))
      : deflateRawSync(data, { level: 1 });
    if (bytes.length === 0 || bytes.length >= data.length) return [Packing.NONE, data];
    return [packZstd ? Packing.ZSTD : Packing.DEFLATE, bytes];
  }

  private record(kind: number, parts: readonly Buffer[]): Buffer {
    const record = Buffer.concat([Buffer.alloc(FRAME.bytes), ...parts, Buffer.alloc(CHECKSUM_BYTES)]);
    const end = record.length - CHECKSUM_BYTES;
    FRAME.pack({ kind, length: end - FRAME.bytes }, record);
    this.chain = checksum(record.subarray(0, end), this.chain);
    record.writeUInt32LE(this.chain, end);
    return record;
  }
}

/** It gives out nothing that has not passed its checksum. */
export class StreamReader {
  private readonly input: AsyncIterator<Uint8Array>;
  private pending: Buffer = Buffer.alloc(0);
  private offset = 0;
  private chain = 0;
  /** The block after the last step. */
  private position = 0;

  constructor(
    input: AsyncIterable<Uint8Array>,
    private readonly codecs: Codecs,
  ) {
    this.input = input[Symbol.asyncIterator]();
  }

  async header(): Promise<StreamHeader> {
    if (!(await this.hasMore())) throw invalid('the stream is empty; see why "dmstack disk send" has failed');
    if (!(await this.take(MAGIC.length)).equals(MAGIC)) throw invalid('this is no stream of "dmstack disk send"');
    const { kind, body } = await this.record();
    if (kind !== Kind.HEADER || body.length < HEADER.bytes) throw this.spoilt();
    const { version, ...fields } = HEADER.unpack(body);
    if (version !== VERSION)
      throw new StackError(
        'ENOTSUP',
        `the stream has format ${version}, which this release does not know; upgrade dmstack`,
      );
    const labels: { name: string; tag: string }[] = [];
    for (let at = HEADER.bytes; at < body.length;) {
      const start = at + TAG_BYTES + 1;
      const end = start + (body[start - 1] ?? Infinity);
      if (end > body.length) throw this.spoilt();
      labels.push({ tag: body.toString('hex', at, start - 1), name: body.toString('latin1', start, end) });
      at = end;
    }
    const [own, base] = labels;
    if (!own || fields.blocks > MAX_LOGICAL_BLOCKS || fields.created > LATEST_DATE) throw this.spoilt();
    return { ...fields, ...own, base };
  }

  /** It ends only after the last record, and with nothing left over. */
  async *pieces(header: StreamHeader): AsyncGenerator<Piece> {
    for (let record; (record = await this.record()).kind !== Kind.END;) {
      const { kind, body } = record;
      const piece = kind === Kind.BLOCKS ? attempt(() => this.decode(body, header)) : undefined;
      if (!piece) throw this.spoilt();
      yield piece;
    }
    if (await this.hasMore())
      throw invalid(`more follows the end of the stream, at byte ${this.offset}; receive each stream by itself`);
  }

  /** Lets go of the input, whose maker may hold a snapshot open for it. */
  async close(): Promise<void> {
    await this.input.return?.();
  }

  private decode(body: Buffer, { blocks }: StreamHeader): Piece | undefined {
    const input = new ByteReader(body);
    const packing = input.varint();
    const steps: Step[] = [];
    let position = 0;
    let dataBlocks = 0;
    let filledBlocks = 0;
    for (let left = input.varint(); left > 0; left--) {
      const token = input.varint();
      const action = ACTIONS[token % 4];
      const count = Math.floor(token / 4);
      const first = position + input.varint();
      const source = action === 'copy' ? first - input.varint() : 0;
      const isInOrder = count > 0 && first >= this.position && first + count <= blocks;
      if (!action || !isInOrder || source < 0 || (action === 'copy' && source + count > first)) return undefined;
      steps.push({ action, first, count, source });
      this.position = position = first + count;
      if (action === 'data') dataBlocks += count;
      if (action !== 'zeros') filledBlocks += count;
    }
    if (steps.length > MAX_RECORD_BLOCKS || filledBlocks > MAX_RECORD_BLOCKS) return undefined;
    const data = this.unpack(packing, input.rest(), dataBlocks * BLOCK);
    return data?.length === dataBlocks * BLOCK ? { steps, data } : undefined;
  }

  private unpack(packing: number, bytes: Buffer, length: number): Buffer | undefined {
    if (packing === Packing.NONE) return bytes;
    if (packing === Packing.DEFLATE) return inflateRawSync(bytes, { maxOutputLength: length });
    const data = Buffer.allocUnsafeSlow(length);
    return packing === Packing.ZSTD && this.codecs.unpackZstd(bytes, data) === length ? data : undefined;
  }

  private async record(): Promise<{ kind: number; body: Buffer }> {
    const frame = await this.take(FRAME.bytes);
    const { kind, length } = FRAME.unpack(frame);
    if (length > MAX_BODY_BYTES) throw this.spoilt();
    const rest = await this.take(length + CHECKSUM_BYTES);
    const body = rest.subarray(0, length);
    this.chain = checksum(body, checksum(frame, this.chain));
    if (this.chain !== rest.readUInt32LE(length)) throw this.spoilt();
    return { kind, body };
  }

  private spoilt(): StackError {
    return new StackError('EILSEQ', `the stream is damaged before its byte ${this.offset}; send it again`);
  }

  private async hasMore(): Promise<boolean> {
    while (this.pending.length === 0) {
      const next = await this.input.next();
      if (next.done) return false;
      this.pending = Buffer.from(next.value.buffer, next.value.byteOffset, next.value.length);
    }
    return true;
  }

  private async take(length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(length);
    for (let filled = 0; filled < length;) {
      if (!(await this.hasMore()))
        throw new StackError('EIO', `the stream is cut short after ${this.offset} bytes; send it again`);
      const copied = this.pending.copy(bytes, filled);
      this.pending = this.pending.subarray(copied);
      this.offset += copied;
      filled += copied;
    }
    return bytes;
  }
}
