// The layout of a segment: a header, and records one after another. Only the same host reads it, so it has that byte order.
import type { Patch } from '../../block/overlay.js';
import { invariant } from '../../runtime/invariant.js';
import type { Segment } from './store.js';

/** Of the segment's header, and of each record's. */
export const HEADER_BYTES = 64;
/** Where the bytes of a slab that is lent begin, so that direct I/O can take them. */
const LENT_AT = 4096;
/** Counted in doubles. */
const Head = { RING: 0, USED: 1 } as const;
const Field = { STATE: 0, ORDER: 1, START: 2, END: 3, CONTENT: 4, BYTES: 5 } as const;
const CONTENTS: readonly Patch['content'][] = ['data', 'zeros', 'holes', 'unknown'];

/** What a record says about its patch. */
export const State = {
  VOID: 0,
  /** It has been sent, and not answered. */
  IN_FLIGHT: 1,
  /** It was acknowledged, and not flushed. `order` gives the order of that. */
  UNFLUSHED: 2,
  /** It is durable, or its writer answers for it. */
  PAST: 3,
  /** It may land late. `order` is the time until which that is watched for. */
  IN_DOUBT: 4,
  /** It is the newest content of a range in doubt. */
  SHIELDED: 5,
} as const;
export type State = (typeof State)[keyof typeof State];

export interface SavedPatch extends Patch {
  readonly state: State;
  readonly order: number;
}

export function roomFor(dataBytes: number): number {
  return HEADER_BYTES + Math.ceil(dataBytes / HEADER_BYTES) * HEADER_BYTES;
}

/** A segment in use. A record counts once the header covers it, so a kill never leaves half of one. */
export class Slab {
  /** How many of its records are not void. */
  live = 0;
  /** Set while a client's write lies in it. */
  lent: Buffer | undefined;
  private readonly fields: Float64Array;
  private used = HEADER_BYTES;

  constructor(
    readonly segment: Segment,
    /** False for ordinary memory, which a kill loses. */
    readonly isKept: boolean,
  ) {
    const { buffer, byteOffset, length } = segment.bytes;
    this.fields = new Float64Array(buffer, byteOffset, length / 8);
  }

  get size(): number {
    return this.segment.bytes.length;
  }

  get room(): number {
    return this.size - this.used;
  }

  /** 0 while it is free. */
  get ring(): number {
    return this.fields[Head.RING]!;
  }

  emptyFor(ring: number): void {
    this.fields[Head.USED] = this.used = HEADER_BYTES;
    this.fields[Head.RING] = ring;
    this.segment.publish?.(0, HEADER_BYTES);
  }

  /** Room for one write's bytes, which `append` then need not copy. */
  lend(length: number): Buffer {
    return (this.lent = this.segment.bytes.subarray(LENT_AT, LENT_AT + length));
  }

  /** Returns where the record lies. */
  append({ start, end, content, data }: Patch, state: State, order: number): number {
    const isInPlace = data !== undefined && data === this.lent;
    if (isInPlace) this.skipTo(LENT_AT - HEADER_BYTES);
    invariant(roomFor(data?.length ?? 0) <= this.room, 'a record does not fit its slab');
    const { fields, segment, used: at } = this;
    const base = at / 8;
    fields[base + Field.STATE] = state;
    fields[base + Field.ORDER] = order;
    fields[base + Field.START] = start;
    fields[base + Field.END] = end;
    fields[base + Field.CONTENT] = data ? 0 : CONTENTS.indexOf(content);
    fields[base + Field.BYTES] = data?.length ?? 0;
    if (data && !isInPlace) segment.bytes.set(data, at + HEADER_BYTES);
    this.used += roomFor(data?.length ?? 0);
    segment.publish?.(at, this.used);
    fields[Head.USED] = this.used;
    segment.publish?.(0, HEADER_BYTES);
    this.live++;
    return at;
  }

  mark(at: number, state: State, order?: number): void {
    if (order !== undefined) this.fields[at / 8 + Field.ORDER] = order;
    this.fields[at / 8 + Field.STATE] = state;
    this.segment.publish?.(at, at + HEADER_BYTES);
  }

  /** Its bytes are the slab's own. */
  patchAt(at: number): SavedPatch {
    const field = (index: number): number => this.fields[at / 8 + index]!;
    const content = CONTENTS[field(Field.CONTENT)]!;
    const from = at + HEADER_BYTES;
    return {
      start: field(Field.START),
      end: field(Field.END),
      content,
      data: content === 'data' ? this.segment.bytes.subarray(from, from + field(Field.BYTES)) : undefined,
      state: field(Field.STATE) as State,
      order: field(Field.ORDER),
    };
  }

  *patches(): Generator<SavedPatch> {
    const used = Math.min(this.size, this.fields[Head.USED]!);
    for (let at = HEADER_BYTES; at < used; at += roomFor(this.fields[at / 8 + Field.BYTES]!)) {
      const patch = this.patchAt(at);
      if (patch.state !== State.VOID) yield patch;
    }
  }

  private skipTo(at: number): void {
    const base = this.used / 8;
    this.fields[base + Field.STATE] = State.VOID;
    this.fields[base + Field.CONTENT] = 0;
    this.fields[base + Field.BYTES] = at - this.used - HEADER_BYTES;
    this.used = at;
  }
}
