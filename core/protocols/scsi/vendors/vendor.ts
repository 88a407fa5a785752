import { StackError } from '../../../runtime/errors.js';
import { cdb, type LogicalUnit, Op } from '../commands/logical-unit.js';
import type { Senses } from '../commands/verdicts.js';

const INQUIRY_BYTES = 255;

/** What one maker's arrays answer besides SCSI's own commands. Each call fails with EINVAL on a disk of another kind. */
export interface Vendor {
  /** Sense codes that mean something else here. */
  readonly senses?: Senses;
  readonly check?: (unit: LogicalUnit) => Promise<'ready' | 'standby'>;
  readonly priority?: (unit: LogicalUnit, args: readonly string[]) => Promise<number>;
  readonly handler?: {
    isServed(unit: LogicalUnit): Promise<boolean>;
    /** Moves the disk to the controller of this path. */
    takeOver(unit: LogicalUnit, settings: readonly number[]): Promise<void>;
  };
}

export function otherKind(what: string): StackError {
  return new StackError('EINVAL', `the disk does not answer with ${what}`);
}

export function pathFault(cause: string): StackError {
  return new StackError('EIO', cause);
}

/** A page of vital product data with its header, or without `page` the standard data. Missing bytes read as zeros. */
export async function inquiryData(unit: LogicalUnit, page?: number): Promise<Buffer> {
  const request = cdb(Op.INQUIRY, 6, (bytes) => bytes.set([page ? 1 : 0, page ?? 0, 0, INQUIRY_BYTES], 1));
  const data = await unit.query(request, INQUIRY_BYTES);
  if (page && data[1] !== page) throw otherKind(`page 0x${page.toString(16)}`);
  return data;
}

/** Sends one mode page, behind an empty header. */
export async function selectMode(unit: LogicalUnit, page: Buffer, size: 6 | 10, flags = 0): Promise<void> {
  const data = Buffer.concat([Buffer.alloc(size - 2), page]);
  const request =
    size === 6
      ? cdb(Op.MODE_SELECT, 6, (bytes) => (bytes[4] = data.length))
      : cdb(Op.MODE_SELECT_10, 10, (bytes) => bytes.writeUInt16BE(data.length, 7));
  request[1] = flags;
  await unit.run({ cdb: request, data, slow: true });
}
