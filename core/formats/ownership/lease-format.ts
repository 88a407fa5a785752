import { isZero } from '../../block/block-device.js';
import type { ErrorCode } from '../../runtime/errors.js';
import type { LeasePlace } from './lease-record.js';

/** A stamp says whose metadata this is and who wrote it: an id, an epoch that is drawn at each open, and four zeros. */
export const STAMP_BYTES = 16;
const ID_BYTES = 6;

/** What a lease must know about a format's header. Each function is given the first 4 KiB. */
export interface LeaseFormat {
  /** What has such a header: `pool`. */
  readonly kind: string;
  readonly place: LeasePlace;
  /** Its header has copies elsewhere, so it goes on with a head that cannot be read. */
  readonly hasCopies?: boolean;
  /** What a second writer is refused with, if not EBUSY. */
  readonly refusal?: ErrorCode;
  /** Undefined if there is no such header. */
  stampIn?(head: Buffer): Buffer | undefined;
  /** For a format without a stamp. Undefined if there is no such header, and empty if it has no id. */
  idIn?(head: Buffer): string | undefined;
}

/** Set for metadata that was there before a restart, with its identity if that was recorded. */
export type Known = { identity: string | undefined } | undefined;

/** Empty for metadata that a tool or Linux has made. */
export function idOf(stamp: Buffer): string {
  return isZero(stamp.subarray(0, ID_BYTES)) ? '' : stamp.toString('hex', 0, ID_BYTES);
}

export function idIn(head: Buffer, format: LeaseFormat): string | undefined {
  const stamp = format.stampIn?.(head);
  return stamp ? idOf(stamp) : format.idIn?.(head);
}

/** Without an id, it draws that too. */
export function newStamp(id: string | undefined, random: () => number): Buffer {
  const stamp = Buffer.alloc(STAMP_BYTES);
  for (const at of [0, ID_BYTES]) stamp.writeUIntBE(1 + Math.floor(random() * (2 ** 48 - 1)), at, ID_BYTES);
  stamp.write(id ?? '', 0, ID_BYTES, 'hex');
  return stamp;
}
