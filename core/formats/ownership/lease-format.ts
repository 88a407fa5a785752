import type { Found } from '../../block/facts.js';
import type { ErrorCode } from '../../runtime/errors.js';
import type { LeasePlace } from './lease-record.js';
import { foundIn, idOf } from './stamp.js';

/** What a lease must know about a format's header. Each function is given the first 4 KiB. */
export interface LeaseFormat {
  /** What has such a header: `pool`. */
  readonly kind: string;
  readonly place: LeasePlace;
  /** Its header has copies elsewhere, so it goes on with a head that cannot be read. */
  readonly hasCopies?: boolean;
  /** Its owner can go on from a second header, so a head without one proves nothing. */
  readonly hasSpare?: boolean;
  /** For a format that changes without writing its stamp: its owner counts up to so many steps after each stamp. */
  readonly steps?: number;
  /** What a second writer is refused with, if not EBUSY. */
  readonly refusal?: ErrorCode;
  /** Undefined if there is no such header. The lease keeps the facts of a format that has a stamp. */
  stampIn?(head: Buffer): Buffer | undefined;
  /** For a format without a stamp. Undefined if there is no such header, and empty if it has no id. */
  idIn?(head: Buffer): string | undefined;
}

/** What the stamp says. Undefined if there is no header. */
export function foundInHead(head: Buffer, format: LeaseFormat): Found | undefined {
  const stamp = format.stampIn?.(head);
  return stamp && foundIn(format.kind, stamp, format.steps);
}

export function idIn(head: Buffer, format: LeaseFormat): string | undefined {
  const stamp = format.stampIn?.(head);
  return stamp ? idOf(stamp) : format.idIn?.(head);
}
